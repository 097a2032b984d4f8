"""Feature transforms, learned from one table and applied to any."""

from types import ModuleType
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from vbmix.core.columns.codes import Levels, join, split
from vbmix.core.columns.column import Column
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import Record, array_module, is_concrete
from vbmix.core.types import ArrayT, HostOrDevice

_KNOTS = 129


class FeatureTransform(Record):
    """The table as it is. Subclasses map each column of numbers, and keep gaps and categories."""

    is_bounded: ClassVar[bool] = False  # whether a wild cell becomes a mild one

    def table(self, x: ArrayT, levels: Levels) -> ArrayT:
        """(n, d) `x` transformed."""
        numbers, codes = split(x, levels)
        xp = array_module(is_concrete((self, x)))
        columns = [self._map(xp, xp.asarray(cells), j) for j, cells in enumerate(numbers.T)]
        mapped = xp.stack(columns, axis=1) if columns else numbers
        return join(xp.where(xp.isnan(numbers), np.nan, mapped), codes, levels)

    def schema(self, schema: Schema | None, x: HostOrDevice) -> Schema | None:
        """The schema of `table(x)`, as far as fitting reads it."""
        return schema

    def _map(self, xp: ModuleType, cells: HostOrDevice, column: int) -> HostOrDevice:
        return cells


class NormalScores(FeatureTransform):
    """Each value as the normal quantile of its rank, which undoes skew. Fields are (d, knots)."""

    is_bounded: ClassVar[bool] = True
    knots: HostOrDevice
    scores: HostOrDevice

    @staticmethod
    def of(numbers: np.ndarray, weights: np.ndarray) -> "NormalScores":
        """Learn the ranks of (n, d) `numbers`. Tied values share their middle rank."""
        knots, ranks = _quantiles(numbers, weights, np.linspace(0, 1, _KNOTS))
        return NormalScores(knots, ndtri(np.clip(ranks, 1e-6, 1 - 1e-6)))

    def _map(self, xp: ModuleType, cells: HostOrDevice, column: int) -> HostOrDevice:
        return xp.interp(cells, xp.asarray(self.knots)[column], xp.asarray(self.scores)[column])


class Bins(FeatureTransform):
    """Each column as a category of about equally full bins, between (d, bins - 1) `edges`."""

    is_bounded: ClassVar[bool] = True
    edges: HostOrDevice

    @staticmethod
    def of(numbers: np.ndarray, weights: np.ndarray, n_bins: int) -> "Bins":
        """Learn the edges from (n, d) `numbers`."""
        edges = _quantiles(numbers, weights, np.arange(1, n_bins) / n_bins)[0]
        # A point mass on several edges gets a bin to itself, also at the top of its column.
        repeated = np.pad(edges[:, 1:] == edges[:, :-1], ((0, 0), (0, 1)))
        at_top = edges == np.nanmax(numbers[weights > 0], axis=0)[:, None]
        return Bins(np.where(repeated | at_top, np.nextafter(edges, -np.inf), edges))

    def schema(self, schema: Schema | None, x: HostOrDevice) -> Schema:
        binned = Column("category", levels=tuple(range(self.edges.shape[1] + 1)))
        columns = schema or [Column()] * x.shape[1]
        return Schema(tuple(binned if column.is_numeric else column for column in columns))

    def _map(self, xp: ModuleType, cells: HostOrDevice, column: int) -> HostOrDevice:
        return xp.searchsorted(xp.asarray(self.edges)[column], cells).astype(float)


def _quantiles(
    numbers: np.ndarray, weights: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(d, shares) weighted quantiles, each an observed value, and their middle ranks in (0, 1)."""
    quantiles, ranks = [], []
    for cells in numbers.T:
        used = ~np.isnan(cells) & (weights > 0)
        values, which = np.unique(cells[used], return_inverse=True)
        held = np.bincount(which, weights[used]) / weights[used].sum()
        # The nudge keeps rounding from deciding a tie between two neighbouring values.
        places = np.minimum(np.searchsorted(np.cumsum(held), shares - 1e-9), len(values) - 1)
        quantiles.append(values[places])
        ranks.append((np.cumsum(held) - held / 2)[places])
    return np.array(quantiles), np.array(ranks)
