"""How one cell of a frame or a file spells a number, a gap or a level."""

import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

Level = str | bool | int | float
Limits = tuple[Any, Any]  # below and above: a number or one for each row, with NaN for none
NO_LIMITS = (np.nan, np.nan)

# How a missing cell is written, in lower case.
_LEVEL_GAPS = {"", "na", "n/a", "n.a.", "nan", "?", "#n/a", "#nv", "<na>", "null", "\\n"}
_LEVEL_GAPS |= {"–", "—", "--", "."}
# These mark a missing number, in Stata, SAS, Minitab, R and MATLAB, but are levels in a category.
PACKAGE_MARKS = [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_."]
PACKAGE_MARKS += ["*", "na_real_", "na_integer_", "<missing>", "<undefined>"]
GAPS = [*_LEVEL_GAPS, "none", "-", *PACKAGE_MARKS]
# What a spreadsheet shows for a failed formula, in any language: #DIV/0!, #¡VALOR!, #N/D.
SHEET_ERROR = r"^(#[¡¿]?[^\Wa-z]+(/0)?[!?]|#\w/\w|#GETTING_DATA|Err:\d{3})$"
# How a laboratory reports a value beyond what it can measure, when it gives the limit elsewhere.
_UNDER = (
    r"n\.?d\.?|b\.?d\.?l\.?|b?l?lo[dq]|blq|trace|not detected|non-?detect(ed)?|undetect(ed|able)"
)
UNDER_LIMIT = rf"(?i)^([<≤]=?\s*[a-z]{{2,4}}|{_UNDER})$"
OVER_LIMIT = r"(?i)^([>≥]=?\s*[a-z]{2,4}|tntc|uloq)$"
# With their numbers: <0.5, ND<10, ≥90, 90+, [0.56:1.28] and (0, 5]. Each group is an end.
_END = r"[-+−]?[$€£¥₹₩₽]?\s?[.,]?[0-9][0-9.,'’\s]*?(?:e[-+]?[0-9]+)?\s?[$€£¥₹₩₽%]?"
AT_MOST = rf"(?i)^(?:n\.?d\.?|bdl)?\s*(?:<=?|=<|[≤≦⩽＜])\s*({_END})$"
AT_LEAST = rf"(?i)^(?:(?:>=?|=>|[≥≧⩾＞])\s*({_END})|({_END})\s*\+)$"
BETWEEN = {  # by decimal mark
    mark: rf"(?i)^[\[(\]]\s*({_END}|-inf)\s*(?:[:;]|{comma})\s*({_END}|\+?inf)\s*[\])\[]$"
    for mark, comma in ((".", ","), (",", r",\s"))
}
BOUND = "(?i)" + "|".join(p.removeprefix("(?i)") for p in (AT_MOST, AT_LEAST, BETWEEN["."]))
# What is never a name or a grade, as "trace" and "3+" can be.
BEYOND_LIMIT = r"(?i)^\s*([<>≤≥]=?\s*([-+.,]?[0-9][0-9.,e-]*|[a-z]{2,4})|n\.?d\.?|bdl)\s*$"

CURRENCIES = "$€£¥₹₩₽"
SIGNS = rf"^([+-]?)[{CURRENCIES}]\s?|\s?[{CURRENCIES}%]$"
# How accountants write a negative number: (12.50), ($12.50) or $ (12.50).
BRACKETED = rf"^([{CURRENCIES}]?)\s*\(([^-+()]+)\)$"
SPACES = " '’\u00a0\u202f\u2009"


def _number(decimal: str, thousands: str = "") -> str:
    groups = rf"|[1-9][0-9]{{0,2}}([{thousands}{SPACES}][0-9]{{3}})+" * bool(thousands)
    groups += "|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}" * (thousands == ",")  # 12,34,567 in India
    return rf"^[+-]?(([0-9]+{groups})([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?$"


NUMBER_WITH = {".": _number(".", ","), ",": _number(",", ".")}  # by decimal mark
ANY_NUMBER = re.compile("|".join(NUMBER_WITH.values()))
NUMBER, _ANY_SIGN, _ANY_ERROR = map(re.compile, (_number("."), SIGNS, SHEET_ERROR))


class CellError(ValueError):
    """A cell that cannot be read. The caller says where it is, and fills in its own settings.

    Attributes:
        fault: the end of a sentence, with fields for {missing}, {decimal}, {below}, {above} and
            {or_leave_it}.
    """

    def __init__(self, column: str, row: int, fault: str) -> None:
        super().__init__(column, row, fault)
        self.column, self.row, self.fault = column, int(row), fault


def is_missing(cell: str, codes: Collection[str] = ()) -> bool:
    """Whether a cell among numbers marks a gap."""
    cell = cell.strip()
    return cell.lower() in GAPS or cell in codes or bool(_ANY_ERROR.match(cell))


def lacks_limit(cell: str) -> bool:
    """Whether a cell, such as ND, is censored at a limit that it does not state."""
    return any(re.match(pattern, cell.strip()) for pattern in (UNDER_LIMIT, OVER_LIMIT))


def looks_censored(cell: str) -> bool:
    return bool(re.match(BOUND, cell.strip())) or lacks_limit(cell)


def looks_measured(cell: str) -> bool:
    """Whether a cell is a number, or a bound with its number."""
    return looks_numeric(cell) or bool(re.match(BOUND, cell.strip()))


def looks_numeric(cell: str) -> bool:
    cell = cell.strip().replace("−", "-")
    if cell.endswith(")") and len(cell) > 4:  # (1) is as often the number of a column
        cell = re.sub(BRACKETED, r"-\1\2", cell)
    return bool(ANY_NUMBER.match(cell) or ANY_NUMBER.match(_ANY_SIGN.sub(r"\1", cell)))


def level_of(
    cell: Level | None, known: Collection[Level] = (), declared: bool = False
) -> Level | None:
    """A category's cell, trimmed; or None for the mark of a gap. A `known` level stays as it is.

    Where a categorical type has `declared` the levels, only a blank is a gap.
    """
    if not isinstance(cell, str) or (cell in known and cell.strip()):
        return cell
    text = cell.strip()
    is_gap = not declared and (text.lower() in _LEVEL_GAPS or _ANY_ERROR.match(text))
    return None if not text or (is_gap and text not in known) else text


def gap_remark(cells: Iterable[Level | None], levels: Iterable[Level], declared: bool) -> str:
    """Which of a category's cells are taken for marks of a gap; or "" if none is."""
    known = set(levels)
    marks = {str(c).strip() for c in cells if c and level_of(c, known, declared) is None} - {""}
    listed = ", ".join(map(repr, sorted(marks)))
    return listed and f"{listed} is read as missing, not as a level."


def as_level(value: object) -> Level:
    """A value in a type that a saved file can hold."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real | Decimal):
        number: Any = float(str(value)) if isinstance(value, np.float32) else value
        whole = number == number and abs(number) != np.inf and number == int(number)
        return int(number) if whole else float(number)
    return str(value)


def as_marks(given: object) -> tuple[str, ...]:
    """A user's one or several marks for a gap, as text."""
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(str(mark).strip() for mark in several)


def canonical_name(level: Level) -> str:
    """What makes two cells the same level: 2, 2.0 and "2" are, and so are True and "true"."""
    text = re.sub(r"^(-?\d+)\.0+$", r"\1", str(level))
    return text.lower() if text.lower() in ("true", "false") else text
