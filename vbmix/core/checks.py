"""Eager checks of what users pass in. Shapes are always checked, values when they are concrete."""

import datetime
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any, TypeGuard, TypeVar, cast, overload

import jax
import narwhals.stable.v2 as nw
import numpy as np
from jax import Array
from narwhals import dependencies as libraries

from vbmix.core.columns.text import as_number
from vbmix.core.pytree import is_concrete
from vbmix.core.types import DataFrame, HostOrDevice, RowValues, Scalar, TableLike

T = TypeVar("T")
ONLY_NUMBERS = "Only a Student mixture takes categories, and it needs a schema."
DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Require a plain integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")


def as_n_active(count: object, n_components: int) -> Array | None:
    """One whole number from 1 to K, in one dtype so that all share a program; or None."""
    if count is None:
        return None
    count = np.asarray(count) if is_concrete(count) else jax.numpy.asarray(count)
    is_whole = not count.shape and count.dtype.kind in "iu"
    if not is_whole or (is_concrete(count) and not 1 <= count <= n_components):
        advice = " To try several, use vbmix.fit_many or jax.vmap." * bool(count.shape)
        raise ValueError(
            f"n_active must be one integer from 1 to n_components ({n_components}), not {count}."
            + advice
        )
    return cast(Array, count.astype(np.int32))


