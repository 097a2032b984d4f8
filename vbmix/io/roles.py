"""Tell measurements from text, dates, row numbers and codes."""

import re

import numpy as np
import polars as pl

from vbmix.io.cells import Cells
from vbmix.io.numbers import BEYOND_LIMIT, BRACKETED, are_numbers, observed, sample_of, signs_in

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"^\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|^\d+:\d{2}|^\d{4}(\. |年|년 )\d{1,2}[.月월]"
    rf"|^(\d{{1,2}}[- ]{_MONTH}[- ]|{_MONTH} \d{{1,2}},? )\d{{2,4}}"
)
_DATE_NAME = re.compile(r"\b(date|datum|timestamp)\b")
_NUMBER = "(no|nr|num|number)"
_IDENTIFIER = re.compile(
    rf"\bid$|^id ?({_NUMBER}|code)$|^(idx|row|rownames|#|unnamed: 0|index level 0|seqn|u?uid)$"
    rf"|^(sample|row|case|record|subject|serial|patient|participant|respondent) ?{_NUMBER}$"
)
_CODE = re.compile(
    r"^(zip ?[59]?|plz|fips|isbn|ean|ssn|iban|sku)$|\b(zip|post|postal|bar) ?code$"
    rf"|^((tele)?phone|account|acct|customer|invoice) ?{_NUMBER}$|^(tele)?phone$"
)
# These can name a measurement too, but then its values repeat.
_INDEX = re.compile(r"^(index|no|nr|patient|subject|participant|respondent|account|acct)$")
_GAP_CODE = re.compile(
    r"-1|-9|-?99+[789]?(\.9+)?|-999\.25|-?[78]{4,}|-?3276[78]|65535|-?(1|9\.9+|9\.969\d*)e\+[23]\d"
)
_DOUBTFUL = re.compile(rf"\b(id|code|key|patient|subject|participant|account)$|^id\b|\w {_NUMBER}$")


def reason_to_set_aside(cells: Cells, name: str) -> str | None:
    """Why a column is not a measurement, or None if it is one."""
    column = cells.frame[name]
    if column.dtype.is_temporal():
        return "dates"
    if column.dtype != pl.String:
        numeric = column.dtype.is_numeric() or column.dtype == pl.Null
        return _judge_whole(column, cells.frame) if numeric else "text"
    sample = sample_of(column, cells.dialect.missing)
    floats = sample.cast(pl.Float64, strict=False).to_numpy()
    plain = bool(np.isfinite(floats).all())
    if plain and np.any(floats % 1):
        return None
    numbers = sample.filter(are_numbers(sample))
    if len(numbers) < len(sample) / 2:
        return _judge_text(sample, len(numbers))
    if numbers.str.contains(BRACKETED).all() and len(numbers):
        return "text"  # such as standard errors
    if len(numbers) < len(sample) and _IDENTIFIER.search(_words(name)):
        return "text"
    if len(currencies := [sign for sign in signs_in(numbers) if sign != "%"]) > 1:
        return f"mixed currencies: {' '.join(currencies)}"
    if plain and (reason := _judge_whole(observed(column, cells.dialect.missing), cells.frame)):
        return reason
    # A float drops a leading zero, and any digit after the fifteenth.
    digits = numbers.filter(numbers.str.contains("^[0-9]+$"))
    lossy = digits.str.contains("^0[0-9]").any() or digits.str.contains(".{16}").mean() == 1
    return "codes" if len(digits) == len(numbers) and lossy else None


def could_be_code(name: str, values: np.ndarray) -> bool:
    """Whether a measurement has the name of a code, or is distinct numbers of one length."""
    values = values[:1000][~np.isnan(values[:1000])]
    if not len(values) or np.any(values % 1 != 0) or values.min() < 0:
        return False
    lengths = {len(f"{end:.0f}") for end in (values.min(), values.max())}
    serial = len(lengths) == 1 and min(lengths) >= 5 and len(np.unique(values)) == len(values) > 3
    return bool(_DOUBTFUL.search(_words(name))) or (serial and bool(np.any(values % 10)))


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


def _words(name: str) -> str:
    """A name in lower case, with spaces between its words however they were joined."""
    return re.sub(r"[_. ]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).strip().lower()


def _judge_text(sample: pl.Series, n_numbers: int) -> str:
    if sample.str.contains(_DATE).sum() > len(sample) / 2:
        return "dates"
    limits = sample.filter(sample.str.contains(BEYOND_LIMIT))
    # Without a number among them, "<5" and ">5" are the levels of a category.
    measured = n_numbers > 0 or limits.str.starts_with("<").all()
    if measured and len(limits) + n_numbers >= 0.9 * len(sample):
        return f"mostly beyond a detection limit, such as {limits[0]}"
    return "text"


def _judge_whole(column: pl.Series, frame: pl.DataFrame) -> str | None:
    """Why a column is no measurement, if it is all whole numbers."""
    values = column.cast(pl.Float64, strict=False).to_numpy()
    values, words = values[~np.isnan(values)], _words(column.name)
    if len(values) < max(column.count(), 1) or np.any(values != np.round(values)):
        return None
    if _DATE_NAME.search(words) or _are_days(values):
        return "dates"
    counting = len(values) > max(2, 0.9 * len(column)) and np.all(values[1:] - 1 == values[:-1])
    nameless = column.name == "column_1" and not all(n.startswith("column_") for n in frame.columns)
    indexing = (nameless or _INDEX.match(words)) and len(np.unique(values)) == len(column)
    if counting or indexing or _IDENTIFIER.search(words):
        return "row numbers"
    too_long = column.dtype.is_integer() and values.min() > 2**53
    return "codes" if too_long or _CODE.search(words) else None


def _are_days(values: np.ndarray) -> bool:
    """Whether whole numbers are dates such as 20240131."""
    if len(values) < 3 or values.min() < 1900_01_01 or values.max() > 2100_12_31:
        return False
    month, day = np.divmod(values % 10_000, 100)
    return bool(np.all((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)))
