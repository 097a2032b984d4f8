"""Read columns of a file as categories, a batch at a time."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import polars as pl

from vbmix.core.inference import MOST_LEVELS, is_identifier, sort_levels
from vbmix.core.raw import MISSING_MARKS, Level, as_level
from vbmix.core.schema import Column, codes_by_spelling, spell, warn_unseen
from vbmix.io.numbers import SHEET_ERROR, blanked

# These mark a missing number, but can well be the name of a level.
_NAMES_TOO = ("none", "-")


def level_cells(column: pl.Series, levels: Sequence[Level] = ()) -> pl.Series:
    """A column with its text trimmed, and null for a mark of a gap that is none of `levels`."""
    if column.dtype.is_float():
        return column.fill_nan(None)
    if column.dtype.is_integer() or column.dtype == pl.Boolean:
        return column
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
        raise ValueError(f"Column {column.name!r} holds {column.dtype}, which has no levels.")
    text = column.cast(pl.String).str.strip_chars()
    marks = [mark for mark in MISSING_MARKS if mark not in _NAMES_TOO]
    known = text.is_in([level for level in levels if isinstance(level, str)] or [""]) & (text != "")
    gaps = text.str.to_lowercase().is_in(marks) | text.str.contains(SHEET_ERROR)
    return blanked(text, gaps & ~known)


def could_be_category(column: pl.Series) -> bool:
    """Whether a column of text has levels that rows share."""
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum, pl.Boolean):
        return False
    cells = level_cells(column).drop_nulls()
    return len(cells) > 0 and not is_identifier(cells.n_unique(), len(cells))


class Coder:
    """Numbers the levels of one column as they appear, or by the levels that a model knows."""

    def __init__(self, name: str, known: Sequence[Level] | None = None) -> None:
        self.name, self.is_open = name, known is None
        self.levels = list(known or ())
        self.marks: set[str] = set()  # text that was read as a gap
        self._declared: list[str] = []

    def codes(self, column: pl.Series) -> np.ndarray:
        """(rows,) the code of each cell; NaN for a gap, or for a level that is not known."""
        if isinstance(column.dtype, pl.Enum):
            self._declared = column.dtype.categories.to_list()
        cells = level_cells(column, () if self.is_open else self.levels)
        if cells.dtype == pl.String:
            self.marks |= set(
                column.cast(pl.String).filter(cells.is_null()).str.strip_chars().unique()
            ) - {None, ""}
        distinct = cells.drop_nulls().unique(maintain_order=True)
        code = {spell(level): position for position, level in enumerate(self.levels)}
        code = code if self.is_open else codes_by_spelling(self.levels)
        found: list[int | None] = []
        for level in map(as_level, distinct):
            if self.is_open and spell(level) not in code:
                code[spell(level)] = len(self.levels)
                self.levels.append(level)
            found.append(code.get(spell(level)))
        if self.is_open and len(self.levels) > MOST_LEVELS:
            raise ValueError(
                f"Column {self.name!r} has over {MOST_LEVELS} levels, too many for a category. "
                "Leave it out with --ignore."
            )
        if not found:
            return np.full(len(cells), np.nan)
        codes = cells.replace_strict(distinct, found, default=None, return_dtype=pl.Float64)
        if len(unseen := cells.filter(codes.is_null() & cells.is_not_null())):
            warn_unseen(repr(self.name), unseen.to_list())
        return codes.to_numpy()

    def lookalikes(self) -> tuple[Level, Level] | None:
        """Two levels that differ as a slip would: in case, Unicode form or a closing full stop."""
        first: dict[str, Level] = {}
        for level in self.levels:
            bare = unicodedata.normalize("NFKC", str(level)).casefold().removesuffix(".")
            other = first.setdefault(bare, level)
            if other != level:
                return other, level
        return None

    def conclude(self, codes: np.ndarray) -> Column:
        """The column's description. Sorts the levels, and renumbers `codes` in place to match."""
        if not self.levels:
            raise ValueError(
                f"Nothing is observed in column {self.name!r}. Leave it out with --ignore."
            )
        levels = tuple(self.levels)
        if self.is_open:
            declared = tuple(level for level in self._declared if level in levels)
            levels = declared if len(declared) == len(levels) else sort_levels(levels)
            position = {spell(level): code for code, level in enumerate(levels)}
            renumbered = np.array([*(position[spell(level)] for level in self.levels), np.nan])
            codes[:] = renumbered[np.nan_to_num(codes, nan=-1).astype(int)]
        return Column("category", levels=levels, name=self.name)
