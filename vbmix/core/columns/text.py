"""The one rule, for frames and for files, of what text is a number and what is a code."""

import re
from collections.abc import Collection
from typing import Literal

# How files write a missing number, in lower case.
MISSING_MARKS = ["", "na", "n/a", "n.a.", "nan", "?", "#n/a", "#nv", "<na>", "null", "none"]
MISSING_MARKS += ["-", "–", "—", "--", ".", "\\n"]

NUMBER_WORD = "(no|nr|num|number)"
ID_NAME = re.compile(
    rf"\bid$|^id ?({NUMBER_WORD}|code)$|^(idx|row|rownames|#|unnamed: 0|index level 0|seqn|u?uid)$"
    rf"|^(sample|row|case|record|subject|serial|patient|participant|respondent) ?{NUMBER_WORD}$"
)
CODE_NAME = re.compile(
    r"^(zip ?[59]?|plz|fips|isbn|ean|ssn|iban|sku)$|\b(zip|post|postal|bar) ?code$"
    rf"|^((tele)?phone|account|acct|customer|invoice) ?{NUMBER_WORD}$|^(tele)?phone$"
)
_MOST_GRADES, _FLOAT_DIGITS = 10, 15


def number_pattern(decimal: str = ".", whole: str = "[0-9]+") -> str:
    """A number in ASCII digits. A file may have its own decimal mark, and group the `whole`."""
    return rf"^[+-]?({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?$"


NUMBER = re.compile(number_pattern())


def judge(numbers: Collection[str], words: Collection[str]) -> Literal["numbers", "codes", "text"]:
    """What a column holds, from its distinct trimmed cells that spell numbers, and the others."""
    digits = bool(numbers) and all(map(str.isdigit, numbers))
    # "3+" after 0, 1 and 2 is a level. Any other word among numbers is a fault to be named.
    graded = digits and len(numbers) <= _MOST_GRADES
    graded &= any(word.lower() not in MISSING_MARKS for word in words)
    if graded or len(words) >= max(len(numbers), 1):
        return "text"
    # A float drops a leading zero, and any digit after the fifteenth.
    padded = digits and any(cell[0] == "0" and len(cell) > 1 for cell in numbers)
    return "codes" if padded or (digits and min(map(len, numbers)) > _FLOAT_DIGITS) else "numbers"


def judge_cells(cells: Collection[object], name: object) -> Literal["numbers", "codes", "text"]:
    """`judge` for the distinct observed cells of a frame's column, some of which may be text."""
    if not any(isinstance(cell, str) for cell in cells):
        return "numbers"
    spelled = {str(cell).strip() for cell in cells}
    numbers = set(filter(NUMBER.match, spelled))
    # Python writes "nan" for a gap when it turns numbers into text.
    found = judge(numbers, [word for word in spelled - numbers if word.lower() not in ("", "nan")])
    named = any(pattern.search(name_words(str(name))) for pattern in (ID_NAME, CODE_NAME))
    return "codes" if named and numbers and all(map(str.isdigit, numbers)) else found


def name_words(name: str) -> str:
    """A name in lower case, with spaces between its words however they were joined."""
    return re.sub(r"[_. ]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).strip().lower()


def as_number(cell: object) -> float | None:
    """The value of a cell in a column that is known to hold numbers, or None if it has none."""
    if isinstance(cell, str) and "_" in cell:  # to `float`, the band 18_24 is 1824
        return None
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None
