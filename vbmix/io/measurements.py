"""Turn the chosen columns of a file into floats, a batch at a time."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from vbmix.io.cells import Cells
from vbmix.io.numbers import (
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
from vbmix.io.roles import likely_gap_codes

_CODES = (
    "what looks like a code for a missing cell is read as a value. If it is one, use "
    "--missing={codes}"
)


class Measurements:
    """Reads the columns `names`. Only they have a say in the decimal mark."""

    def __init__(self, names: Sequence[str], notes: list[str]) -> None:
        self.names, self.notes = names, notes
        self._marks: dict[str, str] = {}
        self._remarks: dict[str, dict[str, None]] = {}  # each with the columns that it is about
        self._gap_codes: dict[str, None] = {}

    def settle_marks(self, cells: Cells) -> None:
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

    def read(self, cells: Cells, name: str) -> tuple[np.ndarray, pl.Series]:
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
            gaps = floats.is_in(numeric_codes(cells.dialect.missing))
            column, floats = blanked(column, gaps), blanked(floats, gaps)
        values = (floats.fill_null(np.nan) if floats.has_nulls() else floats).to_numpy()
        if (infinite := np.isinf(values)).any():
            row = int(infinite.argmax())
            raise ValueError(
                f"{_place(cells, name, row)} is infinite. Blank or mend it, or read it as a gap "
                f"with --missing={str(cells.frame[name][row]).strip()}"
            )
        if codes := likely_gap_codes(values):
            self._gap_codes |= dict.fromkeys([*cells.dialect.missing, *codes])
            self._remark(name, _CODES)
        return values, column

    def conclude(self) -> None:
        """Add the notes, one for all the columns that it is true of."""
        commas = [name for name, mark in self._marks.items() if mark == ","]
        if 0 < len(commas) < len(self._marks):
            self.notes.append(
                f"In {_some(commas)}, a comma is taken to separate decimals, though other columns "
                "use a point. If the cells are lists, name them in --ignore or --categories."
            )
        codes = ",".join(self._gap_codes)
        for remark, names in self._remarks.items():
            self.notes.append(f"In {_some(names)}, {remark.format(codes=codes)}")

    def _parse(self, cells: Cells, name: str) -> tuple[pl.Series, pl.Series]:
        mark = self._marks.get(name, ".")
        parsed = parse(cells.frame[name], mark, cells.dialect.missing, cells.typed_in(name))
        if len(parsed.strays):
            raise ValueError(_explain_stray(cells, name, int(parsed.strays[0]), mark))
        if len(unusual := parsed.unusual):
            self._remark_on(name, unusual.filter(~unusual.is_in(cells.dialect.missing)))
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


def _some(names: Collection[str]) -> str:
    return ", ".join(map(repr, list(names)[:5])) + ", ..." * (len(names) > 5)


def numeric_codes(codes: Sequence[str]) -> pl.Series:
    """The codes for a gap that are numbers, so that -999 also stands for -999.0."""
    floats = pl.Series(codes, dtype=pl.String).str.replace(",", ".").cast(pl.Float64, strict=False)
    return floats.drop_nulls().implode()


def _weigh_marks(cells: Cells, text: pl.Series, row: int, shown: set[str]) -> tuple[str, bool]:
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


def _explain_stray(cells: Cells, name: str, row: int, mark: str) -> str:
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


def _place(cells: Cells, name: str, row: int) -> str:
    return f"{cells.frame[name][row]!r} in row {cells.lines[row]}, column {name!r},"
