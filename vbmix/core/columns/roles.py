"""The one verdict on a column of text: measurements, or else levels, dates, ids or codes."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from vbmix.core.columns.doubts import Reason, judge_whole, names_a_code
from vbmix.core.columns.parse_numbers import are_numbers, observed, sample_of, signs_in
from vbmix.core.columns.text import (
    BEYOND_LIMIT,
    BOUND,
    BRACKETED,
    PACKAGE_MARKS,
    SPACES,
    lacks_limit,
)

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
_MOST_GRADES, _FLOAT_DIGITS = 10, 15


def judge_text(
    column: pl.Series, name: str, codes: Sequence[str] = (), *, is_index: bool = False
) -> Reason | None:
    """Why a column of text is no measurement, or None if it is one or is blank."""
    sample = sample_of(column, codes)
    # Without numbers, these are stars of significance, the endings of files, or an option to tick.
    marks = PACKAGE_MARKS + ["none"] * name.lower().endswith("none")
    if not len(sample):
        return Reason("text", "text") if column.str.to_lowercase().is_in(marks).any() else None
    floats = sample.cast(pl.Float64, strict=False).to_numpy()
    plain = bool(np.isfinite(floats).all())
    if plain and np.any(floats % 1):
        return None
    if len(sample) < column.count():  # few postcodes start with a zero, so the sample may lack one
        zeros = column.filter(column.str.starts_with("0") & (column != "0"))
        sample = pl.concat([sample, observed(zeros.head(1), codes).drop_nulls()])
    numeric = are_numbers(sample)
    numbers, words = sample.filter(numeric), sample.filter(~numeric)
    distinct = numbers.unique().to_list()
    digits = all(map(str.isdigit, distinct))
    # "3+" after 0, 1 and 2 is a level. Any other word among numbers is a bound, or a fault.
    graded = digits and len(distinct) <= _MOST_GRADES
    wordy = words.n_unique() >= len(distinct) or len(words) > len(numbers)
    if len(words) and (graded or wordy or names_a_code(name)):
        mostly = words.str.contains(BEYOND_LIMIT).sum() > len(numbers)
        censored = len(numbers) and words.str.contains(BOUND).all() and (mostly or not graded)
        return None if censored and not names_a_code(name) else _judge_words(words, len(numbers))
    if numbers.str.contains(BRACKETED).all():
        return Reason(f"numbers in brackets, such as {numbers[0]!r}", "text")  # standard errors
    if len(currencies := [sign for sign in signs_in(numbers) if sign != "%"]) > 1:
        return Reason(f"mixed currencies: {' '.join(currencies)}")
    # A float drops a leading zero, and any digit after the fifteenth.
    padded = any(cell[0] == "0" and len(cell) > 1 for cell in distinct)
    if digits and (padded or min(map(len, distinct)) > _FLOAT_DIGITS):
        return Reason("codes", "codes")
    if not plain:
        spaced = names_a_code(name) and numbers.str.contains(rf"^\+?[0-9{SPACES}]+$").all()
        return Reason("codes", "codes") if spaced else None
    cells = observed(column, codes)
    values = cells.cast(pl.Float64, strict=False)
    return (
        judge_whole(name, values.to_numpy(), is_index) if values.count() == cells.count() else None
    )


def _judge_words(text: pl.Series, n_numbers: int) -> Reason:
    """What a column holds, from the cells that are no numbers and a count of those that are."""
    nearly_all = 0.9 * (len(text) + n_numbers)
    for words, pattern in (("dates", _DATE), ("times", _TIME)):
        if text.str.contains(pattern).sum() >= nearly_all:
            return Reason(words)
    limits = text.filter(text.str.contains(BEYOND_LIMIT))
    # Without a number among them, "<5" and ">5" are the levels of a category.
    measured = n_numbers > 0 or limits.str.starts_with("<").all()
    if measured and len(text) > n_numbers and len(limits) + n_numbers >= nearly_all:
        bare = next(filter(lacks_limit, limits), None)
        example = f"{bare}, whose limit must be given" if bare else limits[0]
        return Reason(f"mostly beyond a detection limit, such as {example}")
    example = f"such as {text[0][:40]!r}"
    if n_numbers:
        return Reason(f"numbers mixed with text, {example}", "text")
    # Nobody takes 1.20.00 for text until they are shown it.
    return Reason("text" if any(map(str.isalpha, text[0])) else f"text, {example}", "text")
