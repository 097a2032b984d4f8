"""Turn the chosen columns of a file into numbers and codes, a batch at a time."""

import re
import shlex
import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import polars as pl

from vbmix.core.columns.column import NOT_TICKED, Column, canonical_name, codes_by_name, warn_unseen
from vbmix.core.columns.dataframes import Level, as_level
from vbmix.core.columns.doubts import refusal_codes
from vbmix.core.columns.infer import MOST_LEVELS, is_identifier, sort_levels
from vbmix.core.columns.text import MISSING_MARKS
from vbmix.io.columns.parse_numbers import (
    BEYOND_LIMIT,
    BRACKETED,
    SHEET_ERROR,
    are_numbers,
    blanked,
    looks_numeric,
    parse,
    sample_of,
    shown_mark,
    signs_in,
)
from vbmix.io.columns.roles import likely_gap_codes
from vbmix.io.formats.batch import Batch

_CODES = (
    "what looks like a code for a missing cell or a refusal is read as a value. If it is one, use "
    "--missing={codes}"
)
# These mark a missing number, but can well be the name of a level.
_NAMES_TOO = ("none", "-")


class Measurements:
    """Reads the columns `names`. Only they have a say in the decimal mark."""

    def __init__(self, names: Sequence[str], notes: list[str]) -> None:
        self.names, self.notes = names, notes
        self._marks: dict[str, str] = {}
        self._remarks: dict[str, dict[str, None]] = {}  # each with the columns that it is about
        self._gap_codes: dict[str, None] = {}
        self._matched: set[str] = set()

    def settle_marks(self, cells: Batch) -> None:
        """Give each column of text a decimal mark: as told, as it shows, or as the others show."""
        open_names = [n for n in self.names if n not in self._marks]
        doubtful = {}
        for name in (name for name in open_names if cells.frame[name].dtype == pl.String):
            text, typed = cells.frame[name], cells.typed_in(name)
            text = text if typed is None else blanked(text, typed)
            mark = cells.dialect.decimal or shown_mark(sample_of(text))
            if not mark and len(rows := text.str.contains("[.,]").arg_true()):
                marked = text.gather(rows).str.strip_chars()
                mark = shown_mark(marked)
                if not mark and len(rows := rows.filter(are_numbers(marked))):
                    doubtful[name] = text, rows[0]
            if mark:
                self._marks[name] = mark
        shown = set(self._marks.values())
        for name, (text, row) in doubtful.items():
            self._marks[name], is_guess = _weigh_marks(cells, text, row, shown)
            if is_guess:
                mark = "point" if "." in text[row] else "comma"
                role = "decimals" if self._marks[name] in text[row] else "thousands"
                why = ", as the other columns suggest" * bool(shown)
                self._remark(
                    name, f"a {mark} is taken to separate {role}{why}; --decimal overrides this."
                )

    def read(self, cells: Batch, name: str) -> tuple[np.ndarray, pl.Series]:
        """(rows,) the values of a column, and the column spelled plainly."""
        column = cells.frame[name]
        if column.dtype == pl.String:
            column, floats = self._parse(cells, name)
        elif column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
            column = column.cast(pl.Int8) if column.dtype == pl.Boolean else column
            floats = column.cast(pl.Float64)
        else:
            raise ValueError(
                f"Column {name!r} holds {column.dtype}, not numbers. Leave it out with --ignore."
            )
        if cells.dialect.missing:
            gaps = self.marked(cells, cells.frame[name], floats)
            column, floats = blanked(column, gaps), blanked(floats, gaps)
        values = (floats.fill_null(np.nan) if floats.has_nulls() else floats).to_numpy()
        if (infinite := np.isinf(values)).any():
            row = int(infinite.argmax())
            raise ValueError(
                f"{_place(cells, name, row)} is infinite. Blank or mend it, or read it as a gap "
                f"with --missing={str(cells.frame[name][row]).strip()}"
            )
        codes = likely_gap_codes(values)
        # These are for their column alone, since 8 may be a true value in another.
        refusals = [f"{name}={code}" for code in refusal_codes(values) if str(code) not in codes]
        if codes := codes + refusals:
            self._gap_codes |= dict.fromkeys([*cells.dialect.missing, *codes])
            self._remark(name, _CODES)
        return values, column

    def marked(self, cells: Batch, column: pl.Series, floats: pl.Series) -> pl.Series:
        """Which cells --missing names, as text or as a number: -999 also stands for -999.0."""
        text = column.str.strip_chars() if column.dtype == pl.String else None
        gaps, dialect = pl.repeat(False, len(column), eager=True), cells.dialect
        for given, code in zip(dialect.missing, dialect.missing_in(column.name), strict=True):
            number = pl.Series([code.replace(",", ".")]).cast(pl.Float64, strict=False)
            found = floats.is_in(number.drop_nulls().implode()).fill_null(False)
            if (found := found if text is None else found | text.eq_missing(code)).any():
                self._matched.add(given)
                gaps |= found
        return gaps

    def conclude(self, marks: Iterable[str]) -> None:
        """Add the notes, one for all the columns that it is true of."""
        if idle := [mark for mark in marks if mark not in self._matched]:
            self.notes.append(f"--missing {_some(idle)} matches no cell of the columns in use.")
        commas = [name for name, mark in self._marks.items() if mark == ","]
        if 0 < len(commas) < len(self._marks):
            self.notes.append(
                f"In {_some(commas)}, a comma is taken to separate decimals, though other columns "
                "use a point. If the cells are lists, name them in --ignore or --categories."
            )
        codes = shlex.quote(",".join(map(_as_listed, self._gap_codes)))
        for remark, names in self._remarks.items():
            self.notes.append(f"In {_some(names)}, {remark.format(codes=codes)}")

    def _parse(self, cells: Batch, name: str) -> tuple[pl.Series, pl.Series]:
        mark, codes = self._marks.get(name, "."), cells.dialect.missing_in(name)
        parsed = parse(cells.frame[name], mark, codes, cells.typed_in(name))
        if len(parsed.unparsed):
            raise ValueError(_explain_unparsed(cells, name, int(parsed.unparsed[0]), mark))
        if len(unusual := parsed.unusual):
            self._remark_on(name, unusual.filter(~unusual.is_in(codes)))
        return parsed.plain, parsed.values

    def _remark_on(self, name: str, unusual: pl.Series) -> None:
        if len(signs := signs_in(unusual)) > 1:
            raise ValueError(
                f"Column {name!r} mixes the currencies {' '.join(signs)}. Convert them to one, or "
                "leave the column out with --ignore."
            )
        if signs:
            self._remark(name, f"the numbers are read without their {signs[0]} sign.")
        if unusual.str.contains(BRACKETED).any():
            self._remark(name, "a number in brackets is read as negative.")
        if unusual.str.contains(SHEET_ERROR).any():
            self._remark(name, "cells with an error such as #DIV/0! count as missing.")

    def _remark(self, name: str, remark: str) -> None:
        self._remarks.setdefault(remark, {})[name] = None


