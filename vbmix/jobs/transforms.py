"""Feature transforms, learned from one table and applied to any."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from vbmix.core.columns.codes import Levels, join, split
from vbmix.core.columns.column import Column
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import Record, added, array_module, is_concrete
from vbmix.core.types import ArrayT, HostOrDevice
from vbmix.jobs.quantile_map import QuantileMap, interpolate, knot_ranks

_FAR = 12  # standard deviations


class FeatureTransform(Record):
    """The table as it is. Subclasses map each column of numbers, and keep gaps and categories."""

    @property
    def is_bounded(self) -> bool:
        """Whether a wild cell becomes a mild one."""
        return False

    def table(self, x: ArrayT, levels: Levels) -> ArrayT:
        """(n, d) `x` transformed."""
        numbers, codes = split(x, levels)
        xp = array_module(is_concrete((self, x)))
        gaps = xp.isnan(numbers)
        mapped = self._map(xp, xp.where(gaps, 0, numbers).T).T if numbers.shape[1] else numbers
        return join(xp.where(gaps, np.nan, mapped), codes, levels)

    def schema(self, schema: Schema | None, x: HostOrDevice) -> Schema | None:
        """The schema of `table(x)`, as far as fitting reads it."""
        return schema

    def _map(self, xp: ModuleType, columns: HostOrDevice) -> HostOrDevice:
        return columns


class NormalScores(FeatureTransform):
    """Each value as the normal quantile of its mid-rank, which undoes skew.

    Attributes:
        knots, scores: (d, knots) some of each column's values and their scores. In the files of 0.2
            they are tuples, of unequal lengths.
        slopes: (d,) of the scores beyond a column's range; None to hold them at its ends.
    """

    knots: HostOrDevice | tuple[HostOrDevice, ...]
    scores: HostOrDevice | tuple[HostOrDevice, ...]
    slopes: HostOrDevice | None = added(4)

    @staticmethod
    def of(numbers: np.ndarray, weights: np.ndarray, *, bounded: bool) -> "NormalScores":
        """Learn the ranks of (n, d) `numbers`."""
        maps = []
        for cells in numbers.T:
            used = ~np.isnan(cells) & (weights > 0)
            distinct, which = np.unique(cells[used], return_inverse=True)
            held = np.bincount(which, weights[used]) / weights[used].sum()
            ranks = np.cumsum(held) - held / 2
            kept = np.unique(np.searchsorted(ranks[:-1], knot_ranks(ranks[0], ranks[-1]) - 1e-9))
            maps.append(QuantileMap.through(ndtri(ranks[kept]), distinct[kept], ranks[kept]))
        unbounded = NormalScores.inverting(maps)
        return unbounded.replace(slopes=None) if bounded else unbounded

    @staticmethod
    def inverting(maps: Sequence[QuantileMap]) -> "NormalScores":
        """From each column's map of scores to values."""
        slopes = 1 / np.array([own.slopes[0] or np.inf for own in maps])
        places = np.arange(max((len(own.values) for own in maps), default=0))
        knots = np.array([own.values.take(places, mode="clip") for own in maps])
        scores = np.array([own.scores.take(places, mode="clip") for own in maps])
        return NormalScores(knots, scores, slopes=slopes)

    @property
    def is_bounded(self) -> bool:
        return self.slopes is None

    def _map(self, xp: ModuleType, columns: HostOrDevice) -> HostOrDevice:
        slopes = xp.zeros(len(columns)) if self.slopes is None else xp.asarray(self.slopes)
        parts: tuple[Any, ...] = (
            columns,
            self.knots,
            self.scores,
            xp.stack([slopes, slopes], axis=1),
        )
        if xp is np or isinstance(self.knots, tuple):
            return xp.stack([interpolate(*own) for own in zip(*parts, strict=True)])
        return jax.vmap(interpolate)(*parts)


