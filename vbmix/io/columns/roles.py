"""Tell measurements from text, dates, row numbers and codes."""

import re
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from vbmix.core.columns.text import CODE_NAME, ID_NAME, NUMBER_WORD, judge, name_words
from vbmix.io.columns.parse_numbers import (
    BEYOND_LIMIT,
    BRACKETED,
    PACKAGE_MARKS,
    are_numbers,
    observed,
    sample_of,
    signs_in,
)
from vbmix.io.formats.batch import Batch

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_MM, _DD, _YYYY = "(0?[1-9]|1[0-2])", r"(0?[1-9]|[12]\d|3[01])", r"[12]\d{3}"
_DAYS = "|".join(
    rf"({_YYYY}|\d\d){s}{_MM}{s}{_DD}|({_DD}{s}{_MM}|{_MM}{s}{_DD}){s}({_YYYY}|\d\d)"
    for s in ("-", "/", r"\.")
)
_DATE = (
    rf"^({_DAYS})\.?($|[^\d.])|^\d{{4}}(\. |年|년 )\d{{1,2}}[.月월]"
    rf"|^(\d{{1,2}}[- ]{_MONTH}[- ]|{_MONTH} \d{{1,2}},? )\d{{2,4}}"
)
_TIME = r"^\d+:[0-5]\d($|\D)"
_DATE_NAME = re.compile(r"\b(date|datum|timestamp)\b")
# These can name a measurement too, but then its values repeat.
_INDEX = re.compile(r"^(index|no|nr|patient|subject|participant|respondent|account|acct)$")
_GAP_CODE = re.compile(
    r"-1|-9|-?99+[789]?(\.9+)?|-999\.25|-?[78]{4,}|-?3276[78]|65535|-?(1|9\.9+|9\.969\d*)e\+[23]\d"
)
_DOUBTFUL = re.compile(
    rf"\b(id|code|key|patient|subject|participant|account)$|^id\b|\w {NUMBER_WORD}$"
)


class Reason(NamedTuple):
    """Why a column is not a measurement. A guess quotes a cell, so that the user can check it."""

    words: str
    # Text and codes may yet be categories.
    holds: Literal["text", "codes", "numbers", "other"] = "other"


_BY_TYPE = {
    pl.Date: Reason("dates"),
    pl.Datetime: Reason("dates"),
    pl.Time: Reason("times"),
    pl.Duration: Reason("durations"),
    pl.Boolean: Reason("true or false", "text"),
    pl.Categorical: Reason("text", "text"),
    pl.Enum: Reason("text", "text"),
}


def reason_to_set_aside(cells: Batch, name: str) -> Reason | None:
    """Why a column is not a measurement, or None if it is one."""
    if name in cells.labels:
        return Reason(cells.labels[name], "numbers")
    column = cells.frame[name]
    if column.dtype.is_numeric() or column.dtype == pl.Null:
        return _judge_whole(column, cells.frame)
    if (dtype := column.dtype.base_type()) != pl.String:
        return _BY_TYPE.get(dtype, Reason(f"{dtype} data"))
    codes = cells.dialect.missing_in(name)
    sample = sample_of(column, codes)
    # Without numbers, these are stars of significance, the endings of files, or an option to tick.
    words = PACKAGE_MARKS + ["none"] * name.lower().endswith("none")
    if not len(sample) and column.str.to_lowercase().is_in(words).any():
        return Reason("text", "text")
    floats = sample.cast(pl.Float64, strict=False).to_numpy()
    plain = bool(np.isfinite(floats).all())
    if plain and np.any(floats % 1):
        return None
    if len(sample) < column.count():  # few postcodes start with a zero, so the sample may lack one
        zeros = column.filter(column.str.starts_with("0") & (column != "0"))
        sample = pl.concat([sample, observed(zeros.head(1), codes).drop_nulls()])
    numeric = are_numbers(sample)
    numbers, others = sample.filter(numeric), sample.filter(~numeric)
    found = judge(numbers.unique().to_list(), others.unique().to_list())
    named = len(others) and ID_NAME.search(name_words(name))
    if found == "text" or len(others) > len(numbers) or named:
        return _judge_text(others, len(numbers))
    if numbers.str.contains(BRACKETED).all() and len(numbers):
        return Reason(f"numbers in brackets, such as {numbers[0]!r}", "text")  # standard errors
    if len(currencies := [sign for sign in signs_in(numbers) if sign != "%"]) > 1:
        return Reason(f"mixed currencies: {' '.join(currencies)}")
    if found == "codes":
        return Reason("codes", "codes")
    return _judge_whole(observed(column, codes), cells.frame) if plain else None


