"""Read numbers as people write them: decimal commas, thousands separators and marks for missing."""

import re
from typing import NamedTuple

import polars as pl

from vbmix.core.raw import MISSING_MARKS

_SYMBOLS = r"^([+-]?)[$€£¥]\s?|\s?[$€£¥%]$"
_SPACES = " '’\u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{thousands}{_SPACES}][0-9]{{3}})+)"
    return rf"^[+-]?({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_ANY_NUMBER = re.compile("|".join(_PATTERNS.values()))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING_MARKS


def looks_numeric(cell: str) -> bool:
    return bool(_ANY_NUMBER.match(re.sub(_SYMBOLS, r"\1", cell.strip().replace("−", "-"))))


class Reading(NamedTuple):
    """A column of text, tested against both decimal marks."""

    text: pl.Series  # trimmed, without a currency or per cent sign; null where missing
    fits: dict[str, pl.Series]  # for each mark, the cells that are numbers under it

    @property
    def numeric_share(self) -> float:
        return float((self.fits["."] | self.fits[","]).sum()) / max(self.text.count(), 1)

    def votes(self, mark: str) -> int:
        """How many cells are numbers under this mark and not under the other."""
        return int((self.fits[mark] & ~self.fits[_other(mark)]).sum())

    def first_ambiguous(self) -> int | None:
        """The first cell, such as 1,234, whose value depends on the mark."""
        rows = (self.fits["."] & self.fits[","] & self.text.str.contains("[.,]")).arg_true()
        return rows[0] if len(rows) else None

    def first_stray(self, mark: str) -> int | None:
        """The first cell that is neither missing nor a number."""
        rows = (~self.fits[mark]).arg_true()
        return rows[0] if len(rows) else None

    def plain(self, mark: str) -> pl.Series:
        """The same digits with a decimal point and no separators."""
        return self.text.str.replace_all(f"[{_other(mark)}{_SPACES}]", "").str.replace(",", ".")


def read_numbers(cells: pl.Series) -> Reading:
    """Test a column of text."""
    text = cells.str.strip_chars().str.replace("−", "-", literal=True)
    text = text.set(text.str.to_lowercase().is_in(MISSING_MARKS).fill_null(False), None)
    # 12% beside 0.12 must not become 12 beside 0.12, so a sign on only some cells is left on.
    percent = text.str.ends_with("%")
    if percent.all() or not percent.any():
        text = text.str.replace(_SYMBOLS, "${1}")
    return Reading(text, {mark: text.str.contains(pattern) for mark, pattern in _PATTERNS.items()})


def _other(mark: str) -> str:
    return "," if mark == "." else "."