class Bins(FeatureTransform):
    """Each column as a category of about equally full bins, between (d, bins - 1) `edges`."""

    is_bounded = True
    edges: HostOrDevice

    @staticmethod
    def of(numbers: np.ndarray, weights: np.ndarray, n_bins: int) -> "Bins":
        """Learn the edges from (n, d) `numbers`."""
        edges = quantiles(numbers, weights, list(np.arange(1, n_bins) / n_bins)).T
        # A point mass on several edges gets a bin to itself, also at the top of its column.
        repeated = np.pad(edges[:, 1:] == edges[:, :-1], ((0, 0), (0, 1)))
        at_top = edges == np.nanmax(numbers[weights > 0], axis=0)[:, None]
        return Bins(np.where(repeated | at_top, np.nextafter(edges, -np.inf), edges))

    def schema(self, schema: Schema | None, x: HostOrDevice) -> Schema:
        binned = Column("category", levels=tuple(range(self.edges.shape[1] + 1)))
        columns = schema or [Column()] * x.shape[1]
        return Schema(tuple(binned if column.is_numeric else column for column in columns))

    def _map(self, xp: ModuleType, columns: HostOrDevice) -> HostOrDevice:
        return xp.sum(columns[:, :, None] > xp.asarray(self.edges)[:, None], axis=2, dtype=float)


def quantiles(x: np.ndarray, weights: np.ndarray, shares: list[float]) -> np.ndarray:
    """(shares, d) weighted quantiles of the observed cells."""
    order = np.argsort(x, axis=0)
    held = np.cumsum(np.take_along_axis(weights[:, None] * ~np.isnan(x), order, 0), axis=0)
    # The nudge keeps rounding from deciding a tie between two neighbouring cells.
    ranks = np.sum(held[:, None] < np.outer(shares, held[-1]) * (1 - 1e-9), axis=0)
    return np.take_along_axis(x, np.take_along_axis(order, ranks, 0), 0)


class PrincipalScores(FeatureTransform):
    """The numbers as their leading principal scores, and then the categories.

    Attributes:
        centre, spread: (d,) of the columns.
        axes: (d, scores) in those units.
        ridge: (scores,) for the regression that scores a row with gaps.
    """

    centre: HostOrDevice
    spread: HostOrDevice
    axes: HostOrDevice
    ridge: HostOrDevice

    @staticmethod
    def of(numbers: np.ndarray, weights: np.ndarray, count: int) -> "PrincipalScores":
        """Learn them from (n, d) `numbers`, with the far cells pulled in."""
        low, centre, high = quantiles(numbers, weights, [0.01, 0.5, 0.99])
        z = np.nan_to_num(np.clip(numbers, low, high) - centre)
        z /= np.where(high > low, high - low, 1)
        sd = np.sqrt(weights @ z**2 / (weights @ ~np.isnan(numbers)))
        axes, variances = principal_axes(z / np.where(sd > 0, sd, 1), weights, count)
        spread = np.where(sd > 0, sd * (high - low), np.inf)
        return PrincipalScores(centre, spread, axes, 0.1 * variances[-1] / variances)

    def table(self, x: ArrayT, levels: Levels) -> ArrayT:
        (numbers, codes), xp = split(x, levels), array_module(is_concrete((self, x)))
        seen, axes = ~xp.isnan(numbers), xp.asarray(self.axes)
        z = xp.clip(xp.where(seen, numbers - self.centre[None], 0) / self.spread[None], -_FAR, _FAR)
        gram = xp.tensordot(seen.astype(z.dtype), axes[:, :, None] * axes[:, None], 1)
        scores = xp.linalg.solve(gram + xp.diag(self.ridge)[None], (z @ axes)[..., None])[..., 0]
        scores = xp.where(seen.any(axis=1, keepdims=True), scores, np.nan)
        return scores if codes is None else xp.hstack([scores, codes])

    def schema(self, schema: Schema | None, x: HostOrDevice) -> Schema:
        others = [column for column in schema or () if not column.is_numeric]
        return Schema((*[Column()] * self.axes.shape[1], *others))


def principal_axes(
    centred: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """(d, at most count) leading axes of (n, d) rows, and the variances along them."""
    rows = centred * np.sqrt(weights / weights.sum())[:, None]
    _, singular, axes = np.linalg.svd(rows, full_matrices=False)
    count = min(count, len(rows) // 3 + 1)
    return axes[:count].T, singular[:count] ** 2 + 1e-12