def _as_listed(code: str) -> str:
    return '"' + code.replace('"', '""') + '"' if "," in code else code


def _some(names: Collection[str]) -> str:
    return ", ".join(map(repr, list(names)[:5])) + ", ..." * (len(names) > 5)


def _weigh_marks(cells: Batch, text: pl.Series, row: int, shown: set[str]) -> tuple[str, bool]:
    """The mark of a column whose cells, such as 1.234, fit both; and whether it is a guess."""
    delimiter, has_point = cells.dialect.delimiter, "." in text[row]
    # Whoever writes three decimals writes 987.000, so a bare 987 speaks for thousands.
    bare = text.str.contains(r"^\s*-?[1-9][0-9]{0,2}\s*$").any()
    if has_point and delimiter == ",":
        if shown != {","}:
            return ".", bare and not shown
    elif len(shown) == 1:
        return next(iter(shown)), True
    elif has_point and not shown and delimiter != ";" and not bare:
        return ".", True
    raise ValueError(
        f"{_place(cells, text.name, row)} is ambiguous: the mark may separate decimals or "
        "thousands. Say which marks decimals with --decimal . or --decimal ,"
    )


def _explain_unparsed(cells: Batch, name: str, row: int, mark: str) -> str:
    cell, place = cells.frame[name][row].strip(), _place(cells, name, row)
    ways = "leave the column out with --ignore, or name it in --categories."
    if re.match(BEYOND_LIMIT, cell):
        return f"{place} is beyond a detection limit. Put a number in its place, {ways}"
    if looks_numeric(cell):
        fault = "has a per cent sign that other cells lack"
        fault = fault if cell.endswith("%") else f"does not fit the decimal mark {mark!r}"
        return f"{place} {fault}. Write the column in one way, {ways}"
    edge = ""
    if name.startswith("column_"):  # below a header, the flag would skip that too
        edge = f" If the table starts in this row, add --skip-rows {cells.lines[row] - 1}."
    if row >= max(len(cells) - 10, len(cells) / 2):
        edge += " If the table ends above it, set --skip-footer."
    return f"{place} is not a number. Mend it, name it in --missing if it is a gap, {ways}{edge}"


def _place(cells: Batch, name: str, row: int) -> str:
    return f"{cells.frame[name][row]!r} in row {cells.lines[row]}, column {name!r},"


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
        if not self.is_open and NOT_TICKED in self.levels:
            cells = cells.cast(pl.String).fill_null(NOT_TICKED)
        distinct = cells.drop_nulls().unique(maintain_order=True)
        code = {canonical_name(level): position for position, level in enumerate(self.levels)}
        code = code if self.is_open else codes_by_name(self.levels)
        found: list[int | None] = []
        for level in map(as_level, distinct):
            if self.is_open and canonical_name(level) not in code:
                code[canonical_name(level)] = len(self.levels)
                self.levels.append(level)
            found.append(code.get(canonical_name(level)))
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
            position = {canonical_name(level): code for code, level in enumerate(levels)}
            renumbered = np.array(
                [*(position[canonical_name(level)] for level in self.levels), np.nan]
            )
            codes[:] = renumbered[np.nan_to_num(codes, nan=-1).astype(int)]
        return Column("category", levels=levels, name=self.name)
