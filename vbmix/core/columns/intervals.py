"""Tables whose cells are intervals, and what they share with arrays.

Once `as_cells` has read one, both ends are float arrays with NaN for no bound. So whatever selects
cells, or maps them in rising order and keeps NaN, applies to either kind by `jax.tree.map`.
"""

from collections.abc import Sequence
from typing import Any, NoReturn, Self, TypeAlias, TypeVar

import jax
import numpy as np

from vbmix.core.pytree import Record, array_module, is_concrete
from vbmix.core.types import HostOrDevice


class Intervals(Record):
    """A table whose cells are known to lie between two bounds. It goes wherever a table does.

    An exact cell has equal bounds, and a missing one has none. It is a pytree.

    Attributes:
        lower: (n, d) an array or a frame. NaN or an infinity is no bound.
        upper: likewise.

    Examples:
        >>> cells = vbmix.Intervals(np.where(x < -4, -np.inf, x), np.maximum(x, -4))
        >>> print(cells.shape, cells.censored.sum() == np.sum(x < -4))
        (400, 2) True
    """

    lower: Any
    upper: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """(n, d)."""
        return tuple(np.shape(self.lower))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        """The type of the bounds, if they are arrays."""
        return self.lower.dtype

    @property
    def censored(self) -> HostOrDevice:
        """(n, d) the cells that are neither exact nor missing."""
        xp = array_module(is_concrete(self))
        lower, upper = xp.asarray(self.lower), xp.asarray(self.upper)
        return (lower != upper) & (xp.isfinite(lower) | xp.isfinite(upper))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Self:
        return jax.tree.map(lambda end: end[index], self)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        # So that whatever was not written for intervals refuses them, and takes none for a gap.
        raise TypeError(
            "This takes no cells that are intervals. The Student mixture, the four jobs and their "
            "estimators do; for anything else, fill them first with vbmix.fit_imputer."
        )


CellTable: TypeAlias = HostOrDevice | Intervals
TableT = TypeVar("TableT", bound=CellTable)


def exact(x: CellTable) -> HostOrDevice:
    """(n, d) the exact cells, with NaN for all others."""
    if not isinstance(x, Intervals):
        return x
    return array_module(is_concrete(x)).where(x.lower == x.upper, x.lower, np.nan)


def censored(x: CellTable) -> HostOrDevice:
    """(n, d) the cells that are neither exact nor missing."""
    return x.censored if isinstance(x, Intervals) else np.zeros(x.shape, bool)


def is_missing(x: CellTable) -> HostOrDevice:
    """(n, d) the cells of which nothing is known."""
    return array_module(is_concrete(x)).isnan(points(x))


def points(x: CellTable) -> HostOrDevice:
    """(n, d) a value within each cell: its midpoint, or its only bound. A gap stays NaN."""
    if not isinstance(x, Intervals):
        return x
    xp = array_module(is_concrete(x))
    lower = xp.where(xp.isnan(x.lower), x.upper, x.lower)
    return lower + xp.where(xp.isnan(x.upper), 0, x.upper - lower) / 2


def replaced(x: TableT, where: HostOrDevice, values: Any) -> TableT:
    """`x` with these exact `values`, or NaN for gaps, in some of its cells."""
    xp = array_module(is_concrete((x, where, values)))
    return jax.tree.map(lambda end: xp.where(where, values, end), x)


def as_intervals(x: CellTable) -> Intervals:
    return x if isinstance(x, Intervals) else Intervals(x, x)


def simplified(x: CellTable) -> CellTable:
    """An array if no cell is censored, so that such a table runs the programs of any other."""
    return exact(x) if isinstance(x, Intervals) and is_concrete(x) and not x.censored.any() else x


def concatenated(parts: Sequence[Any]) -> Any:
    """Tables on the host, one under the other."""
    if any(isinstance(part, Intervals) for part in parts):
        parts = [as_intervals(part) for part in parts]
    return jax.tree.map(lambda *ends: np.concatenate(ends), *parts)
