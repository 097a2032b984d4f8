"""Categories as columns of numbers, so that a component's covariance can link them to the rest."""

import itertools

import jax
import numpy as np

from vbmix._renaming import former_attributes
from vbmix.core.columns.codes import Levels, membership, owners, ranks, sizes, split
from vbmix.core.columns.column import Column
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import Record, added, array_module, is_concrete, static
from vbmix.core.types import ArrayT, HostOrDevice, Key

# A pass costs the cube of a row's number of gaps, and a missing category leaves one for each level.
_MOST_LEVELS, _MOST_INDICATORS, _MOST_MEANS = 10, 32, 16
_LEAST_CORRELATION = 0.1  # within a level
_POINTS, _ITEMS = range(4, 12), 3  # of a scale of answers; the fewest columns that show one
_LEAST_CHANCE, _SLOPE_VARIANCE = 0.002, 2.0  # shared among a category's levels; of the prior


@former_attributes(spelt="coded_levels")
class DummyCoding(Record):
    """Categories of few levels as 0/1 columns.

    The table becomes its numbers, the indicators, any level means, and the categories that stay.

    Attributes:
        levels: those of the table as it is.
        coded_levels: for each category, its observed levels from the commonest down, or () if it
            stays. All but the commonest have an indicator.
        ranked: the categories that are one column of ranks instead, in the order of `coded_levels`.
    """

    levels: Levels = static()
    coded_levels: tuple[tuple[int, ...], ...] = static()
    ranked: tuple[int, ...] = added(5, default=(), static=True)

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

    def with_ranks(self, x: np.ndarray, schema: Schema, weights: np.ndarray) -> "DummyCoding":
        """With ranks for the items that share a scale of answers, such as agree to disagree.

        Indicators would spend several slopes on each pair of items, and blur them all. An item's
        order is its leading axis in a correspondence analysis against the other items.
        """
        answers = [frozenset(column.levels) for column in schema if not column.is_numeric]
        scales = {own for own in answers if len(own) in _POINTS and answers.count(own) >= _ITEMS}
        items = [c for c, own in enumerate(answers) if any(own <= each for each in scales)]
        if not items:
            return self
        owner, orders = owners(self.levels), list(self.coded_levels)
        codes = x[:, np.flatnonzero(self.levels)[owner]]
        holds, seen = codes == ranks(self.levels), ~np.isnan(codes)
        shares = weights @ holds / np.maximum(weights @ seen, 1e-30)
        scaled = seen * (holds - shares) / np.sqrt(np.maximum(shares, 1e-30))
        for item in items:
            own, others = (owner == item) & (shares > 0), np.isin(owner, items) & (owner != item)
            links = (weights * scaled[:, own].T) @ scaled[:, others]
            axis = np.linalg.svd(links, full_matrices=False)[0][:, :1].ravel()
            order = ranks(self.levels)[own][np.argsort(axis / np.sqrt(shares[own]))].tolist()
            orders[item] = tuple(min(order, order[::-1])) if len(order) > 1 else ()
        return self.replace(coded_levels=tuple(orders), ranked=tuple(items))

    def schema(self, table: np.ndarray) -> Schema | None:
        """Of a result of `table`. A category with nothing in it is set aside."""
        kept = sizes(self.levels)[[not order for order in self.coded_levels]].tolist()
        if not kept:
            return None
        columns = Schema.from_levels([0] * (table.shape[1] - len(kept)) + kept)
        pairs = zip(columns, np.isnan(table).all(axis=0), strict=True)
        return Schema(tuple(Column("ignored") if empty else column for column, empty in pairs))

    def table(self, x: ArrayT, level_means: ArrayT | None = None) -> ArrayT:
        """(n, own columns). A level that was not observed is taken as a gap."""
        numbers, codes = split(x, self.levels)
        if codes is None:
            return x
        xp = array_module(is_concrete((x, level_means)))
        parts: list[HostOrDevice] = [numbers]
        for category, order in enumerate(self.coded_levels):
            if order:
                match = codes[:, category, None] == np.array([order])
                own = match.argmax(axis=1)[:, None] if category in self.ranked else match[:, 1:]
                parts.append(xp.where(match.any(axis=1, keepdims=True), own, np.nan))
        parts += [] if level_means is None else [level_means]
        return xp.hstack([*parts, codes[:, np.array([not order for order in self.coded_levels])]])

    def chances(
        self,
        shares: ArrayT,
        centres: ArrayT,
        log_tables: HostOrDevice | None,
        scales: HostOrDevice | None = None,
    ) -> ArrayT:
        """(n, all levels) the probability of each level, for the categories that a row lacks.

        Args:
            shares: (n, K) of the components.
            centres: (n, K, own numbers) their conditional means.
            log_tables: (K, levels that stay) their log probabilities, if any stay.
            scales: like `centres`. Only ranks need them.
        """
        xp = array_module(is_concrete((shares, centres, log_tables)))
        column, level, found = self.levels.count(0), 0, [shares[:, :0]]
        for category, size in enumerate(sizes(self.levels)):
            if not (order := self.coded_levels[category]):
                found.append(shares @ xp.exp(xp.asarray(log_tables)[:, level : level + size]))
                level += size
                continue
            width = 1 if category in self.ranked else len(order) - 1
            means: HostOrDevice = centres[:, :, column : column + width]
            if category in self.ranked:  # a logistic stands in for the t
                cuts = np.arange(0.5, len(order) - 1, dtype=means.dtype)[None, None]
                above = (
                    1 + xp.tanh(0.85 * (means - cuts) / xp.asarray(scales)[:, :, column, None])
                ) / 2
                means = above - xp.dstack([above[:, :, 1:], 0 * means])
            means = xp.maximum(xp.dstack([1 - means.sum(axis=2), means]), 0)
            own = xp.einsum("nk,nkl->nl", shares / means.sum(axis=2), means)
            found.append(own @ (np.array(order)[:, None] == np.arange(size)).astype(own.dtype))
            column += width
        return xp.hstack(found)


