"""Read numbers as people write them: decimal commas, thousands separators and marks for missing."""

import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from vbmix.core.columns.text import MISSING_MARKS, number_pattern

CURRENCIES = "$€£¥₹₩₽"
# How a laboratory reports a value beyond what it can measure.
BEYOND_LIMIT = r"(?i)^\s*([<>≤≥]=?\s*([-+.,]?[0-9][0-9.,e-]*|[a-z]{2,4})|n\.?d\.?|bdl)\s*$"
# What a spreadsheet shows for a failed formula, in any language: #DIV/0!, #¡VALOR!, #N/D.
SHEET_ERROR = r"^(#[¡¿]?[^\Wa-z]+(/0)?[!?]|#\w/\w|#GETTING_DATA|Err:\d{3})$"
# How Stata, SAS, Minitab, R and MATLAB write a missing number. In a category these are levels.
PACKAGE_MARKS = [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_."]
PACKAGE_MARKS += ["*", "na_real_", "na_integer_", "<missing>", "<undefined>"]
_GAPS = [*MISSING_MARKS, *PACKAGE_MARKS]
SAMPLE_CELLS = 1000
_THREADED_CELLS = 100_000

_SIGNS = rf"^([+-]?)[{CURRENCIES}]\s?|\s?[{CURRENCIES}%]$"
# How accountants write a negative number: (12.50), ($12.50) or $ (12.50).
BRACKETED = rf"^([{CURRENCIES}]?)\s*\(([^-+()]+)\)$"
_SPACES = " '’\u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str) -> str:
    lakhs = "|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}" * (thousands == ",")  # 12,34,567 in India
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{thousands}{_SPACES}][0-9]{{3}})+{lakhs})"
    return number_pattern(decimal, whole)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER = "|".join(_PATTERNS.values())
_ANY_NUMBER, _ANY_SIGN, _ANY_ERROR = map(re.compile, (_EITHER, _SIGNS, SHEET_ERROR))


def is_missing(cell: str, codes: Sequence[str] = ()) -> bool:
    cell = cell.strip()
    return cell.lower() in _GAPS or cell in codes or bool(_ANY_ERROR.match(cell))


def looks_numeric(cell: str) -> bool:
    cell = cell.strip().replace("−", "-")
    if cell.endswith(")") and len(cell) > 4:  # (1) is as often the number of a column
        cell = re.sub(BRACKETED, r"-\1\2", cell)
    return bool(_ANY_NUMBER.match(cell) or _ANY_NUMBER.match(_ANY_SIGN.sub(r"\1", cell)))


def observed(cells: pl.Series, codes: Sequence[str] = ()) -> pl.Series:
    """Text trimmed, and null where it marks a gap."""
    text = cells.str.strip_chars()
    gaps = text.str.to_lowercase().is_in(_GAPS) | text.is_in([*codes, ""])
    return blanked(text, gaps | text.str.contains(SHEET_ERROR))


def blanked(cells: pl.Series, where: pl.Series) -> pl.Series:
    """The cells with null `where`."""
    null = pl.Series([None], dtype=cells.dtype)
    return cells.zip_with(~where.fill_null(False), null) if where.any() else cells


def sample_of(cells: pl.Series, codes: Sequence[str] = ()) -> pl.Series:
    """Enough observed cells to judge a column of text by, evenly spaced."""
    step = len(cells) // SAMPLE_CELLS + 1
    sample = observed(cells.gather_every(step), codes).drop_nulls()
    if step > 1 and len(sample) < SAMPLE_CELLS / 10:
        sample = observed(cells.drop_nulls(), codes).drop_nulls()
    return sample


def are_numbers(text: pl.Series) -> pl.Series:
    """Which trimmed cells are numbers under either decimal mark."""
    return _unsigned(text).str.contains(_EITHER)


def signs_in(text: pl.Series) -> list[str]:
    """The currency and per cent signs among the cells."""
    return sorted(text.str.extract(f"([{CURRENCIES}%])").drop_nulls().unique())


def shown_mark(cells: pl.Series) -> str | None:
    """The decimal mark under which more cells are numbers. 12 and 1,234 show none."""
    text = _unsigned(cells.str.strip_chars())
    points, commas = (text.str.contains(_PATTERNS[mark]).sum() for mark in ".,")
    return None if points == commas else "." if points > commas else ","


class Parsed(NamedTuple):
    """A column of text, read under one decimal mark."""

    plain: pl.Series  # the same digits with a decimal point and nothing else; null if no number
    values: pl.Series  # as floats
    unparsed: np.ndarray  # the rows that are neither a number nor missing
    unusual: pl.Series  # the distinct cells that are gaps, or numbers with more than digits


def parse(
    cells: pl.Series, mark: str, codes: Sequence[str] = (), typed: pl.Series | None = None
) -> Parsed:
    """Read a column. Cells that a workbook has `typed` as numbers ignore the mark."""
    plain = cells
    if mark == ",":
        pointless = blanked(cells, cells.str.contains(".", literal=True))
        plain = pointless.str.replace(",", ".", literal=True)
        plain = plain if typed is None else cells.zip_with(typed, plain)
    values = _as_floats(plain)
    if values.null_count() == cells.null_count() and not values.is_nan().any():
        return Parsed(plain, values, np.empty(0, int), cells.clear())

    # A cast is many times faster than a pattern, so only the cells that it fails on meet one.
    failed = values.is_nan().fill_null(True)
    spellings = cells.filter(failed).drop_nulls().unique().str.strip_chars()
    if len(spellings) < 20 and all(is_missing(cell, codes) for cell in spellings):
        return Parsed(blanked(plain, failed), values, np.empty(0, int), spellings)
    rows = failed.arg_true()
    text = observed(cells.gather(rows), codes)
    digits = _unsigned(text)
    fits = digits.str.contains(_PATTERNS[mark])
    percent = text.str.contains("%", literal=True) & fits
    if percent.sum() < int(fits.sum()) + int((~failed).sum()):
        fits &= ~percent  # 12% beside 0.12 must not become 12 beside 0.12
    separators = f"[{',' if mark == '.' else '.'}{_SPACES}]"
    digits = blanked(digits, ~fits).str.replace_all(separators, "").str.replace(",", ".")
    return Parsed(
        plain.clone().scatter(rows, digits),
        values.scatter(rows, digits.cast(pl.Float64)),
        rows.filter(~fits).to_numpy(),
        spellings,
    )


def _as_floats(text: pl.Series) -> pl.Series:
    """On every core for a long column. Chunks stay aligned with the text, which spares a copy."""
    cast = partial(pl.Series.cast, dtype=pl.Float64, strict=False)
    if len(text) < _THREADED_CELLS:
        return cast(text)
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        return pl.concat(pool.map(cast, text.get_chunks()), rechunk=False)


def _unsigned(text: pl.Series) -> pl.Series:
    text = text.str.replace("−", "-", literal=True)
    if text.str.ends_with(")").any():
        text = text.str.replace(BRACKETED, "-${1}${2}")
    return text.str.replace(_SIGNS, "${1}")
