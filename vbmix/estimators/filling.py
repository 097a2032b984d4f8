"""Put filled cells back among the user's own, in the form in which the table came."""

from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, cast

import narwhals.stable.v2 as nw
import numpy as np

from vbmix.core import checks
from vbmix.core.columns.cells import RawColumn, decimal_marks
from vbmix.core.columns.column import NOT_TICKED, Column
from vbmix.core.columns.containers import holder, is_raw, type_name
from vbmix.core.columns.dataframes import raw_columns
from vbmix.core.columns.intervals import HostCells, Intervals, exact
from vbmix.core.columns.schema import Schema
from vbmix.core.columns.series import arrow_type, of_series
from vbmix.core.columns.text import NUMBER, as_level, canonical_name
from vbmix.core.types import DataFrame, TableLike

_EXACT = 2**53  # floats hold every integer up to here


def as_array(X: TableLike, filled: np.ndarray, schema: Schema) -> np.ndarray:
    """(n, d) floats; or objects, if a column holds text, or digits that a float would lose."""
    if not schema.levels and isinstance(holder(X), np.ndarray) and holder(X).dtype.kind == "f":
        return filled
    X = np.array(X, object) if isinstance(X, list | tuple) else X  # or a NaN rounds the integers
    own = {
        position: _merged(raw, *_fills(column, raw, filled[:, position]))
        for position, (column, raw) in enumerate(zip(schema, raw_columns(X), strict=True))
        if not column.is_numeric or _has_long_numbers(raw)
    }
    floats = not has_text(schema) and all(all(map(_is_float, cells)) for cells in own.values())
    table = filled.astype(float if floats else object)
    for position, cells in own.items():
        table[:, position] = np.fromiter(cells, object)
    return table


def decoded(codes: np.ndarray, schema: Schema) -> np.ndarray:
    """(n, d) with levels for codes: floats, or objects if a level is no float."""
    if not schema.levels:
        return codes
    table = schema.decode(codes)
    floats = all(_is_float(level) for column in schema for level in column.levels)
    return table.astype(float) if floats else table


def has_text(schema: Schema) -> bool:
    """Whether any level is text, so that the table cannot be an array of floats."""
    return any(isinstance(level, str) for column in schema for level in column.levels)


def as_frame(X: Any, filled: np.ndarray, schema: Schema, library: Any = None) -> DataFrame:
    """A frame of `library`, or like `X`. A column keeps its type if that can hold its fills."""
    if not checks.is_frame(holder(X)):
        table = as_array(X, filled, schema)
        if table.dtype != object:
            return table  # type: ignore[return-value]  # `set_output` makes a frame of it
        columns = [_new(cells.tolist(), library) for cells in table.T]
    else:
        parts = zip(schema, raw_columns(X), filled.T, strict=True)
        columns = [_filled(*part) for part in parts]
        own = columns[0].implementation
        library = nw.Implementation.from_backend(library or own)
        if library != own:
            columns = [_converted(series, library) for series in columns]
        elif own.is_pandas_like():  # its index and its names stay, whatever they are
            frame = nw.to_native(holder(X), pass_through=True).copy()
            for position, series in enumerate(columns):
                frame.isetitem(position, series.to_native().set_axis(frame.index))
            return frame
    names = checks.column_names(X) or map(str, range(len(columns)))
    natives = {name: series.to_native() for name, series in zip(names, columns, strict=True)}
    return nw.from_dict(natives, backend=library).to_native()


def were_missing(X: TableLike, table: HostCells, schema: Schema) -> np.ndarray:
    """(n, d) the gaps and censored cells of `X`, which `table` encodes. A new level is neither."""
    if not schema.levels or not is_raw(X):
        return np.isnan(exact(table))
    pairs = zip(schema, raw_columns(X), strict=True)  # `schema.encode` would warn again
    return np.isnan(np.column_stack([exact(c.encode(raw, keep_unseen=True)) for c, raw in pairs]))


def with_columns(table: Any, columns: np.ndarray, names: Iterable[str]) -> Any:
    """An array or a frame with these (n, new) columns after its own."""
    if not checks.is_frame(table):
        return np.hstack([table, columns])
    frame = nw.from_native(cast(Any, table), eager_only=True)
    if taken := set(names) & set(frame.columns):
        raise ValueError(f"X already has a column {taken.pop()!r}, the name of an indicator.")
    pairs = zip(names, columns.T, strict=True)
    new = (nw.new_series(name, cells, backend=frame.implementation) for name, cells in pairs)
    return frame.with_columns(*new).to_native()