class LevelMap(Record):
    """Calibrates chances c of levels, as the softmax of log c + c B within each category.

    Means of indicators are linear in a row, and a t discounts the rows of rare levels, so both
    understate how strongly a level is linked to the rest. At the likeliest B they do not.

    Attributes:
        slopes: (levels, levels) B, which is 0 between categories.
        root, usual: of B's covariance, which is about root rootᵀ ⊗ diag(1 / usual).
        places: of the levels among all. Only those of coded categories, which are few, are mapped.
        levels: the numbers of levels of those categories.
    """

    slopes: np.ndarray
    root: np.ndarray
    usual: np.ndarray
    places: tuple[int, ...] = static()
    levels: Levels = static()

    @staticmethod
    def of(
        chances: HostOrDevice, truth: np.ndarray, weights: np.ndarray, dummies: DummyCoding
    ) -> "LevelMap | None":
        """From (n, all levels) held-out `chances`, the 0/1 `truth`, and the cells' `weights`."""
        from scipy.optimize import minimize  # slow to import

        coded = np.array([bool(order) for order in dummies.coded_levels])
        if not coded.any():
            return None
        places = np.flatnonzero(coded[owners(dummies.levels)])
        levels = tuple(sizes(dummies.levels)[coded].tolist())
        chances, truth, weights = chances[:, places], truth[:, places], weights[:, places]
        within = owners(levels)[:, None] == owners(levels)
        usual = (np.sum(weights * truth, axis=0) + 1) / (weights.sum(axis=0) + within.sum(axis=0))
        information = chances.T @ (weights * chances) + np.diag(1 / usual) / _SLOPE_VARIANCE
        root = np.linalg.inv(np.linalg.cholesky(within * information)).T

        def at(point: np.ndarray) -> LevelMap:
            slopes = np.zeros(within.shape)
            slopes[within] = point
            return LevelMap(slopes, root, usual, tuple(places.tolist()), levels)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            found = at(point)._mapped(chances)
            slope = (chances.T @ (weights * (found - truth)))[within] + point / _SLOPE_VARIANCE
            misfit = -np.sum(weights * truth * np.log(found + 1e-300))
            return misfit + point @ point / _SLOPE_VARIANCE / 2, slope

        return at(minimize(loss, np.zeros(within.sum()), jac=True, method="L-BFGS-B").x)

    def chances(self, chances: ArrayT) -> ArrayT:
        """(n, all levels) calibrated."""
        places, source = np.array(self.places), np.arange(chances.shape[1])
        source[places] = len(source) + np.arange(len(places))
        mapped = self._mapped(chances[:, places])
        return array_module(is_concrete(mapped)).hstack([chances, mapped])[:, source]

    def drawn(self, key: Key) -> "LevelMap":
        """At a draw of B. A member's own draws would lift indicators off 0, and blur links."""
        noise = jax.random.normal(key, self.slopes.shape, self.slopes.dtype)
        noise = array_module(is_concrete(noise)).asarray(noise) / self.usual[None] ** 0.5
        within = owners(self.levels)[:, None] == owners(self.levels)
        return self.replace(slopes=self.slopes + self.root @ (within * noise))

    def _mapped(self, chances: HostOrDevice) -> HostOrDevice:
        xp, owner = array_module(is_concrete((self, chances))), owners(self.levels)
        least = (_LEAST_CHANCE / sizes(self.levels)[owner]).astype(chances.dtype)
        odds = (chances + least[None]) * xp.exp(chances @ self.slopes)
        return odds / (odds @ membership(self.levels, odds.dtype))[:, owner]