def could_be_code(name: str, values: np.ndarray) -> bool:
    """Whether a measurement has the name of a code, or is distinct numbers of one length."""
    values = values[:1000][~np.isnan(values[:1000])]
    if not len(values) or np.any(values % 1 != 0) or values.min() < 0:
        return False
    lengths = {len(f"{end:.0f}") for end in (values.min(), values.max())}
    serial = len(lengths) == 1 and min(lengths) >= 5 and len(np.unique(values)) == len(values) > 3
    return bool(_DOUBTFUL.search(name_words(name))) or (serial and bool(np.any(values % 10)))


def likely_gap_codes(values: np.ndarray) -> list[str]:
    """Values such as -999 or 9999 that lie well beyond all the others."""
    rest = values
    suspects: list[float] = []
    while ends := [end for end in _ends(rest) if _GAP_CODE.fullmatch(f"{end:.15g}")]:
        rest, suspects = rest[~np.isin(rest, ends)], suspects + ends
    low, high = _ends(rest) if suspects else (0, 0)
    if not low < high:
        return []

    def stands_apart(end: float) -> bool:
        gap, repeats = max(low - end, end - high), int(np.sum(values == end)) > 1
        if end == -1:
            return gap > high - low or (low >= 0 and repeats and high - low > 10)
        return gap > (high - low) / (5 if repeats else 1) or end < 0 <= low

    return [repr(float(end)).removesuffix(".0") for end in suspects if stands_apart(end)]


def _ends(values: np.ndarray) -> tuple[float, float]:
    return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)


def _judge_text(text: pl.Series, n_numbers: int) -> Reason:
    """What a column holds, from the cells that are no numbers and a count of those that are."""
    nearly_all = 0.9 * (len(text) + n_numbers)
    for words, pattern in (("dates", _DATE), ("times", _TIME)):
        if text.str.contains(pattern).sum() >= nearly_all:
            return Reason(words)
    limits = text.filter(text.str.contains(BEYOND_LIMIT))
    # Without a number among them, "<5" and ">5" are the levels of a category.
    measured = n_numbers > 0 or limits.str.starts_with("<").all()
    if measured and len(text) > n_numbers and len(limits) + n_numbers >= nearly_all:
        return Reason(f"mostly beyond a detection limit, such as {limits[0]}")
    example = f"such as {text[0][:40]!r}"
    if n_numbers:
        return Reason(f"numbers mixed with text, {example}", "text")
    # Nobody takes 1.20.00 for text until they are shown it.
    return Reason("text" if any(map(str.isalpha, text[0])) else f"text, {example}", "text")


def _judge_whole(column: pl.Series, frame: pl.DataFrame) -> Reason | None:
    """Why a column is no measurement, if it is all whole numbers."""
    values = column.cast(pl.Float64, strict=False).to_numpy()
    values, words = values[~np.isnan(values)], name_words(column.name)
    if len(values) < max(column.count(), 1) or np.any(values != np.round(values)):
        return None
    if _are_days(values):
        return Reason("dates")
    if len(values) > max(2, 0.9 * len(column)) and np.all(values[1:] - 1 == values[:-1]):
        counting = f"numbers that count up by one from {values[0]:.0f}"
        return Reason("row numbers" if values[0] in (0, 1) else counting, "numbers")
    nameless = column.name == "column_1" and not all(n.startswith("column_") for n in frame.columns)
    indexing = (nameless or _INDEX.match(words)) and len(np.unique(values)) == len(column)
    example = f"such as {values[0]:.15g}"
    if indexing:
        return Reason(f"distinct whole numbers that look like an index, {example}", "numbers")
    for pattern, kind in ((_DATE_NAME, "a date"), (ID_NAME, "an id"), (CODE_NAME, "a code")):
        if pattern.search(words):
            return Reason(f"named like {kind}, with cells {example}", "numbers")
    too_long = column.dtype.is_integer() and values.min() > 2**53
    return Reason("codes", "numbers") if too_long else None


def _are_days(values: np.ndarray) -> bool:
    """Whether whole numbers are dates such as 20240131."""
    if len(values) < 3 or values.min() < 1900_01_01 or values.max() > 2100_12_31:
        return False
    month, day = np.divmod(values % 10_000, 100)
    return bool(np.all((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)))
