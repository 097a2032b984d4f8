"""What a table never shows beside a level: hours for the unemployed, or a patient's second sex.

A mixture only makes such a pair unlikely, so they are found apart from it, and ruled out.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy.special import gammaln, logsumexp

from vbmix.core.columns.codes import Levels, join, owners, ranks, split
from vbmix.core.pytree import Record, array_module, is_concrete, static
from vbmix.core.types import HostOrDevice

_LEAST_EVIDENCE = 12  # minus the log of the chance under independence: once in 160,000 times
_LEAST_MASS = 0.05  # of a column of numbers, on its commonest value
_ROWS_PER_BAND = 10  # on average. The ends of fewer would cut off much of a band.
_MOST_CODES, _MOST_NUMBERS = 11, 40  # for numbers to be tried as flags, each against all columns


class StructuralZeros(Record):
    """A rule about the levels and other cells of a row. Its methods take (n, d) tables."""

    def held(self, x: HostOrDevice, levels: Levels) -> HostOrDevice:
        """With each cell at the nearest value that the levels of its row allow. Gaps stay."""
        raise NotImplementedError

    def conflicts(self, x: HostOrDevice, levels: Levels, place: int) -> HostOrDevice | int:
        """(n, levels of the category at `place`) how many cells of its row rule each out."""
        raise NotImplementedError


class ExcludedPairs(StructuralZeros):
    """A row's features are its levels, each number's being at its mode, and its being elsewhere.

    Attributes:
        modes, neighbours: (numbers,) each column's commonest value, and the nearest other.
        excluded: (all levels, features) 1 for a pair that never occurs.
    """

    modes: np.ndarray
    neighbours: np.ndarray
    excluded: np.ndarray

    @staticmethod
    def of(x: np.ndarray, levels: Levels, weights: np.ndarray) -> "ExcludedPairs | None":
        """None if the table has no such pair."""
        found = [_mode(cells, weights) for cells in split(x, levels)[0].T]
        modes, neighbours, heaped = np.reshape(found, (-1, 3)).T
        holds, known = _features(x, levels, modes)
        count = sum(levels)
        level, seen = (weights * table[:, :count].T for table in (holds, known))
        expected = (level @ known) * (seen @ holds) / np.maximum(seen @ known, 1e-30)
        excluded = (level @ holds == 0) & (expected >= _LEAST_EVIDENCE)
        excluded[:, :count] &= owners(levels)[:, None] != owners(levels)
        excluded[:, count:] &= np.tile(heaped > 0, 2)
        return ExcludedPairs(modes, neighbours, 1.0 * excluded) if excluded.any() else None

    def held(self, x: HostOrDevice, levels: Levels) -> HostOrDevice:
        xp, count = array_module(is_concrete((self, x))), sum(levels)
        (numbers, codes), modes = split(x, levels), self.modes[None]
        excluded = _features(x, levels, self.modes)[0][:, :count] @ self.excluded[:, count:]
        not_at_mode, only_at_mode = xp.split(excluded > 0, 2, axis=1)
        numbers = xp.where(not_at_mode & (numbers == modes), self.neighbours[None], numbers)
        return join(xp.where(only_at_mode & ~xp.isnan(numbers), modes, numbers), codes, levels)

    def conflicts(self, x: HostOrDevice, levels: Levels, place: int) -> HostOrDevice:
        own = self.excluded[sum(levels[:place]) : sum(levels[: place + 1])]
        return cast(HostOrDevice, _features(x, levels, self.modes)[0] @ own.T)


class LevelRanges(StructuralZeros):
    """The values that some columns take within each level of a category.

    Attributes:
        category, columns: their places in the table. The first may be a flag coded as numbers.
        constant: whether each level has one value of each column. If not, it has its own band.
        lower, upper: (levels + 1, columns), infinite where open. The last row is for a gap.
            Where `lower` is above `upper`, the level lies outside them, as "abnormal" does.
    """

    category: int = static()
    columns: tuple[int, ...] = static()
    constant: bool = static()
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def of(
        x: np.ndarray, levels: Levels, place: int, weights: np.ndarray, together: np.ndarray | int
    ) -> Iterator["LevelRanges"]:
        """Those of the category at `place`: the constant columns, and the ones that it cuts."""
        used = ~np.isnan(x[:, place]) & (weights > 0)
        x, shares, weights = x[used], (weights / together)[used], weights[used]
        codes, size = x[:, place].astype(int), (levels[place] or _MOST_CODES) + 1
        low, high = np.full((2, size, len(levels)), np.nan)
        np.fmin.at(low, codes, x)
        np.fmax.at(high, codes, x)
        constant, banded = list[int](), list[int]()
        for j, cells in enumerate(x.T):
            seen, order = ~np.isnan(cells), np.argsort(low[:, j])[: np.isfinite(low[:, j]).sum()]
            if j == place or len(order) < 2:
                continue
            if (low[order, j] == high[order, j]).all():
                # Only rows that repeat show constancy, whatever their weights and groups.
                counts = np.bincount(codes[seen], np.minimum(weights[seen], 1))
                masses = np.unique(cells[seen], return_counts=True)[1] / seen.sum()
                repeats, times = np.unique(np.ceil(counts[counts > 1]), return_counts=True)
                chances = [logsumexp(count * np.log(masses)) for count in repeats]
                constant += [j] * bool(levels[place] and -times @ chances >= _LEAST_EVIDENCE)
            elif not levels[j] and (high[order[1:-1], j] < low[order[2:], j]).all():
                first, inner = cells[seen & (codes == order[0])], order[1:]
                start, end = low[inner[0], j], high[inner[-1], j]
                below, above = first[first < start], first[first > end]
                if not len(below) or len(below) + len(above) < len(first):
                    continue
                counts = np.bincount(codes[seen], shares[seen])
                ways = gammaln(counts.sum() + 1) - gammaln(np.r_[counts, len(order)] + 1).sum()
                if len(above):  # the others could lie anywhere within it; at one point, by a tie
                    ways -= np.log(counts[order[0]]) if start < end else np.inf
                    low[order[0], j], high[order[0], j] = above.min(), below.max()
                else:
                    low[order[0], j], high[order[-1], j] = np.nan, np.nan
                banded += [j] * bool(
                    ways >= _LEAST_EVIDENCE and counts.sum() >= _ROWS_PER_BAND * len(order)
                )
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        for own in filter(None, (constant, banded)):
            yield LevelRanges(place, tuple(own), own is constant, low[:, own], high[:, own])

    def held(self, x: HostOrDevice, levels: Levels) -> HostOrDevice:
        return self.held_by(x, x) if levels and levels[self.category] else x

    def held_by(self, x: HostOrDevice, leader: HostOrDevice) -> HostOrDevice:
        """`held` by the levels of another (n, d) table. A flag of numbers holds only this way."""
        return self._placed(x, _nearest(x[:, np.array(self.columns)], *self._of_rows(leader)))

    def flagged(self, x: HostOrDevice, due: HostOrDevice) -> HostOrDevice:
        """`x` where the (n,) rows that are `due` have the level whose bands are nearest."""
        xp, cells = array_module(is_concrete((self, x, due))), x[:, None, np.array(self.columns)]
        misses = xp.abs(_nearest(cells, self.lower[None], self.upper[None]) - cells).sum(axis=2)
        in_use = (xp.isfinite(self.lower) | xp.isfinite(self.upper)).any(axis=1)
        codes = xp.where(in_use[None], misses, np.inf).argmin(axis=1)
        due = due[:, None] & (np.arange(x.shape[1]) == self.category)[None]
        return self.held_by(xp.where(due, codes[:, None], x), xp.where(due, codes[:, None], np.nan))

    def conflicts(self, x: HostOrDevice, levels: Levels, place: int) -> HostOrDevice | int:
        if place == self.category:
            return sum(
                _outside(x[:, j, None], self.lower[None, :-1, k], self.upper[None, :-1, k])
                for k, j in enumerate(self.columns)
            )
        if place not in self.columns:
            return 0
        own = self._of_rows(x)[0][:, self.columns.index(place), None]
        return 1 * ((own > -np.inf) & (own != np.arange(levels[place])[None]))

    def shared(self, x: HostOrDevice, filled: HostOrDevice) -> HostOrDevice:
        """`x` where each level whose constant was never seen has that of its first row."""
        xp, columns = array_module(is_concrete((self, x, filled))), np.array(self.columns)
        codes, cells = filled[:, self.category], x[:, columns]
        order = xp.argsort(2 * codes[:, None] + xp.isnan(cells), axis=0, stable=True)
        donors = order[xp.searchsorted(xp.sort(codes), codes)]  # an observed cell comes first
        due = xp.isnan(cells) & xp.isinf(self._of_rows(filled)[0])
        taken = xp.take_along_axis(filled[:, columns], donors, axis=0)
        return self._placed(x, xp.where(due, taken, cells))

    def _of_rows(self, x: HostOrDevice) -> tuple[HostOrDevice, HostOrDevice]:
        xp, codes = array_module(is_concrete((self, x))), x[:, self.category]
        known = (codes >= 0) & (codes < len(self.lower)) & (codes == xp.round(codes))
        rows = xp.where(known, codes, -1).astype(int)
        return xp.asarray(self.lower)[rows], xp.asarray(self.upper)[rows]

    def _placed(self, x: HostOrDevice, cells: HostOrDevice) -> HostOrDevice:
        source = np.arange(x.shape[1])
        source[list(self.columns)] = len(source) + np.arange(len(self.columns))
        return array_module(is_concrete((x, cells))).hstack([x, cells])[:, source]


def find_zeros(
    x: np.ndarray, levels: Levels, weights: np.ndarray, groups: np.ndarray | None = None
) -> tuple[StructuralZeros, ...]:
    """Those of an (n, d) table. As evidence for a rule, a group counts as one row."""
    together = 1 if groups is None else np.bincount(groups)[groups]
    pairs = ExcludedPairs.of(x, levels, weights / together) if levels else None
    levels = levels or (0,) * x.shape[1]
    places = np.array(levels, bool)
    if levels.count(0) <= _MOST_NUMBERS:
        places |= (np.isin(x, range(_MOST_CODES)) | np.isnan(x)).all(axis=0)
    ranges = (
        own
        for place in np.flatnonzero(places).tolist()
        for own in LevelRanges.of(x, levels, place, weights, together)
    )
    return (*ranges, pairs) if pairs else (*ranges,)


def _outside(cells: HostOrDevice, lower: HostOrDevice, upper: HostOrDevice) -> HostOrDevice:
    return cast(HostOrDevice, 1 * (cells < lower) + 1 * (cells > upper) > 1 * (lower > upper))


def _nearest(cells: HostOrDevice, lower: HostOrDevice, upper: HostOrDevice) -> HostOrDevice:
    xp = array_module(is_concrete((cells, lower, upper)))
    with np.errstate(invalid="ignore"):  # between infinities, which are never outside
        between = xp.where(lower - cells < cells - upper, lower, upper)
    ends = xp.where(lower > upper, between, xp.clip(cells, lower, upper))
    return xp.where(_outside(cells, lower, upper), ends, cells)


def _features(
    x: HostOrDevice, levels: Levels, modes: HostOrDevice
) -> tuple[HostOrDevice, HostOrDevice]:
    """(n, features) 1 where a row has each, and 1 where that is known."""
    xp, (numbers, codes) = array_module(is_concrete((x, modes))), split(x, levels)
    assert codes is not None
    codes, at_mode = codes[:, owners(levels)], numbers == modes[None]
    known = ~xp.isnan(xp.hstack([codes, numbers, numbers]))
    holds = xp.hstack([codes == ranks(levels)[None], at_mode, ~at_mode]) & known
    return holds.astype(x.dtype), known.astype(x.dtype)


def _mode(cells: np.ndarray, weights: np.ndarray) -> tuple[float, float, bool]:
    """The commonest value, the nearest other, and whether the first is a point mass."""
    values, place = np.unique(cells[cells == cells], return_inverse=True)
    held = np.bincount(place, weights[cells == cells])
    nearest = values[np.argsort(np.abs(values - values[held.argmax()]))[:2]]
    return nearest[0], nearest[-1], held.max() >= _LEAST_MASS * held.sum()