def _is_float(cell: Any) -> bool:
    """Whether a cell is a number that a float gives back digit for digit."""
    if isinstance(cell, Decimal):
        return Decimal(repr(float(cell))) == cell and abs(cell) <= _EXACT
    if isinstance(cell, int | np.integer):
        return abs(int(cell)) <= _EXACT
    return isinstance(cell, Real | np.bool_) and (float(cell) == cell or cell != cell)


def _has_long_numbers(raw: RawColumn) -> bool:
    """Whether floats would lose digits of a column of numbers."""
    dtype = None if raw.series is None else raw.series.dtype
    if dtype is not None and dtype.is_float():
        return False
    if raw.numbers is not None and dtype not in (nw.Decimal, nw.Unknown):
        return bool((np.abs(raw.numbers) >= _EXACT).any()) and not all(map(_is_float, _seen(raw)))
    cells = (canonical_name(c.strip()) if isinstance(c, str) else c for c in _seen(raw))
    return not all(
        abs(int(c)) <= _EXACT if isinstance(c, str) else _is_float(c)
        for c in cells
        if not isinstance(c, str) or c.lstrip("+-").isdecimal()
    )


def _seen(raw: RawColumn) -> Iterable[Any]:
    return (cell for cell, plain in zip(raw.read(), raw.cells, strict=True) if plain is not None)


