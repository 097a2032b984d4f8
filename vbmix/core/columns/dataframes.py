"""The columns of a frame or an array, and their one way down to floats."""

from collections.abc import Sequence
from typing import Any, overload

import jax
import narwhals.stable.v2 as nw
import numpy as np

from vbmix.core.columns import containers
from vbmix.core.columns.cells import Earlier, RawColumn, decimal_marks, infinite_error
from vbmix.core.columns.doubts import names_a_code
from vbmix.core.columns.intervals import CellTable, Intervals, simplified
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import HostOrDevice, TableLike


def is_raw(x: object) -> bool:
    """Whether `x` can hold levels themselves. An array of numbers holds their codes."""
    return containers.is_frame(x) or (isinstance(x, np.ndarray) and x.dtype.kind in "OUS")


def unlisted(x: TableLike) -> TableLike:
    """Lists with text as an array of objects, since NumPy would turn their numbers into text."""
    mixed = isinstance(x, list | tuple) and is_concrete(x) and np.asarray(x).dtype.kind in "OUS"
    return np.array(x, object) if mixed else x


def raw_columns(
    x: TableLike, earlier: Earlier | None = None, first_row: int = 0
) -> list[RawColumn]:
    """The columns of a frame, or of anything that makes a 2-d array."""
    columns = _split(x)
    for raw in columns:
        raw.earlier, raw.first_row = earlier or raw.earlier, first_row
    return columns


def _split(x: TableLike) -> list[RawColumn]:
    if containers.is_frame(x):
        containers.check_shape(x.shape)
        names, columns = containers.column_names(x), enumerate(containers.series_of(x))
        return [of_series(series, containers.label(j, names)) for j, series in columns]
    x = x.astype(str) if isinstance(x, np.ndarray) and x.dtype.kind == "S" else unlisted(x)
    table = np.asarray(x, object) if is_raw(x) else np.asarray(as_table(x))
    containers.check_shape(table.shape)
    return [
        RawColumn(str(j), c.tolist) if c.dtype == object else _of_numbers(c, str(j))
        for j, c in enumerate(table.T)
    ]


@overload
def as_table(
    x: np.ndarray,
    n_columns: int | None = None,
    *,
    first_row: int = 0,
    fitting: bool = False,
    earlier: Earlier | None = None,
) -> np.ndarray: ...
@overload
def as_table(
    x: TableLike,
    n_columns: int | None = None,
    *,
    first_row: int = 0,
    fitting: bool = False,
    earlier: Earlier | None = None,
) -> HostOrDevice: ...
def as_table(
    x: TableLike,
    n_columns: int | None = None,
    *,
    first_row: int = 0,
    fitting: bool = False,
    earlier: Earlier | None = None,
) -> HostOrDevice:
    """Return `x` as a numeric (rows, columns) array: NumPy if it is concrete, else as traced.

    `first_row` is added to the row numbers in messages, for a chunk of a longer table. For
    `fitting`, codes such as "01234" are refused, and the first chunk's doubts are told.
    """
    names, is_frame = containers.column_names(x), containers.is_frame(x)
    containers.check_container(x, n_columns)
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(np.result_type(x.dtype, np.float32)), np.nan)
    if hasattr(x, "toarray"):
        raise ValueError("x is sparse; pass x.toarray(), with NaN for the missing cells.")
    # This keeps float32, and may spare a copy.
    plain = np.asarray(x) if is_frame and containers.is_plain(x) else unlisted(x)
    if is_raw(plain) or (is_frame and fitting and not first_row):
        containers.check_shape(np.shape(plain), n_columns)  # type: ignore[arg-type]
        values = _numbers(raw_columns(x, earlier, first_row), fitting)
        plain = np.column_stack(values) if is_raw(plain) else plain
    table = np.asarray(plain) if is_concrete(plain) else jax.numpy.asarray(plain)
    containers.check_shape(table.shape, n_columns)
    if table.dtype.kind == "c":
        raise ValueError(f"x must hold real numbers, not {table.dtype}.")
    if isinstance(table, np.ndarray) and np.isinf(table).any():
        row, column = np.argwhere(np.isinf(table))[0]
        raise infinite_error(first_row + row, containers.label(column, names))
    return table


def as_cells(x: TableLike, n_columns: int | None = None, **options: Any) -> CellTable:
    """`as_table` for those that take intervals. It is an array unless some cell is one."""
    if not isinstance(x, Intervals):
        return as_table(x, n_columns, **options)
    xp = array_module(is_concrete(x))
    ends = [xp.asarray(end) for end in (x.lower, x.upper)]
    dtype = xp.result_type(*ends, np.float32)
    ends = [xp.where(xp.isinf(end), np.nan, end).astype(dtype) for end in ends]
    return simplified(Intervals(*(as_table(end, n_columns) for end in ends)))


def _numbers(columns: Sequence[RawColumn], fitting: bool) -> list[np.ndarray]:
    for raw in columns:
        reason = raw.judge() if fitting else None
        if reason and (reason.holds == "codes" or names_a_code(raw.name)):
            example = min(cell for cell in raw.cells if isinstance(cell, str))
            raise ValueError(
                f"Column {raw.label} holds codes, such as {example!r}. If they are amounts, "
                "convert them. Only a Student mixture takes categories, and it needs a schema."
            )
    marks = decimal_marks(dict.fromkeys(columns))
    values = {raw: raw.as_numbers((), marks.get(raw)) for raw in columns}
    for raw in columns:
        if fitting and not raw.first_row:
            raw.note_doubts(values[raw])
        raw.warn()
    return list(values.values())


def _of_numbers(column: np.ndarray, label: str) -> RawColumn:
    return RawColumn(label, lambda: list(column), column.astype(float, copy=False))


def arrow_type(series: nw.Series) -> Any:
    """The Arrow type of a column of pyarrow or pandas; None if it has none."""
    native = series.to_native()
    if series.implementation.is_pyarrow():
        return native.type
    return getattr(native.dtype, "pyarrow_dtype", None)


def of_series(series: nw.Series, label: str) -> RawColumn:
    """One column of a frame."""
    dtype, native = series.dtype, series.to_native()
    in_pandas = series.implementation.is_pandas_like()
    if in_pandas and native.dtype == "category":
        order = tuple(native.cat.categories)  # `to_list` respells intervals beside a gap
        levels = np.fromiter([*order, None], object)
        return RawColumn(label, lambda: levels[native.cat.codes].tolist(), None, order, series)
    if dtype in (nw.Enum, nw.Categorical):
        order = tuple(dtype.categories) if isinstance(dtype, nw.Enum) else ()
        if getattr(arrow_type(series), "ordered", False):
            chunks = native.array.__arrow_array__() if in_pandas else native
            order = tuple(chunks.combine_chunks().dictionary.to_pylist())
        return RawColumn(label, series.to_list, None, order, series)
    # Narwhals knows no sparse or long floats.
    if not dtype.is_numeric() and getattr(getattr(native, "dtype", 0), "kind", "O") not in "iuf":
        return RawColumn(label, series.to_list, series=series)
    if in_pandas:
        numbers = native.to_numpy(float, na_value=np.nan)
    elif series.implementation.is_pyarrow():  # whose cast refuses to round a long integer
        numbers = np.array(series.to_list(), float)
    else:
        numbers = np.asarray(series.cast(nw.Float64).to_numpy(), float)
    if in_pandas and dtype == nw.Float32:  # so that the level 0.1 is 0.1
        return RawColumn(label, lambda: list(numbers.astype(np.float32)), numbers, series=series)
    return RawColumn(label, series.to_list, numbers, series=series)
