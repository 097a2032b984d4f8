"""Levels that a table never shows beside some value, such as being employed with no hours.

A mixture only makes such a pair unlikely, so they are found apart from it, and ruled out.
"""

from typing import cast

import numpy as np

from vbmix.core.columns.codes import Levels, membership, owners, ranks, split
from vbmix.core.pytree import Record, array_module, is_concrete
from vbmix.core.types import HostOrDevice

_LEAST_EXPECTED = 12  # rows, were the two independent; chance shows none once in 160,000 times
_LEAST_MASS = 0.05  # of a column of numbers, on its commonest value


class StructuralZeros(Record):
    """A row's features are its levels, each number's being at its mode, and its being elsewhere.

    Attributes:
        modes: (numbers,) each column's commonest value.
        excluded: (all levels, features) 1 for a pair that never occurs.
    """

    modes: np.ndarray
    excluded: np.ndarray

    @staticmethod
    def of(x: np.ndarray, levels: Levels, weights: np.ndarray) -> "StructuralZeros | None":
        """None if the table has no such pair."""
        if not levels:
            return None
        modes, heaped = np.reshape([_mode(c, weights) for c in split(x, levels)[0].T], (-1, 2)).T
        holds, known = _features(x, levels, modes)
        count = sum(levels)
        level, seen = (weights * table[:, :count].T for table in (holds, known))
        expected = (level @ known) * (seen @ holds) / np.maximum(seen @ known, 1e-30)
        excluded = (level @ holds == 0) & (expected >= _LEAST_EXPECTED)
        excluded[:, :count] &= owners(levels)[:, None] != owners(levels)
        excluded[:, count:] &= np.tile(heaped > 0, 2)
        return StructuralZeros(modes, 1.0 * excluded) if excluded.any() else None

    def implied(self, x: HostOrDevice, levels: Levels) -> HostOrDevice:
        """(n, numbers) the mode where a row's levels exclude any other value, and else NaN."""
        xp, count = array_module(is_concrete((self, x))), sum(levels)
        elsewhere = self.excluded[:, count + len(self.modes) :]
        excluded = _features(x, levels, self.modes)[0][:, :count] @ elsewhere
        return xp.where(excluded > 0, self.modes[None], np.nan)

    def allowed(self, x: HostOrDevice, levels: Levels) -> HostOrDevice:
        """(n, all levels) those that the cells of a row leave; or all, if they leave none."""
        left = _features(x, levels, self.modes)[0] @ self.excluded.T == 0
        within = membership(levels, np.dtype(np.float32))
        return cast(HostOrDevice, left | (left @ within == 0)[:, owners(levels)])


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


def _mode(cells: np.ndarray, weights: np.ndarray) -> tuple[float, bool]:
    """The commonest value, and whether it is a point mass."""
    values, place = np.unique(cells[cells == cells], return_inverse=True)
    held = np.bincount(place, weights[cells == cells])
    return values[held.argmax()], held.max() >= _LEAST_MASS * held.sum()