class TargetEncoding(Record):
    """A category of many levels as each level's mean of a number, shrunk as a random effect is.

    Attributes:
        pairs: the places of a category among the categories, and of a number among the numbers.
        means: for each pair, (levels,) less the number's own mean; NaN for a level without cells.
    """

    pairs: tuple[tuple[int, int], ...] = static(default=())
    means: tuple[HostOrDevice, ...] = ()

    @staticmethod
    def choose(x: np.ndarray, dummies: DummyCoding, weights: np.ndarray) -> "TargetEncoding":
        """The pairs whose levels differ most, among the categories that have no indicators."""
        (numbers, codes), counts = split(x, dummies.levels), sizes(dummies.levels)
        left = [c for c, order in enumerate(dummies.coded_levels) if not order and counts[c] > 1]
        correlation = {
            (c, j): _random_effects(codes[:, c], numbers[:, j], weights, counts[c])[1]  # type: ignore[index]
            for c, j in itertools.product(left, range(numbers.shape[1]))
        }
        best = sorted(correlation, key=lambda pair: -correlation[pair])[:_MOST_MEANS]
        return TargetEncoding(tuple(p for p in best if correlation[p] > _LEAST_CORRELATION))

    def fitted(self, x: np.ndarray, levels: Levels, weights: np.ndarray) -> "TargetEncoding":
        (numbers, codes), counts = split(x, levels), sizes(levels)
        return self.replace(
            means=tuple(
                _random_effects(codes[:, c], numbers[:, j], weights, counts[c])[0]  # type: ignore[index]
                for c, j in self.pairs
            )
        )

    def table(self, x: ArrayT, levels: Levels) -> ArrayT:
        """(n, pairs)."""
        xp, codes, columns = array_module(is_concrete((self, x))), split(x, levels)[1], [x[:, :0]]
        for (category, _), means in zip(self.pairs, self.means, strict=True):
            cells = codes[:, category, None]  # type: ignore[index]
            known = (cells >= 0) & (cells < len(means)) & (cells == xp.round(cells))
            found = xp.asarray(means)[xp.where(known, cells, 0).astype(int)]
            columns.append(xp.where(known, found, np.nan))
        return xp.hstack(columns)

    def cross_fitted(
        self, x: np.ndarray, levels: Levels, weights: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """`table` for learning from: the numbers of a row's own fold are left out of its mean."""
        table = self.table(x, levels)
        for fold in np.unique(folds):
            others = self.fitted(x, levels, weights * (folds != fold))
            table[folds == fold] = others.table(x[folds == fold], levels)
        return np.where(np.isnan(table[weights > 0]).all(axis=0), 0, table)


def _random_effects(
    codes: np.ndarray, cells: np.ndarray, weights: np.ndarray, n_levels: int
) -> tuple[np.ndarray, float]:
    """Each level's effect, and the intraclass correlation, by a one-way analysis of variance.

    The correlation is 0 unless F is three of its standard deviations above what chance gives.
    """
    used = ~np.isnan(codes + cells) & (weights > 0)
    level, cells, weights = codes[used].astype(int), cells[used], weights[used]
    counts, total = np.bincount(level, weights, n_levels), weights.sum()
    between_df, within_df = np.count_nonzero(counts) - 1, total - np.count_nonzero(counts)
    if between_df < 1 or within_df < 1 or not np.ptp(cells):
        return np.full(n_levels, np.nan), 0
    cells, unit = (cells - np.average(cells, weights=weights)) / np.ptp(cells), np.ptp(cells)
    means = np.bincount(level, weights * cells, n_levels) / np.where(counts > 0, counts, 1)
    between = counts @ means**2 / between_df
    within = weights @ (cells - means[level]) ** 2 / within_df + 1e-12
    variance = max(between - within, 0) * between_df / (total - counts @ counts / total)
    effects = unit * means * counts * variance / (counts * variance + within)
    is_real = between > within * (1 + 3 * np.sqrt(2 / between_df + 2 / within_df))
    return np.where(counts > 0, effects, np.nan), is_real * variance / (variance + within)
