"""Bounds that are no part of a cell: those of its column, and those that a user puts on gaps."""

import numpy as np

from vbmix.core.columns.intervals import (
    CellTable,
    Intervals,
    TableT,
    as_intervals,
    exact,
    is_missing,
    simplified,
)
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import Record, array_module, is_concrete, static
from vbmix.core.types import HostOrDevice


class GapBounds(Record):
    """What `min_value` and `max_value` say of the gaps.

    Attributes:
        lower, upper: (d,) NaN for none.
        censoring: the columns whose bounds exclude most of their observed cells. Their gaps are
            unlike those cells, and are fitted and filled as intervals.
    """

    lower: np.ndarray
    upper: np.ndarray
    censoring: tuple[int, ...] = static(default=())

    def judged_by(self, x: CellTable) -> "GapBounds":
        outside, seen = self.excludes(exact(x)).sum(axis=0), (exact(x) == exact(x)).sum(axis=0)
        return self.replace(censoring=tuple(np.flatnonzero(2 * outside > seen).tolist()))

    def excludes(self, table: HostOrDevice) -> HostOrDevice:
        return (table < self.lower[None]) | (table > self.upper[None])

    def censored(self, x: CellTable) -> CellTable:
        """`x` with intervals for the gaps of the `censoring` columns."""
        if not self.censoring:
            return x
        return self.in_place_of(x, is_missing(x) & np.isin([range(x.shape[1])], self.censoring))

    def in_place_of(self, x: CellTable, cells: HostOrDevice) -> CellTable:
        """`x` with these (n, d) cells known only to lie within the bounds."""
        xp, x = array_module(is_concrete((self, x, cells))), as_intervals(x)
        lower = xp.where(cells, self.lower[None], x.lower).astype(x.dtype)
        upper = xp.where(cells, self.upper[None], x.upper).astype(x.dtype)
        return simplified(Intervals(lower, upper))


def cut_to_columns(schema: Schema | None, x: TableT) -> TableT:
    """With each interval cut to its column's bounds, so that "<0.5" starts at 0."""
    if not isinstance(x, Intervals) or schema is None:
        return x
    xp = array_module(is_concrete(x))
    least, most = np.array([column.bounds for column in schema]).T[:, None]
    raised = x.censored & (least > -np.inf) & ~(x.upper <= least)
    lowered = x.censored & (most < np.inf) & ~(x.lower >= most)
    lower = xp.where(raised, xp.fmax(x.lower, least), x.lower)
    upper = xp.where(lowered, xp.fmin(x.upper, most), x.upper)
    return x.replace(lower=lower.astype(x.dtype), upper=upper.astype(x.dtype))


def open_ended(cells: Intervals, schema: Schema) -> Intervals:
    """Without the ends that only repeat a column's bounds. Half of "0 to 70" is no typical cell."""
    least, most = np.array([column.bounds for column in schema]).T
    closed = cells.lower < cells.upper
    at_least = closed & (cells.lower <= least)
    at_most = closed & (cells.upper >= most) & ~at_least
    lower, upper = np.where(at_least, np.nan, cells.lower), np.where(at_most, np.nan, cells.upper)
    return Intervals(lower, upper)