def check_on_host(name: str, inputs: object, advice: str) -> None:
    """Refuse to trace what is worked out in NumPy or Python."""
    if not is_concrete((inputs, jax.device_put(0))):
        raise TypeError(f"{name} runs on the host, and so not under jit, vmap or grad. {advice}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Require one of a few named options."""
    if not isinstance(value, str | int | None | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Require finite positive numbers, unless they are traced."""
    if not is_concrete(value):
        return
    array = np.asarray(value)
    numeric = array.dtype.kind in "fiu"
    if not (numeric and np.all(np.isfinite(array) & ((array >= 0) if or_zero else (array > 0)))):
        wanted = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, not {value!r}.")


def check_probability(name: str, value: Scalar) -> None:
    """Require a number strictly between 0 and 1, unless it is traced."""
    if is_concrete(value) and not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")


def is_missing_value(value: object) -> bool:
    """None, NaN, NaT or pandas' NA, which is recognised by name so as not to import pandas."""
    unequal = value is None or type(value).__name__ == "NAType" or value != value
    return unequal is True or unequal is np.True_  # a cell that is an array gives an array


def is_frame(x: object) -> TypeGuard[DataFrame]:
    """Whether `x` is a data frame in memory, of any library."""
    return nw.dependencies.is_into_dataframe(x)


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


def is_numeric(series: nw.Series) -> bool:
    """Whether a column's type is one of real numbers. Narwhals knows no sparse or long floats."""
    native = getattr(series.to_native(), "dtype", None)
    return series.dtype.is_numeric() or getattr(native, "kind", None) in ("i", "u", "f")


def is_plain(frame: Any) -> bool:
    """Whether every column has a type of numbers that NumPy has too, without reading any."""
    if libraries.is_pandas_like_dataframe(frame):
        return all(dtype.kind in "biuf" for dtype in frame.dtypes)
    types = set(nw.from_native(frame).schema.values()) - {nw.Boolean()}
    return all(t.is_float() or (t.is_integer() and t not in (nw.Int128, nw.UInt128)) for t in types)


def as_floats(series: nw.Series) -> np.ndarray:
    """A numeric column as float64, with NaN for a gap."""
    if series.implementation.is_pandas_like():
        return series.to_native().to_numpy(float, na_value=np.nan)
    if series.implementation.is_pyarrow():  # whose cast refuses to round a long integer
        return np.array(series.to_list(), float)
    return np.asarray(series.cast(nw.Float64).to_numpy(), float)


def column_labels(x: Any) -> list[object]:
    """The column names of a data frame, of whatever type; none for anything else."""
    x = nw.to_native(x, pass_through=True)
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
    if absent := [name for name in wanted if name not in names]:
        raise ValueError(f"The table lacks the column {', '.join(map(repr, absent))}.")
    frame: Any = nw.to_native(x, pass_through=True)
    own = dict(zip(names, column_labels(x), strict=True))
    labels = [own[name] for name in wanted]
    return frame.select(labels) if libraries.is_pyarrow_table(frame) else frame[labels]


@overload
def as_table(x: np.ndarray, n_columns: int | None = None, *, first_row: int = 0) -> np.ndarray: ...
@overload
def as_table(x: TableLike, n_columns: int | None = None, *, first_row: int = 0) -> HostOrDevice: ...
def as_table(x: TableLike, n_columns: int | None = None, *, first_row: int = 0) -> HostOrDevice:
    """Return `x` as a numeric (rows, columns) array: NumPy if it is concrete, else as traced.

    `first_row` is added to the row numbers in messages, for a chunk of a longer table.
    """
    names = column_names(x)
    check_container(x, n_columns)
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(np.result_type(x.dtype, np.float32)), np.nan)
    if hasattr(x, "toarray"):
        raise ValueError("x is sparse; pass x.toarray(), with NaN for the missing cells.")
    if is_frame(x):
        x = _frame_as_array(x, names, first_row)
    table = np.asarray(x) if is_concrete(x) else jax.numpy.asarray(x)
    check_shape(table.shape, n_columns)
    if table.dtype.kind == "c":
        raise ValueError(f"x must hold real numbers, not {table.dtype}.")
    if isinstance(table, np.ndarray):
        if table.dtype.kind in "OUS":
            columns = enumerate(np.asarray(x, dtype=object).T)
            table = np.column_stack([_parse(c, str(j), "object", first_row) for j, c in columns])
        if np.isinf(table).any():
            row, column = np.argwhere(np.isinf(table))[0]
            raise ValueError(
                f"x is infinite in row {first_row + row}, column {label(column, names)}. "
                "Use NaN for a missing cell."
            )
    return table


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
    x = nw.to_native(x, pass_through=True)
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


def check_columns_observed(
    observed: HostOrDevice | np.bool_, names: Sequence[str] | None = None
) -> None:
    """Require that each column was seen at least once; `observed` is (columns,) booleans."""
    if not observed.all():
        empty = ", ".join(label(column, names) for column in np.flatnonzero(~observed))
        raise ValueError(f"Nothing is observed in column {empty}. Remove it before fitting.")


@overload
def as_weights(weights: np.ndarray, n_rows: int) -> np.ndarray: ...
@overload
def as_weights(weights: RowValues, n_rows: int) -> HostOrDevice: ...
def as_weights(weights: RowValues, n_rows: int) -> HostOrDevice:
    """Return row weights as an (n_rows,) array."""
    weights = _per_row("weights", weights, n_rows)
    if isinstance(weights, np.ndarray):
        bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
        if bad.size:
            raise ValueError(
                f"weights must be finite and not negative, but row {bad[0]} has {weights[bad[0]]}."
            )
        if not weights.any():
            raise ValueError("weights are all zero; at least one row needs a positive weight.")
    return weights


def as_labels(labels: RowValues, n_rows: int) -> HostOrDevice:
    """Return class labels as (n_rows,) int32, with -1 for unknown."""
    labels = _per_row("labels", labels, n_rows)
    if isinstance(labels, np.ndarray):
        bad = np.flatnonzero(~((labels >= -1) & (labels < 2**31) & (labels == np.round(labels))))
        if bad.size:
            raise ValueError(
                "labels must be class numbers from 0, or -1 where unknown, but row "
                f"{bad[0]} has {labels[bad[0]]}."
            )
    return labels.astype(np.int32)


def as_weights_and_labels(
    weights: RowValues | None, labels: RowValues | None, n_rows: int
) -> tuple[HostOrDevice, HostOrDevice | None]:
    """Both of the above, with no weights meaning equal ones."""
    weights = np.broadcast_to(1.0, n_rows) if weights is None else as_weights(weights, n_rows)
    return weights, None if labels is None else as_labels(labels, n_rows)


def _per_row(name: str, values: RowValues, n_rows: int) -> HostOrDevice:
    values = np.asarray(values) if is_concrete(values) else cast(Array, values)
    if values.shape != (n_rows,):
        raise ValueError(
            f"{name} must have shape ({n_rows},), one for each row, not {values.shape}."
        )
    if values.dtype.kind not in "fiub":
        raise ValueError(f"{name} must be numbers, not {values.dtype}.")
    return values


def label(column: int | np.integer, names: Sequence[str] | None) -> str:
    """A column as messages name it."""
    return repr(names[int(column)]) if names else str(column)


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


def _frame_as_array(x: DataFrame, names: Sequence[str] | None, first_row: int) -> np.ndarray:
    check_shape(x.shape)
    # This keeps float32, and may spare a copy.
    if is_plain(x) and (table := np.asarray(x)).dtype != object:
        return table
    return np.column_stack(
        [
            as_floats(series)
            if is_numeric(series)
            else _parse(series.to_list(), label(position, names), type_name(series), first_row)
            for position, series in enumerate(series_of(x))
        ]
    )


def _parse(cells: Collection[object], column: str, dtype: str, first_row: int) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if is_missing_value(cell) or (isinstance(cell, str) and not cell.strip()):
            continue
        if isinstance(cell, DATES):
            raise dates_error(column, dtype)
        if (number := as_number(cell)) is None:
            raise ValueError(
                f"x holds {cell!r} in row {first_row + row}, column {column}, of type {dtype}; "
                f"cells must be numbers, with NaN for a missing one. {ONLY_NUMBERS}"
            )
        values[row] = number
    return values
