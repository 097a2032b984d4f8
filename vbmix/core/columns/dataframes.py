"""The columns of a frame or an array, and their one way down to floats."""

from collections.abc import Sequence
from typing import overload

import jax
import numpy as np

from vbmix.core.columns import containers, series
from vbmix.core.columns.cells import Earlier, RawColumn, check_order, decimal_marks, infinite_error
from vbmix.core.columns.containers import is_raw as is_raw
from vbmix.core.columns.containers import unlisted as unlisted
from vbmix.core.columns.doubts import names_a_code
from vbmix.core.columns.intervals import (
    REFUSAL,
    CellTable,
    HostCells,
    Intervals,
    exact,
    of_ends,
    side_by_side,
    simplified,
)
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import HostOrDevice, TableLike


def raw_columns(
    x: TableLike, earlier: Earlier | None = None, first_row: int = 0
) -> list[RawColumn]:
    """The columns of a frame, or of anything that makes a 2-d array."""
    x = x if is_raw(x := unlisted(x)) else jax.tree.map(np.asarray, as_cells(x))
    columns = series.split_ends(x.lower, x.upper) if isinstance(x, Intervals) else series.split(x)
    for raw in (end for column in columns for end in (column, column.upper) if end):
        raw.earlier, raw.first_row = earlier or raw.earlier, first_row
    return columns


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
    """Return `x` as a numeric (rows, columns) array: NumPy if it is concrete, else as traced."""
    cells = as_cells(x, n_columns, first_row=first_row, fitting=fitting, earlier=earlier)
    return without_intervals(cells, containers.column_names(x), first_row)


def without_intervals(
    cells: CellTable, names: Sequence[str] | None, first_row: int = 0, subject: str = "This"
) -> HostOrDevice:
    """A table that has been read; or an error that names its first censored cell."""
    if not isinstance(cells, Intervals):
        return cells
    found = ""
    if is_concrete(cells):
        row, column = np.argwhere(cells.censored)[0]
        lower, upper = cells.lower[row, column], cells.upper[row, column]
        words = f"at least {lower:g}" if np.isnan(upper) else f"between {lower:g} and {upper:g}"
        found = (
            f"The cell in row {first_row + row}, column {containers.label(column, names)}, is "
            f"censored: {f'at most {upper:g}' if np.isnan(lower) else words}. "
        )
    raise ValueError(f"{found}{subject} {REFUSAL}")


def as_cells(
    x: TableLike,
    n_columns: int | None = None,
    *,
    first_row: int = 0,
    fitting: bool = False,
    earlier: Earlier | None = None,
) -> CellTable:
    """`as_table` for those that take intervals. It is an array unless some cell is one.

    `first_row` is added to the row numbers in messages, for a chunk of a longer table. For
    `fitting`, codes such as "01234" are refused, and the first chunk's doubts are told.
    """
    names, is_frame = containers.column_names(x), containers.is_frame(x)
    containers.check_container(x, n_columns)
    if isinstance(x, Intervals) and not is_raw(x):
        return _of_arrays(x, n_columns, first_row)
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(np.result_type(x.dtype, np.float32)), np.nan)
    if hasattr(x, "toarray"):
        raise ValueError("x is sparse; pass x.toarray(), with NaN for the missing cells.")
    # This keeps float32, and may spare a copy.
    plain = np.asarray(x) if is_frame and containers.is_plain(x) else unlisted(x)
    if is_raw(plain) or (is_frame and fitting and not first_row):
        containers.check_shape(np.shape(plain), n_columns)  # type: ignore[arg-type]
        values = _numbers(raw_columns(x, earlier, first_row), fitting)
        if is_raw(plain):
            return side_by_side(values)
    table = np.asarray(plain) if is_concrete(plain) else jax.numpy.asarray(plain)
    containers.check_shape(table.shape, n_columns)
    if table.dtype.kind == "c":
        raise ValueError(f"x must hold real numbers, not {table.dtype}.")
    if isinstance(table, np.ndarray) and np.isinf(table).any():
        row, column = np.argwhere(np.isinf(table))[0]
        raise infinite_error(first_row + row, containers.label(column, names))
    return table


def _of_arrays(x: Intervals, n_columns: int | None, first_row: int) -> CellTable:
    xp = array_module(is_concrete(x))
    ends = [xp.asarray(end) for end in (x.lower, x.upper)]
    dtype = xp.result_type(*ends, np.float32)
    lower, upper = (
        as_table(xp.where(xp.isinf(end), np.nan, end).astype(dtype), n_columns) for end in ends
    )
    if xp is np:
        check_order(lower, upper, first_row=first_row)
    return simplified(Intervals(lower, upper))


def _numbers(columns: Sequence[RawColumn], fitting: bool) -> list[HostCells]:
    for raw in columns:
        reason = raw.judge() if fitting else None
        if reason and (reason.holds == "codes" or names_a_code(raw.name)):
            example = min(cell for cell in raw.cells if isinstance(cell, str))
            raise ValueError(
                f"Column {raw.label} holds codes, such as {example!r}. If they are amounts, "
                "convert them. Only a Student mixture takes categories, and it needs a schema."
            )
    marks = decimal_marks(dict.fromkeys(columns))
    values = {raw: of_ends(*raw.ends((), marks.get(raw))) for raw in columns}
    for raw in columns:
        if fitting and not raw.first_row:
            raw.note_doubts(exact(values[raw]))
        raw.warn()
    return list(values.values())
