"""Names for what goes in and comes out. Frames are known by their methods, so none is imported."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbmix._renaming import former_names

Key: TypeAlias = Array  # from `jax.random.key`
HostOrDevice: TypeAlias = np.ndarray | Array  # as a rule NumPy's if concrete, and JAX's if traced
Scalar: TypeAlias = float | np.number | HostOrDevice  # one number, which may be traced
Flag: TypeAlias = bool | np.bool_ | HostOrDevice  # one truth value, which may be traced

# Within a block, where rows lie on the last axis: K components and d columns of numbers.
Values: TypeAlias = Float[Array, "d rows"]
Missing: TypeAlias = Bool[Array, "d rows"]
PerComponent: TypeAlias = Float[Array, "K rows"]
PerRow: TypeAlias = Float[Array, " rows"]


class SupportsArray(Protocol):
    """What NumPy can convert: an array, a frame, or a pandas or polars series."""

    def __array__(self) -> np.ndarray: ...
    def __len__(self) -> int: ...


class DataFrame(SupportsArray, Protocol):
    """What pandas' and polars' frames have in common."""

    @property
    def columns(self) -> Iterable[object]: ...
    @property
    def shape(self) -> tuple[int, int]: ...
    def __getitem__(self, columns: list[str], /) -> Self: ...


class Bounded:
    """The base of `Intervals`, by which the modules below it know one."""

    lower: Any
    upper: Any

    def __len__(self) -> int:
        return len(self.lower)


class Partitioned(Protocol):
    """A Dask array or data frame."""

    @property
    def ndim(self) -> int: ...
    def to_delayed(self) -> Iterable[object]: ...


class Counted(Protocol):
    """The histograms of a table's columns, as in `BinCounts`."""

    @property
    def counts(self) -> np.ndarray: ...
    @property
    def n_bins(self) -> int: ...


class Prepared(Protocol):
    """What the loop needs of a model's data."""

    @property
    def total_weight(self) -> Array: ...
    @property
    def valid(self) -> Array: ...
    @property
    def pilot(self) -> Self | None: ...
    @property
    def columns(self) -> tuple[str, ...] | None: ...


class Standardised(Protocol):
    """What a fit needs of its state: the `Frame` of its standard units."""

    @property
    def frame(self) -> Any: ...


TableLike: TypeAlias = (  # (n, d)
    HostOrDevice | DataFrame | Sequence[Sequence[object] | np.ndarray] | Bounded
)
RowValues: TypeAlias = HostOrDevice | SupportsArray | Sequence[float]  # (n,) weights or labels
Targets: TypeAlias = RowValues | Sequence[object]  # (n,) classes, which may be text
Numbers: TypeAlias = Scalar | SupportsArray | Sequence[float | Sequence[float] | HostOrDevice]
RowSource: TypeAlias = (
    TableLike | Iterable[TableLike] | Callable[[], Iterable[TableLike]] | Partitioned
)
FitInput: TypeAlias = RowSource | Prepared | Counted  # only a binned model takes a supply or counts
Seed: TypeAlias = int | np.random.RandomState | None  # scikit-learn's `random_state`

# The same kind of array out as in.
ArrayT = TypeVar("ArrayT", np.ndarray, Array, HostOrDevice)

# A family's own types, in the order in which `Model` takes them.
StateT = TypeVar("StateT")
DataT = TypeVar("DataT", bound=Prepared)
StatisticsT = TypeVar("StatisticsT")
FitT = TypeVar("FitT")  # for programs of 0.2; the one in result.py is bound to `Fit`

__getattr__ = former_names(__name__, Table="TableLike", Source="RowSource")
