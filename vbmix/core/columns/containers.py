"""What holds a user's table, and its shape and names. No cell is read here."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeGuard, TypeVar, cast

import jax
import narwhals.stable.v2 as nw
import numpy as np
from narwhals import dependencies as libraries

from vbmix.core.pytree import is_concrete
from vbmix.core.types import Bounded, DataFrame, TableLike

T = TypeVar("T")


def is_missing_value(value: object) -> bool:
    """None, NaN, NaT or pandas' NA, which is recognised by name so as not to import pandas."""
    unequal = value is None or type(value).__name__ == "NAType" or value != value
    return unequal is True or unequal is np.True_  # a cell that is an array gives an array


def is_frame(x: object) -> TypeGuard[DataFrame]:
    """Whether `x` is a data frame in memory, of any library."""
    return nw.dependencies.is_into_dataframe(x)


def holder(x: Any) -> Any:
    """What has a table's names, types and index: itself, or the lower ends of `Intervals`."""
    return x.lower if isinstance(x, Bounded) else x


def is_raw(x: object) -> bool:
    """Whether `x` can hold levels themselves. An array of numbers holds their codes."""
    if isinstance(x, Bounded):
        return is_raw(x.lower) or is_raw(x.upper)
    return is_frame(x) or (isinstance(x, np.ndarray) and x.dtype.kind in "OUS")


def unlisted(x: TableLike) -> TableLike:
    """Lists with text as an array of objects, since NumPy would turn their numbers into text."""
    mixed = isinstance(x, list | tuple) and is_concrete(x) and np.asarray(x).dtype.kind in "OUS"
    return np.array(x, object) if mixed else x


def replace_columns(table: Any, columns: Mapping[int, np.ndarray]) -> Any:
    """A copy of a frame, or an array of objects, with other cells at these positions."""
    if not is_frame(table):
        return np.column_stack([columns.get(j, c) for j, c in enumerate(table.astype(object).T)])
    native = nw.to_native(cast(Any, table), pass_through=True)
    if libraries.is_pandas_like_dataframe(native):
        native = native.copy()
        for position, cells in columns.items():
            native.isetitem(position, cells)
        return native
    frame = nw.from_native(native, eager_only=True)
    new = [
        nw.new_series(frame.columns[j], c.tolist() if c.dtype == object else c, backend=library)
        for j, c in columns.items()
        for library in [frame.implementation]
    ]
    return frame.with_columns(*new).to_native()


def select(table: Any, index: Any) -> Any:
    """Rows, or rows and columns, of an array or a frame, by position."""
    if not is_frame(table):
        return table[index]
    rows, columns = index if isinstance(index, tuple) else (index, ...)
    rows, columns = (
        part if isinstance(part, slice) else np.arange(size)[part].reshape(-1)
        for part, size in zip((rows, columns), table.shape, strict=True)
    )
    if libraries.is_pandas_like_dataframe(table):
        return cast(Any, table).iloc[rows, columns]
    return nw.from_native(cast(Any, table), eager_only=True)[rows, columns].to_native()


def series_of(frame: Any) -> list[nw.Series]:
    """The columns of a frame. Those of pandas may share a name, which narwhals refuses."""
    frame = nw.to_native(frame, pass_through=True)
    if libraries.is_pandas_like_dataframe(frame):
        return [nw.from_native(column, series_only=True) for _, column in frame.items()]
    return list(nw.from_native(frame, eager_only=True).iter_columns())


def type_name(series: nw.Series) -> str:
    """A column's type, as its own library calls it."""
    native = series.to_native()
    return str(native.type if libraries.is_pyarrow_chunked_array(native) else native.dtype)


def is_plain(frame: Any) -> bool:
    """Whether every column has a type of numbers that NumPy has too, without reading any."""
    if libraries.is_pandas_like_dataframe(frame):
        return all(dtype.kind in "biuf" for dtype in frame.dtypes)
    types = set(nw.from_native(frame).schema.values()) - {nw.Boolean()}
    return all(t.is_float() or (t.is_integer() and t not in (nw.Int128, nw.UInt128)) for t in types)


