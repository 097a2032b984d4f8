"""Feature transforms, learned from one table and applied to any."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np
from scipy.special import ndtri

from vbmix.core.columns.codes import Levels, join, sizes, split
from vbmix.core.columns.column import Column
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import Record, added, array_module, is_concrete, static
from vbmix.core.types import ArrayT, HostOrDevice
from vbmix.jobs.quantile_map import QuantileMap, interpolate, knot_ranks

_FAR = 12  # standard deviations
# A pass costs the cube of a row's number of gaps, and a missing category leaves one for each level.
_MOST_LEVELS, _MOST_INDICATORS = 10, 32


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
        columns = [self._map(xp, xp.asarray(cells), j) for j, cells in enumerate(numbers.T)]
        mapped = xp.stack(columns, axis=1) if columns else numbers
        return join(xp.where(xp.isnan(numbers), np.nan, mapped), codes, levels)

    def schema(self, schema: Schema | None, x: HostOrDevice) -> Schema | None:
        """The schema of `table(x)`, as far as fitting reads it."""
        return schema

    def _map(self, xp: ModuleType, cells: HostOrDevice, column: int) -> HostOrDevice:
        return cells


class NormalScores(FeatureTransform):
    """Each value as the normal quantile of its mid-rank, which undoes skew.

    Attributes:
        knots, scores: for each column, some of its values and their scores.
        slopes: (d,) of the scores beyond a column's range; None to hold them at its ends.
    """

    knots: Sequence[HostOrDevice]
    scores: Sequence[HostOrDevice]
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
        return NormalScores(
            tuple(m.values for m in maps), tuple(m.scores for m in maps), slopes=slopes
        )

    @property
    def is_bounded(self) -> bool:
        return self.slopes is None

    def _map(self, xp: ModuleType, cells: HostOrDevice, column: int) -> HostOrDevice:
        slopes = xp.full(2, 0 if self.slopes is None else self.slopes[column], cells.dtype)
        return interpolate(cells, self.knots[column], self.scores[column], slopes)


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

    def _map(self, xp: ModuleType, cells: HostOrDevice, column: int) -> HostOrDevice:
        return xp.searchsorted(xp.asarray(self.edges)[column], cells).astype(float)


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
        z = np.nan_to_num(np.clip(numbers, low, high) - centre) / np.where(
            high > low, high - low, 1
        )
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


class DummyCoding(Record):
    """Categories as 0/1 columns, so that a component's covariance can link them to the rest.

    The table becomes its numbers, then the indicators, then the categories that stay as codes.

    Attributes:
        levels: those of the table as it is.
        coded_levels: for each category, its observed levels from the commonest down, or () if it
            stays. All but the commonest have an indicator.
    """

    levels: Levels = static()
    coded_levels: tuple[tuple[int, ...], ...] = static()

    @staticmethod
    def of(x: np.ndarray, levels: Levels, weights: np.ndarray, *, wanted: bool) -> "DummyCoding":
        """Dummy-code the categories of fewest levels, if that is `wanted` at all."""
        orders = []
        for column in np.flatnonzero(levels):
            seen = ~np.isnan(x[:, column])
            counts = np.bincount(x[seen, column].astype(int), weights[seen])
            orders.append(np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist())
        room = _MOST_INDICATORS * wanted
        for order in sorted(orders, key=len):
            room -= max(len(order) - 1, 0)
            if room < 0 or not 1 < len(order) <= _MOST_LEVELS:
                order.clear()
        return DummyCoding(levels, tuple(map(tuple, orders)))

    def schema(self, table: np.ndarray) -> Schema | None:
        """Of a result of `table`. A category with nothing in it is set aside."""
        kept = sizes(self.levels)[[not order for order in self.coded_levels]].tolist()
        if not kept:
            return None
        columns = Schema.from_levels([0] * (table.shape[1] - len(kept)) + kept)
        pairs = zip(columns, np.isnan(table).all(axis=0), strict=True)
        return Schema(tuple(Column("ignored") if empty else column for column, empty in pairs))

    def table(self, x: np.ndarray) -> np.ndarray:
        """(n, own columns). A level that was not observed is taken as a gap."""
        numbers, codes = split(x, self.levels)
        if codes is None:
            return x
        dummies = [
            np.where(np.isin(cells, order), cells == np.array(order[1:]), np.nan)
            for cells, order in zip(codes.T[:, :, None], self.coded_levels, strict=True)
            if order
        ]
        return np.hstack([numbers, *dummies, codes[:, [not order for order in self.coded_levels]]])

    def chances(
        self, shares: np.ndarray, centres: np.ndarray, log_tables: HostOrDevice | None
    ) -> np.ndarray:
        """(n, all levels) the probability of each level, for the categories that a row lacks.

        Args:
            shares: (n, K) of the components.
            centres: (n, K, own numbers) their conditional means.
            log_tables: (K, levels that stay) their log probabilities, if any stay.
        """
        column, level, found = self.levels.count(0), 0, []
        for size, order in zip(sizes(self.levels), self.coded_levels, strict=True):
            if not order:
                found.append(shares @ np.exp(np.asarray(log_tables)[:, level : level + size]))
                level += size
                continue
            means = centres[:, :, column : column + len(order) - 1]
            means = np.maximum(np.dstack([1 - means.sum(axis=2), means]), 0)
            found.append(np.zeros((len(shares), size)))
            found[-1][:, order] = np.einsum("nk,nkl->nl", shares / means.sum(axis=2), means)
            column += len(order) - 1
        return np.hstack(found)
