"""Numbers that are no amounts, or may be none: ids, dates and codes for a gap."""

import re
from typing import Literal, NamedTuple

import numpy as np

_NUMBER = "(no|nr|num|number)"
_ID_NAME = re.compile(
    rf"\bid$|^id ?({_NUMBER}|code)$|^(idx|row|rownames|#|unnamed: 0|index level 0|seqn|u?uid)$"
    rf"|^(sample|row|case|record|subject|serial|patient|participant|respondent) ?{_NUMBER}$"
)
_CODE_NAME = re.compile(
    r"^(zip ?[59]?|plz|fips|isbn|ean|ssn|iban|sku)$|\b(zip|post|postal|bar) ?code$"
    rf"|^((tele)?phone|account|acct|customer|invoice) ?{_NUMBER}$|^(tele)?phone$"
)
_DATE_NAME = re.compile(r"\b(date|datum|timestamp)\b")
# These can name a measurement too.
_INDEX_NAME = re.compile(r"^(index|no|nr|patient|subject|participant|respondent|account|acct)$")
_DOUBTFUL_NAME = re.compile(
    rf"\b(id|code|key|patient|subject|participant|account)$|^id\b|\w {_NUMBER}$"
    r"|^((u?subj(ect)?|pat(ient)?|pt|p|person|hh) ?(id|no|nr|num)|subj)$"
)
_EVENT_NAME = re.compile(
    r"\b(date\w*|datum|time\w*|(?<!per )day|dob|born|birth\w*|start|end|at|on)$"
)
_GAP_CODE = re.compile(
    r"-1|-9|-?99+[789]?(\.9+)?|-999\.25|-?[78]{4,}|-?3276[78]|65535|-?(1|9\.9+|9\.969\d*)e\+[23]\d"
)
_REFUSAL = re.compile(r"[789]|-[1-9]|-?(66|77|88|9[5-9]|777|888|99[5-9])")
LEAST_CELLS, _LONGEST_SCALE = 20, 10
_DAY_ZERO = np.datetime64("1899-12-30")  # of spreadsheets


class Reason(NamedTuple):
    """Why a column is not a measurement. A guess quotes a cell, so that the user can check it."""

    words: str
    # Text and codes may yet be categories.
    holds: Literal["text", "codes", "numbers", "other"] = "other"


def names_a_code(name: str) -> bool:
    return any(pattern.search(_words(name)) for pattern in (_ID_NAME, _CODE_NAME))


def shared_id(name: str, n_distinct: int, n_cells: int) -> bool:
    """Whether a column is named like an id, and rows share its values."""
    return bool(_ID_NAME.search(_words(name))) and 1 < n_distinct <= n_cells / 1.5


def judge_whole(name: str, column: np.ndarray, is_index: bool = False) -> Reason | None:
    """Why a column is no measurement, if it is all whole numbers."""
    if not are_whole(column) or not len(values := column[~np.isnan(column)]):
        return None
    if _are_days(values):
        return Reason("dates")
    if len(values) > max(2, 0.9 * len(column)) and np.all(values[1:] - 1 == values[:-1]):
        counting = f"numbers that count up by one from {values[0]:.0f}"
        return Reason("row numbers" if values[0] in (0, 1) else counting, "numbers")
    words, example = _words(name), f"such as {values[0]:.15g}"
    if (is_index or _INDEX_NAME.match(words)) and len(np.unique(values)) == len(column):
        return Reason(f"distinct whole numbers that look like an index, {example}", "numbers")
    for pattern, kind in ((_DATE_NAME, "a date"), (_ID_NAME, "an id"), (_CODE_NAME, "a code")):
        if pattern.search(words):
            return Reason(f"named like {kind}, with cells {example}", "numbers")
    return None


def could_be_code(name: str, column: np.ndarray) -> bool:
    """Whether a measurement has the name of a code, is distinct and alike numbers, or visits."""
    if not are_whole(column) or not len(values := column[~np.isnan(column)]) or values.min() < 0:
        return False
    first, lengths = values[:1000], {len(f"{end:.0f}") for end in _ends(values)}
    serial = len(lengths) == 1 and min(lengths) >= 5 and len(first) > 3 and np.any(first % 10)
    # So many amounts in so short a range would have ties, as birthdays do.
    running = len(values) >= LEAST_CELLS and len(values) ** 2 > 14 * np.ptp(values)
    return bool(
        _DOUBTFUL_NAME.search(_words(name))
        or (serial and len(np.unique(first)) == len(first))
        or (running and len(np.unique(values)) == len(values))
        or _in_runs(first)
    )


def _in_runs(values: np.ndarray) -> bool:
    """Whether each value fills one run of rows, most as long as each other, as a patient's do."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    lengths = np.bincount(np.diff(starts), minlength=3)
    even = len(starts) >= LEAST_CELLS and lengths[2:].max() > len(starts) / 2
    return bool(even and len(np.unique(values[starts])) == len(starts))


def serial_dates(name: str, values: np.ndarray) -> str | None:
    """A remark if these could be a spreadsheet's days: by the name, or in ten years since 2000."""
    first, last = _ends(values)
    named = _EVENT_NAME.search(_words(name)) and 7306 <= first < last < 54789  # 1920 to 2049
    recent = 36526 <= first < last < min(first + 3653, 51136) and np.any(values % 10 > 0)
    if not named and not (recent and are_whole(values)):
        return None
    return (
        f"the numbers could be dates that a spreadsheet saved as serial numbers: {int(first)} is "
        f"{_DAY_ZERO + np.timedelta64(int(first), 'D')}."
    )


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


def refusal_codes(values: np.ndarray) -> list[int]:
    """The codes beside the scale of a questionnaire's item, such as 8 and 9 beside 1 to 5."""
    if not are_whole(values):
        return []
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if counts.sum() < LEAST_CELLS or len(levels) > 2 * _LONGEST_SCALE:
        return []
    count = dict(zip(map(int, levels), counts, strict=True))
    scale = [level for level in count if 0 <= level <= _LONGEST_SCALE]
    scale = [level for place, level in enumerate(scale) if level == scale[0] + place]
    codes = [level for level in count if level not in scale]
    if len(scale) < 2 or scale[0] > 1 or not all(_REFUSAL.fullmatch(str(c)) for c in codes):
        return []
    # A count thins out towards a stray 8, and a scale such as -3 to 3 runs through zero.
    thin = count[scale[-1]] < max(2, counts.sum() / 50) or sum(map(count.__getitem__, codes)) < 2
    signed = -1 in count and (-scale[-1] in count or 0 in count) and scale[-1] < _LONGEST_SCALE
    return [c for c in codes if not (thin and 0 < c < 10) and not (signed and -len(scale) <= c < 0)]


def _words(name: str) -> str:
    """A name in lower case, with spaces between its words however they were joined."""
    return re.sub(r"[_. ]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).strip().lower()


def _ends(values: np.ndarray) -> tuple[float, float]:
    return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)


def are_whole(values: np.ndarray) -> bool:
    """Gaps aside. The first hundred spare most columns a pass."""
    return not any(np.any(part > np.floor(part)) for part in (values[:100], values))


def _are_days(values: np.ndarray) -> bool:
    """Whether whole numbers are dates such as 20240131."""
    if len(values) < 3 or values.min() < 1900_01_01 or values.max() > 2100_12_31:
        return False
    month, day = np.divmod(values % 10_000, 100)
    return bool(np.all((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)))
