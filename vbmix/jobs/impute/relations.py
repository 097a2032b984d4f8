"""Relations that a table shows without exception, such as one reading in two units, or a total.

A mixture blurs them, since its priors and floors keep every covariance away from singularity. So
they are found apart from it, and imposed on what it fills in.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import cast

import numpy as np

from vbmix.core.pytree import Record, added, array_module, is_concrete, static
from vbmix.core.types import HostOrDevice, Scalar
from vbmix.jobs.quantile_map import interpolate

_TOLERANCE = 0.08  # the worst miss, as a share of the column's spread; it allows for rounding
_ROWS_FOR_A_RELATION, _MOST_SOURCES, _MOST_AMPLIFICATION = 20, 8, 3
_LEAST_EXPLAINED = 0.8  # of a column's variance in the filled table, for it to be tried


class Relation(Record):
    """One column of numbers as a function of others.

    Attributes:
        target, sources: their places among the numbers.
        error: the root mean square of its misses.
        amplification: about how many times it magnifies errors in its sources, spread for spread.
    """

    target: int = static()
    sources: tuple[int, ...] = static()
    error: Scalar
    _: KW_ONLY
    amplification: int = added(5, default=0, static=True)

    def value(self, sources: HostOrDevice) -> HostOrDevice:
        """(n,) from (n, sources) cells."""
        raise NotImplementedError

    def applies(self, sources: HostOrDevice) -> HostOrDevice:
        """(n,) whether `value` is defined."""
        return cast(HostOrDevice, (sources == sources).all(axis=1))


class LinearRelation(Relation):
    """Linear in the cells; or in their logarithms, as products, ratios and powers are."""

    in_logs: bool = static()
    centres: HostOrDevice  # (sources,)
    slopes: HostOrDevice
    intercept: Scalar

    def value(self, sources: HostOrDevice) -> HostOrDevice:
        xp = array_module(is_concrete((self, sources)))
        sources = xp.log(xp.where(sources > 0, sources, 1)) if self.in_logs else sources
        linear = self.intercept + (sources - self.centres[None]) @ self.slopes
        return xp.exp(linear) if self.in_logs else linear

    def applies(self, sources: HostOrDevice) -> HostOrDevice:
        return cast(HostOrDevice, (sources > (0 if self.in_logs else -np.inf)).all(axis=1))


class CurveRelation(Relation):
    """Any function of one column, by straight lines between its observed points."""

    knots: HostOrDevice
    heights: HostOrDevice
    slopes: HostOrDevice  # (2,) beyond the ends

    def value(self, sources: HostOrDevice) -> HostOrDevice:
        return interpolate(sources[:, 0], self.knots, self.heights, self.slopes)


def find_relations(numbers: np.ndarray, filled: np.ndarray) -> tuple[Relation, ...]:
    """Those of (n, d) `numbers`, most exact first. A rough fill suggests which sources to try."""
    if numbers.shape[1] < 2:
        return ()
    low, high = np.nanquantile(numbers, [0.1, 0.9], axis=0)
    tolerance = _TOLERANCE * (high - low) / 2.56
    found: dict[tuple[int, tuple[int, ...]], Relation] = {}
    with np.errstate(all="ignore"):
        for relation in (*_curves(numbers, tolerance), *_planes(numbers, filled, tolerance)):
            key = relation.target, relation.sources
            found[key] = min(found.get(key, relation), relation, key=lambda own: own.error)
    return tuple(sorted(found.values(), key=lambda own: own.error / tolerance[own.target]))


def impose(
    relations: tuple[Relation, ...], numbers: HostOrDevice, filled: HostOrDevice | None = None
) -> tuple[HostOrDevice, HostOrDevice]:
    """`numbers` with the gaps that the relations determine, and (n, d) the errors of those cells.

    Given the mixture's `filled` table, the other gaps are taken from it, a column at a time, and
    what each then determines follows. A small difference of large columns is taken before them,
    since it would magnify their errors.
    """
    xp = array_module(is_concrete((relations, numbers, filled)))
    worst = {r.target: r.amplification for r in sorted(relations, key=lambda r: r.amplification)}
    involved: list[int] = sorted(
        set(worst).union(*(r.sources for r in relations)),
        key=lambda j: (j in worst, -worst.get(j, 0), j),
    )
    cells = {j: numbers[:, j] for j in involved}
    errors = {j: xp.zeros_like(numbers[:, j]) for j in involved}
    for taken in (None, *(() if filled is None else involved)):
        if taken is not None and filled is not None:
            cells[taken] = xp.where(xp.isnan(cells[taken]), filled[:, taken], cells[taken])
        for relation in relations * 2:  # one may complete the sources of another
            sources, j = xp.stack([cells[j] for j in relation.sources], axis=1), relation.target
            due = xp.isnan(cells[j]) & relation.applies(sources)
            if relation.amplification > _MOST_AMPLIFICATION:  # so only from observed cells
                due &= ~xp.isnan(numbers[:, np.array(relation.sources)]).any(axis=1)
            value = relation.value(xp.where(due[:, None], sources, 1))
            cells[j], errors[j] = (
                xp.where(due, value, cells[j]),
                xp.where(due, relation.error, errors[j]),
            )

    def placed(columns: dict[int, HostOrDevice], others: HostOrDevice) -> HostOrDevice:
        if not columns:
            return others
        return xp.stack([columns.get(j, others[:, j]) for j in range(others.shape[1])], axis=1)

    return placed(cells, numbers if filled is None else filled), placed(
        errors, xp.zeros_like(numbers)
    )


def _curves(numbers: np.ndarray, tolerance: np.ndarray) -> Iterator[Relation]:
    """In the order of the source, each point of the target lies between its neighbours."""
    for source, column in enumerate(numbers.T):
        rows = numbers[np.argsort(column)[: np.count_nonzero(~np.isnan(column))]]
        steps = np.abs(np.diff(rows, axis=0))
        smooth = np.sum(steps <= 4 * tolerance, axis=0) >= 0.6 * np.sum(steps >= 0, axis=0)
        for target in np.flatnonzero(smooth & (tolerance > 0)).tolist():
            x, y = rows[~np.isnan(rows[:, target])][:, [source, target]].T
            knots, which = np.unique(x, return_inverse=True)
            if target == source or len(x) < _ROWS_FOR_A_RELATION or len(knots) < 2:
                continue
            heights = np.bincount(which, y) / np.bincount(which)
            before, after, room = heights[:-2], heights[2:], tolerance[target]
            between = np.clip(heights[1:-1], np.minimum(before, after), np.maximum(before, after))
            misses = np.abs(np.r_[y - heights[which], heights[1:-1] - between])
            # Each inner point as its neighbours would give it. A tie vouches for itself.
            share = (knots[1:-1] - knots[:-2]) / (knots[2:] - knots[:-2])
            alone = np.bincount(which)[1:-1] == 1
            unseen = (before + share * (after - before) - heights[1:-1])[alone]
            error = room * np.sqrt(
                (np.sum((misses / room) ** 2) + np.sum((unseen / room) ** 2)) / len(x)
            )
            if misses.max() <= room and np.sum(np.abs(unseen) > room) < 0.1 * len(x):
                reach = max(len(knots) // 50, 1)
                inner, ends = [reach, -1 - reach], [0, -1]
                slopes = (heights[inner] - heights[ends]) / (knots[inner] - knots[ends])
                yield CurveRelation(target, (source,), error, knots, heights, slopes)


def _planes(numbers: np.ndarray, filled: np.ndarray, tolerance: np.ndarray) -> Iterator[Relation]:
    """Each column's sources are tried in the order of a forward selection on the filled table."""
    for in_logs in (False, True):
        usable = np.flatnonzero(np.nanmin(numbers, axis=0) > (0 if in_logs else -np.inf))
        rough = np.clip(filled, np.nanmin(numbers, axis=0), np.nanmax(numbers, axis=0))[:, usable]
        rough = np.log(rough) if in_logs else rough
        rough = np.nan_to_num((rough - rough.mean(axis=0)) / np.ptp(rough, axis=0))
        rough = np.nan_to_num(rough / rough.std(axis=0))
        correlation = rough.T @ rough / len(rough) + 1e-6 * np.eye(len(usable))
        explained = 1 - 1 / np.diag(np.linalg.inv(correlation))
        for place in np.flatnonzero((explained > _LEAST_EXPLAINED) & (tolerance[usable] > 0)):
            target, left, sources = int(usable[place]), correlation, list[int]()
            for _ in range(min(_MOST_SOURCES, len(usable) - 1)):
                gain = np.where(np.diag(left) > 1e-9, left[place] ** 2 / np.diag(left), -1)
                best = np.argmax(np.where(np.arange(len(gain)) == place, -2, gain))
                left = left - np.outer(left[best], left[best]) / left[best, best]
                sources.append(int(usable[best]))
                if relation := _plane(numbers, target, sources, in_logs, tolerance[target]):
                    for source in sources:  # an early choice may have become needless
                        fewer = [own for own in relation.sources if own != source]
                        shorter = _plane(numbers, target, fewer, in_logs, tolerance[target])
                        relation = (
                            shorter
                            if shorter
                            and shorter.error < 2 * relation.error + 1e-6 * tolerance[target]
                            else relation
                        )
                    yield relation
                    if relation.error < 0.01 * tolerance[target]:
                        break


def _plane(
    numbers: np.ndarray, target: int, sources: list[int], in_logs: bool, tolerance: float
) -> LinearRelation | None:
    """Least squares on the rows that have all these columns, if it misses none of them."""
    rows = numbers[:, [target, *sorted(sources)]]
    rows = rows[~np.isnan(rows).any(axis=1)]
    if not sources or len(rows) < _ROWS_FOR_A_RELATION + 2 * len(sources):
        return None
    cells = np.log(rows) if in_logs else rows
    centres, units = cells.mean(axis=0), np.ptp(cells, axis=0)
    if not units.all():
        return None
    z = (cells - centres) / units
    slopes = np.linalg.lstsq(z[:, 1:], z[:, 0])[0] * units[0] / units[1:]
    relation = LinearRelation(
        target, tuple(sorted(sources)), 0.0, in_logs, centres[1:], slopes, centres[0]
    )
    misses = (relation.value(rows[:, 1:]) - rows[:, 0]) / tolerance
    error = tolerance * np.sqrt(np.mean(misses**2))
    if not np.abs(misses).max() <= 1:
        return None
    amplification = round(np.linalg.norm(slopes * units[1:] / units[0]))
    return relation.replace(error=error, amplification=amplification)