def column_labels(x: Any) -> list[object]:
    """The column names of a data frame, of whatever type; none for anything else."""
    x = nw.to_native(holder(x), pass_through=True)
    if libraries.is_pandas_like_dataframe(x):
        return list(x.columns)
    return list(nw.from_native(cast(Any, x)).columns) if is_frame(x) else []


def column_names(x: object) -> tuple[str, ...] | None:
    """The column names of a data frame, as text, if any is text. Numbers alone are positions."""
    labels = column_labels(x)
    names = tuple(map(str, labels))
    named = any(isinstance(name, str) for name in labels)
    return names if named and len(set(names)) == len(set(labels)) else None


def match_columns(x: T, wanted: tuple[str, ...] | None) -> T:
    """A data frame's `wanted` columns in that order; anything without names is left as it is."""
    names = column_names(x)
    if not names or not wanted or names == wanted:
        return x
    if isinstance(x, Bounded):
        return jax.tree.map(lambda end: match_columns(end, wanted), x)
    if absent := [name for name in wanted if name not in names]:
        raise ValueError(f"The table lacks the column {', '.join(map(repr, absent))}.")
    frame: Any = nw.to_native(x, pass_through=True)
    own = dict(zip(names, column_labels(x), strict=True))
    labels = [own[name] for name in wanted]
    return frame.select(labels) if libraries.is_pyarrow_table(frame) else frame[labels]


def label(column: int | np.integer, names: Sequence[str] | None) -> str:
    """A column as messages name it."""
    return repr(names[int(column)]) if names else str(column)


def check_shape(shape: tuple[int, ...], n_columns: int | None = None) -> None:
    """Require the shape of a table that is not empty, and has `n_columns` if that is given."""
    if len(shape) != 2:
        advice = _reshaping_advice(shape, n_columns, "x.reshape(1, -1)", "x.reshape(-1, 1)")
        raise ValueError(f"x must have shape (rows, columns), not {shape}.{advice}")
    if 0 in shape:
        raise ValueError(f"x is empty: its shape is {shape}.")
    if n_columns is not None and shape[1] != n_columns:
        raise ValueError(f"x has {shape[1]} columns (shape {shape}), but {n_columns} are expected.")


def _reshaping_advice(shape: tuple[int, ...], n_columns: int | None, row: str, column: str) -> str:
    if len(shape) != 1:
        return ""
    if n_columns in (None, 1):
        return f" For a single column pass {column}."
    return f" For a single row of {n_columns} cells pass {row}."


def check_container(x: Any, n_columns: int | None = None) -> None:
    """Refuse by name what NumPy would fail on, or misread: a missing date becomes -9.2e18."""
    x = nw.to_native(holder(x), pass_through=True)
    if libraries.is_polars_lazyframe(x):
        raise ValueError("x is a LazyFrame, which holds no cells yet. Pass x.collect().")
    if libraries.is_pandas_like_series(x) or libraries.is_polars_series(x):
        row = "x.to_frame().T" if libraries.is_pandas_like_series(x) else "x.to_numpy()[None]"
        raise ValueError(
            f"x is a Series, but must have shape (rows, columns), not {x.shape}."
            + _reshaping_advice(x.shape, n_columns, row, "x.to_frame()")
        )
    if isinstance(x, np.ndarray) and x.dtype.kind in "mM":
        raise dates_error("0", str(x.dtype))


def dates_error(column: str, dtype: str) -> ValueError:
    return ValueError(
        f"Column {column} holds dates or durations, of type {dtype}. Turn them into real numbers, "
        "such as days, with NaN for a missing one, or leave the column out."
    )


def position_of(column: object, names: Sequence[str] | None, n_columns: int) -> int:
    """The position of a column that is given by name or by position."""
    if isinstance(column, str) and names and column in names:
        return names.index(column)
    position = (
        int(column) if isinstance(column, Integral) and not isinstance(column, bool) else None
    )
    if position is not None and -n_columns <= position < n_columns:
        return position % n_columns
    known = f"the names {', '.join(map(repr, names[:30]))} and " if names else ""
    raise ValueError(
        f"The table has no column {column!r}. It has {known}the positions 0 to {n_columns - 1}."
    )
