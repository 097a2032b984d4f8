"""Tables whose cells are intervals, and what they share with arrays.

Once `as_cells` has read one, both ends are float arrays with NaN for no bound. So whatever selects
cells, or maps them in rising order and keeps NaN, applies to either kind by `jax.tree.map`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, Self, TypeAlias, TypeVar, overload

import jax
import numpy as np

from vbmix.core.columns import containers, limits
from vbmix.core.pytree import Record, array_module, is_concrete
from vbmix.core.types import Bounded, HostOrDevice, Numbers, TableLike

REFUSAL = (
    "takes no cells that are intervals. The Student mixture, the four jobs and their estimators "
    "do; for anything else, fill them first with vbmix.fit_imputer."
)
LimitsLike: TypeAlias = Numbers | Sequence[Any] | Mapping[Any, Any] | None


class Intervals(Record, Bounded):
    """A table whose cells are known to lie between two bounds. It goes wherever a table does.

    An exact cell has equal bounds, and a missing one has none. It is a pytree. The columns of
    frames pair by name, and otherwise in order: `zinc_lo` and `zinc_hi` make the column `zinc`.
    A category must be the same in both. An index selects rows by position.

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

    def __post_init__(self) -> None:
        vars(self)["lower"], vars(self)["upper"] = limits.paired(self.lower, self.upper)

    @classmethod
    def from_limits(cls, x: TableLike, below: LimitsLike = None, above: LimitsLike = None) -> Self:
        """Censor each cell that is at or beyond its limit, or holds a mark such as "ND".

        Gaps stay gaps, and a cell that is already an interval stays that interval.

        Args:
            x: (n, d) an array, a frame or `Intervals`.
            below: detection limits. One number for every column of numbers; (d,) or (n, d) of
                them; or a dict, Series or frame for some names or positions, each with one limit
                or (n,). NaN or None is no limit.
            above: top codes, likewise.

        Examples:
            >>> cells = vbmix.Intervals.from_limits([[0.0, 7.0], [0.8, 9.0]], below={0: 0.5})
            >>> print(cells.lower[:, 0], cells.upper[:, 0])
            [nan 0.8] [0.5 0.8]
        """
        return cls(*limits.limited(x, below, above))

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
        if containers.is_raw(self):
            return limits.censored_cells(self)
        xp = array_module(is_concrete(self))
        lower, upper = xp.asarray(self.lower), xp.asarray(self.upper)
        return (lower != upper) & (xp.isfinite(lower) | xp.isfinite(upper))

    def __getitem__(self, index: Any) -> Self:
        return jax.tree.map(lambda end: containers.select(end, index), self)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        # So that whatever was not written for intervals refuses them, and takes none for a gap.
        raise TypeError(f"This {REFUSAL}")


CellTable: TypeAlias = HostOrDevice | Intervals
HostCells: TypeAlias = np.ndarray | Intervals
TableT = TypeVar("TableT", bound=CellTable)


@overload
def exact(x: HostCells) -> np.ndarray: ...
@overload
def exact(x: CellTable) -> HostOrDevice: ...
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


def of_ends(lower: np.ndarray, upper: np.ndarray) -> HostCells:
    """Cells that have been read: an array if none is censored."""
    same = lower is upper or np.array_equal(lower, upper, equal_nan=True)
    return lower if same else Intervals(lower, upper)


def concatenated(parts: Sequence[Any]) -> Any:
    """Tables on the host, one under the other."""
    return _joined(np.concatenate, parts)


def side_by_side(columns: Sequence[Any]) -> HostCells:
    """A table of these columns, on the host."""
    return _joined(np.column_stack, columns)


def _joined(join: Callable[[Any], np.ndarray], parts: Sequence[Any]) -> Any:
    if any(isinstance(part, Intervals) for part in parts):
        parts = [as_intervals(part) for part in parts]
    return jax.tree.map(lambda *ends: join(ends), *parts)