def _fills(column: Column, raw: RawColumn, values: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """The rows of a column's gaps and censored cells, and their fills, spelled as the others are.

    A level that the fit never saw is no gap.
    """
    if column.kind == "ignored":
        return np.empty(0, int), []
    rows = np.flatnonzero(np.isnan(exact(column.encode(raw, keep_unseen=True))))
    fills = column.decode(values[rows]).tolist()
    if not fills:
        return rows, fills
    dtype = raw.series.dtype if column.is_numeric and raw.series is not None else nw.Object()
    typed = dtype.is_float() or dtype.is_integer()
    seen = [] if typed else [*_seen(raw), *(raw.order or ())]
    if seen and all(isinstance(cell, str) for cell in seen):
        fills = [str(as_level(fill)) for fill in fills]
        if column.is_numeric:  # so that the filled column reads as it did
            mark = column.decimal or decimal_marks({raw: None}).get(raw, ".")
            unit = "%" * any("%" in cell for cell in seen)
            fills = [fill.replace(".", mark) + unit for fill in fills]
    if not column.is_numeric:
        known = {canonical_name(as_level(cell)): cell for cell in dict.fromkeys(seen)}
        known = {name.strip(): cell for name, cell in known.items()} | known
        known[NOT_TICKED] = known.get(NOT_TICKED)  # a blank, unless the column spells it out
        return rows, [known.get(canonical_name(level), level) for level in fills]
    if seen and all(isinstance(cell, Decimal) for cell in seen):
        places = max(0, *(-cell.as_tuple().exponent for cell in seen))
        return rows, [Decimal(f"{value:.{places}f}") for value in fills]
    whole = all(isinstance(cell, int | np.integer) for cell in seen) and _has_long_numbers(raw)
    return rows, [round(value) for value in fills] if whole else fills


def _merged(raw: RawColumn, rows: np.ndarray, fills: list[Any]) -> list[Any]:
    cells = raw.read()
    for row, fill in zip(rows, fills, strict=True):
        cells[row] = fill
    return cells


def _filled(column: Column, raw: RawColumn, values: np.ndarray) -> nw.Series:
    series, (rows, fills) = raw.series, _fills(column, raw, values)
    assert series is not None
    if not fills:
        return series
    dtype, library, native = series.dtype, cast(Any, series.implementation), series.to_native()
    if column.is_numeric and dtype in (nw.Float32, nw.Float64):
        return series.scatter(rows.tolist(), np.array(fills, str(dtype).lower()))
    censored = column.is_numeric and isinstance(column.encode(raw), Intervals)
    if censored or (column.is_numeric and dtype.is_integer() and any(fill % 1 for fill in fills)):
        return nw.new_series("", np.array(values), backend=library)
    cells, name = _merged(raw, rows, fills), type_name(series).lower()
    if raw.order and not column.is_numeric and (own_type := arrow_type(series)):
        import pyarrow as pa

        levels = [
            level
            for level in dict.fromkeys([*raw.order, *cells])
            if not checks.is_missing_value(level)
        ]
        with suppress(pa.ArrowException):  # a new level may not fit the type
            code = {level: position for position, level in enumerate(levels)}
            codes = pa.array(list(map(code.get, cells)), own_type.index_type)
            words = pa.array(levels, own_type.value_type)
            new = pa.chunked_array([pa.DictionaryArray.from_arrays(codes, words, ordered=True)])
            new = new if library.is_pyarrow() else type(native)(new, dtype=native.dtype)
            return nw.from_native(new, series_only=True)
    if library.is_pyarrow() or (column.is_numeric and (raw.order is not None or name == "object")):
        return _new(cells, library)
    own_type = native.dtype
    if name == "category" or (raw.order is not None and library.is_polars()):
        cells = [c if c is None else str(c) for c in cells] if library.is_polars() else cells
        # A fill may be a level that the training table had and this one's type lacks.
        levels = [v for v in dict.fromkeys([*(raw.order or ()), *cells]) if v is not None]
        if name == "category":
            own_type = native.cat.add_categories(levels[len(raw.order or ()) :]).dtype
        elif dtype == nw.Enum:
            own_type = type(own_type)(levels)
    elif name != "object":
        fitted = {fill: _in_type(fill, dtype) for fill in set(fills) - {None}}
        if None in fitted.values():
            return _new(cells, library)
        cells = _merged(raw, rows, [fitted.get(fill) for fill in fills])
    return nw.from_native(type(native)(cells, dtype=own_type), series_only=True)


def _in_type(fill: Any, dtype: Any) -> Any:
    """A fill as a column of this type holds it, or None if it cannot."""
    name = canonical_name(as_level(fill))
    if dtype == nw.String:
        return fill if isinstance(fill, str) else None
    if dtype == nw.Boolean:
        return {"true": True, "1": True, "false": False, "0": False}.get(name)
    number = Decimal(name) if NUMBER.match(name) else None
    if number is None or (isinstance(fill, str) and str(number) != name):  # "007" is not 7
        return None
    if dtype.is_integer():
        bits = int(str(dtype).lstrip("UInt"))
        least = -(2 ** (bits - 1)) if dtype.is_signed_integer() else 0
        return int(number) if number == int(number) and least <= number < least + 2**bits else None
    if dtype == nw.Decimal:
        fits = -number.as_tuple().exponent <= dtype.scale  # type: ignore[operator]
        return number if fits and number.adjusted() < dtype.precision - dtype.scale else None
    return float(number) if dtype in (nw.Float32, nw.Float64) else None


def _new(cells: list[Any], library: Any) -> nw.Series:
    """A column of the plainest type that holds these cells."""
    cells = [None if checks.is_missing_value(cell) else cell for cell in cells]
    cells = [cell.item() if isinstance(cell, np.integer | np.bool_) else cell for cell in cells]
    seen = [cell for cell in cells if cell is not None]
    kinds = set(map(type, seen))
    if kinds - {bool, int, Decimal} and all(map(_is_float, seen)):
        return nw.new_series("", np.array(cells, float), backend=library)
    if nw.Implementation.from_backend(library).is_pandas_like():
        # Left to itself, pandas would make floats of integers beside a gap or a fraction.
        plain = len(kinds) == 1 and len(seen) == len(cells)
        return nw.new_series("", cells if plain else np.fromiter(cells, object), backend=library)
    if len(kinds) > 1 or not kinds <= {bool, int, str, Decimal}:
        cells = [None if cell is None else str(cell) for cell in cells]
    return nw.new_series("", cells, backend=library)


def _converted(series: nw.Series, library: Any) -> nw.Series:
    """A column in another library. Their own conversions need pyarrow, and round integers."""
    dtype, raw = series.dtype, of_series(series, repr(series.name))
    if dtype.is_temporal() or dtype.is_nested() or dtype == nw.Binary:  # it was set aside
        try:
            frame = series.alias("cells").to_frame()
            native = frame.to_polars() if library.is_polars() else frame.to_pandas()
            return nw.from_native(native)["cells"]
        except ImportError:
            cells = [None if checks.is_missing_value(cell) else cell for cell in raw.read()]
            return nw.new_series("", cells, backend=library)
    whole = dtype.is_integer() and "128" not in str(dtype) and not series.null_count()
    if whole or dtype.is_float():
        return nw.new_series("", series.to_numpy(), backend=library)
    new = _new(raw.read(), library)
    if raw.order is None or new.dtype != nw.String:
        return new
    return new.cast(nw.Enum(map(str, raw.order)) if dtype == nw.Enum else nw.Categorical)
