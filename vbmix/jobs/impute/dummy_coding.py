"""Categories as 0/1 columns, so that a component's covariance can link them to the rest."""

import numpy as np

from vbmix.core.columns.codes import Levels, sizes, split
from vbmix.core.columns.column import Column
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import Record, static
from vbmix.core.types import HostOrDevice

# A pass costs the cube of a row's number of gaps, and a missing category leaves one for each level.
_MOST_LEVELS, _MOST_INDICATORS = 10, 32


class DummyCoding(Record):
    """The table as its numbers, then the indicators, then the categories that stay as codes.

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
