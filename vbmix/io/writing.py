"""Write tables that are safe to open in a spreadsheet."""

import io
import json
import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from vbmix.core.columns.column import NOT_TICKED, Column
from vbmix.core.columns.doubts import are_whole
from vbmix.core.columns.intervals import HostCells, Intervals, exact
from vbmix.core.columns.schema import Schema
from vbmix.core.columns.text import canonical_name
from vbmix.io.columns.convert import level_cells
from vbmix.io.tables import Table

_LEAST_VALUES = 10
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^\s*[+-]([0-9][0-9.,]*|[.,][0-9]+)([eE][+-]?[0-9]+)?\s*$|^-+$"
# A spreadsheet that splits on semicolons or tabs does not heed the quotes of a later field.
_INNER_FORMULA = r'([;\t\r\n])([ "]*[=+\-@][^;\t\r\n]*)'


def csv_bytes(frame: pl.DataFrame) -> bytes:
    """UTF-8 CSV in which text that a spreadsheet would run as a formula starts with a quote."""
    names = _defuse(pl.Series(frame.columns))
    columns = [_as_cells(column).alias(str(position)) for position, column in enumerate(frame)]
    buffer = io.BytesIO()
    pl.DataFrame([names.to_list()], orient="row").write_csv(buffer, include_header=False)
    pl.DataFrame(columns).write_csv(buffer, include_header=False)
    return buffer.getvalue()


def with_new_columns(frame: pl.DataFrame, new: Mapping[str, np.ndarray]) -> pl.DataFrame:
    """Append columns. One whose name the table already uses gets `vbmix_` in front."""
    for name, values in new.items():
        while name in frame.columns:
            name = f"vbmix_{name}"
        frame = frame.with_columns(pl.Series(name, values))
    return frame


def with_gaps_filled(
    table: Table, filled: np.ndarray, replaced: np.ndarray | None = None
) -> pl.DataFrame:
    """The table with its gaps, censored cells and any `replaced` ones from `filled`.

    The rest are unchanged. A measurement that the file holds as two ends gets a new column.
    """
    columns, known = [], exact(table.values)
    for position, name in enumerate(table.columns):
        values = filled[:, position]
        original = table.frame.get_column(name, default=pl.Series(name, known[:, position]))
        gaps = pl.Series(np.isnan(known[:, position]) & ~np.isnan(values))
        guesses = pl.Series(name, values).cast(pl.String)
        if are_whole(values):
            guesses = guesses.str.strip_suffix(".0")
            long = np.flatnonzero(np.abs(values) >= 1e15)  # which a cast writes with an exponent
            if len(long):
                guesses.scatter(long, [f"{value:.0f}" for value in values[long]])
        if table.schema and not (column := table.schema[position]).is_numeric:
            if column.kind == "ignored":
                continue
            # A level that the model never saw counts as missing, but is not the user's gap.
            gaps &= level_cells(original, column.levels).is_null()
            levels = [v if isinstance(v, str) else canonical_name(v) for v in column.levels]
            guesses = pl.Series(name, levels).gather(np.nan_to_num(values).astype(int))
            guesses = guesses.replace(NOT_TICKED, None)
        if replaced is not None:
            gaps |= pl.Series(replaced[:, position])
        columns.append(guesses.zip_with(gaps, original.cast(pl.String)))
    return table.frame.with_columns(columns)


def rounded_like(guesses: np.ndarray, values: HostCells, schema: Schema | None) -> np.ndarray:
    """(n, d) `guesses` within each column's bounds, to as many decimals as its `values` have."""
    columns = []
    for position, (guess, known) in enumerate(zip(guesses.T, exact(values).T, strict=True)):
        column = schema[position] if schema else Column()
        digits = 0 if column.kind == "whole" else _decimals(known[~np.isnan(known)][:1000])
        rounded = column.legal(guess if digits is None else guess.round(digits))
        # Rounding must not make a zero in a positive column, nor pile fills up at their limit.
        fine = (rounded == 0) & (guess > 0) & (column.kind == "real") & ~np.any(known <= 0)
        lower = upper = np.full_like(guess, np.nan)
        if isinstance(values, Intervals):
            censored = (cells := values[:, position]).censored
            lower, upper = np.where(censored, [cells.lower, cells.upper], np.nan)
            fine |= censored
            if censored.any() and np.count_nonzero(known == known) < _LEAST_VALUES:
                fine |= np.isnan(known)  # brackets show no decimals to follow
                rounded = np.where(fine, column.legal(guess.round(2)), rounded)
        own = np.clip(guess[fine], *column.bounds)
        short = np.array([float(f"{value:.4g}") for value in own])
        short = np.where(abs(short - own) < abs(rounded[fine] - own), short, rounded[fine])
        rounded[fine] = np.where((short <= lower[fine]) | (short >= upper[fine]), own, short)
        columns.append(np.where(fine, np.fmin(np.fmax(rounded, lower), upper), rounded))
    return np.column_stack(columns)


def _decimals(values: np.ndarray) -> int | None:
    """How many decimals `values` have, if there are enough of them to tell."""
    enough = (digits for digits in range(16) if np.array_equal(values.round(digits), values))
    return next(enough, None) if len(values) >= _LEAST_VALUES else None


def _as_cells(column: pl.Series) -> pl.Series:
    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Date, pl.Datetime, pl.Time):
        return column
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum, pl.Null):
        spell = (lambda cell: json.dumps(cell, default=str)) if column.dtype.is_nested() else str
        cells = [None if cell is None else spell(cell) for cell in column.to_list()]
        column = pl.Series(cells, dtype=pl.String)
    return _defuse(column.cast(pl.String)).replace("", None)


def _defuse(text: pl.Series) -> pl.Series:
    risky = (text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)).fill_null(False)
    text = ("'" + text).zip_with(risky, text)
    if cells := text.filter(text.str.contains(_INNER_FORMULA)).unique().to_list():
        text = text.replace(cells, [re.sub(_INNER_FORMULA, _quoted, cell) for cell in cells])
    return text


def _quoted(part: re.Match[str]) -> str:
    return part[0] if re.match(_NUMBER, part[2]) else f"{part[1]}'{part[2]}"
