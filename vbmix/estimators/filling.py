"""Put filled cells back among the user's own, in the form in which the table came."""

from types import ModuleType
from typing import Any

import numpy as np

from vbmix.core.columns.column import canonical_name
from vbmix.core.columns.dataframes import as_level, raw_columns
from vbmix.core.columns.schema import Schema
from vbmix.core.types import DataFrame, SupportsArray, TableLike

_Cells = np.ndarray | list[Any]  # of one column


def as_array(X: TableLike, filled: np.ndarray, schema: Schema) -> np.ndarray:
    """(n, d) floats; or objects, if a column holds text."""
    if not schema.levels:
        return filled
    columns = _columns(X, filled, schema)
    table = np.empty(filled.shape, object)
    for position, cells in enumerate(columns):
        table[:, position] = cells
    exact = all(map(_is_float, table[:, np.flatnonzero(schema.levels)].flat))
    return table.astype(float) if exact and not has_text(schema) else table


def _is_float(cell: object) -> bool:
    return isinstance(cell, int | float) and not abs(cell) > 2**53


def decoded(codes: np.ndarray, schema: Schema) -> np.ndarray:
    """(n, d) with levels for codes: floats, or objects if a level is text."""
    if not schema.levels:
        return codes
    table = schema.decode(codes)
    return table if has_text(schema) else table.astype(float)


def has_text(schema: Schema) -> bool:
    """Whether any level is text, so that the table cannot be an array of floats."""
    return any(isinstance(level, str) for column in schema for level in column.levels)


def as_frame(X: Any, filled: np.ndarray, schema: Schema) -> DataFrame:
    """A frame like `X`, whose categories keep their types and whose numbers are floats."""
    columns = zip(schema, _columns(X, filled, schema), strict=True)
    if hasattr(X, "iloc"):
        import pandas as pd

        frame = X.copy()
        for position, (column, cells) in enumerate(columns):
            dtype = float if column.is_numeric else X.dtypes.iloc[position]
            if column.kind != "ignored":
                frame.isetitem(position, _pandas_column(pd, cells, dtype, X.index))
        return frame
    import polars as pl

    return X.with_columns(
        _polars_column(pl, name, cells, pl.Float64 if column.is_numeric else X.schema[name])
        for name, (column, cells) in zip(X.columns, columns, strict=True)
        if column.kind != "ignored"
    )


def _polars_column(pl: ModuleType, name: str, cells: _Cells, dtype: Any) -> SupportsArray:
    series = pl.Series(name, cells, strict=False)
    if isinstance(dtype, pl.Enum):
        dtype = pl.Enum(list(dict.fromkeys([*dtype.categories, *series.cast(pl.String)])))
    # A column that was all gaps has no type of its own to keep.
    hollow = dtype == pl.Null or (dtype.is_float() and series.dtype == pl.String)
    return series if hollow else series.cast(dtype)


def _pandas_column(pd: ModuleType, cells: _Cells, dtype: Any, index: object) -> SupportsArray:
    if not isinstance(dtype, pd.CategoricalDtype):
        hollow = dtype is not float and dtype.kind == "f" and any(isinstance(c, str) for c in cells)
        return pd.Series(cells, index, object if hollow else dtype)
    # A fill may be a level that the training table had and this one's type lacks.
    known = {canonical_name(as_level(level)): level for level in dtype.categories}
    new = list(dict.fromkeys(cell for cell in cells if canonical_name(cell) not in known))
    if new:
        dtype = pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered)
    return pd.Series([known.get(canonical_name(cell), cell) for cell in cells], index, dtype)


def _columns(X: TableLike, filled: np.ndarray, schema: Schema) -> list[_Cells]:
    """An observed cell stays as it is, even if it is a level that the fit never saw."""
    columns: list[_Cells] = []
    for column, raw, values in zip(schema, raw_columns(X), filled.T, strict=True):
        if column.is_numeric:
            columns.append(values)
        elif column.kind == "ignored":
            columns.append(raw.read())
        else:
            pairs = zip(raw.cells, column.decode(values), strict=True)
            columns.append([fill if cell is None else cell for cell, fill in pairs])
    return columns
