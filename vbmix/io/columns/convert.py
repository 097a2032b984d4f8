"""Turn the chosen columns of a file into numbers and codes, a batch at a time."""

import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import polars as pl

from vbmix.core.columns.column import Column
from vbmix.core.columns.doubts import likely_gap_codes, refusal_codes
from vbmix.core.columns.infer import MOST_LEVELS, is_identifier
from vbmix.core.columns.parse_numbers import blanked, marked, read_numbers, settle_marks
from vbmix.core.columns.text import (
    NO_LIMITS,
    CellError,
    Level,
    Limits,
    as_level,
    as_marks,
    level_of,
)
from vbmix.io.formats.batch import Batch

_CODES = (
    "what looks like a code for a missing cell or a refusal is read as a value. If it is one, use "
    "--missing={codes}"
)
_CATEGORICAL = (pl.Categorical, pl.Enum)
_FLAGS = {
    "missing": "--missing",
    "decimal": "--decimal . or --decimal ,",
    "below": "--below COLUMN=LIMIT",
    "above": "--above COLUMN=LIMIT",
    "or_leave_it": "leave the column out with --ignore, or name it in --categories.",
}


class Measurements:
    """Reads the columns `names`. Only they have a say in the decimal mark.

    `stored` are a fitted model's columns, with their decimal marks and their marks for a gap.
    """

    def __init__(
        self, names: Sequence[str], notes: list[str], stored: Mapping[str, Column]
    ) -> None:
        self.names, self.notes, self._stored = names, notes, stored
        self._marks: dict[str, str] = {}
        self._remarks: dict[str, dict[str, None]] = {}  # each with the columns that it is about
        self._gap_codes: dict[str, None] = {}
        self._matched: set[str] = set()

    def settle_marks(self, cells: Batch) -> None:
        """Give each column of text a decimal mark: as told, as it shows, or as the others show."""
        texts = {}
        for name in self.names:
            if name not in self._marks and (text := cells.frame[name]).dtype == pl.String:
                texts[name] = text if cells.typed is None else blanked(text, cells.typed[name])
        if cells.dialect.decimal:
            self._marks |= dict.fromkeys(texts, cells.dialect.decimal)
        stored = {name: column.decimal for name, column in self._stored.items()}
        with _placed(cells):
            for name, remark in settle_marks(texts, self._marks, cells.dialect.delimiter, stored):
                self.remark(name, f"{remark}; --decimal overrides this.")

    def read(
        self, cells: Batch, name: str, limits: Limits = NO_LIMITS, is_end: bool = False
    ) -> tuple[np.ndarray, np.ndarray, pl.Series]:
        """(rows,) the lower and upper ends of a column's cells, and the column spelled plainly.

        If it `is_end` of a pair, an infinity is no bound.
        """
        ends = None
        column = cells.coded.get(name, cells.frame[name])
        if column.dtype == pl.String:
            mark, codes = self._marks.get(name, "."), self._codes(cells, name)
            with _placed(cells):
                parsed, remarks = read_numbers(column, mark, codes, cells.typed_in(name), limits)
            column, floats, ends = parsed.plain, parsed.values, parsed.ends
            for remark in remarks:
                self.remark(name, remark)
        elif column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
            column = column.cast(pl.Int8) if column.dtype == pl.Boolean else column
            floats = column.cast(pl.Float64)
        else:
            raise ValueError(
                f"Column {name!r} holds {column.dtype}, not numbers. Leave it out with --ignore."
            )
        spelled = floats.is_null()
        column, floats = self.without_codes(cells, name, floats, column, floats)
        values = (floats.fill_null(np.nan) if floats.has_nulls() else floats).to_numpy()
        values = np.where(np.isinf(values), np.nan, values) if is_end else values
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
            self.remark(name, _CODES)
        lower, upper = np.where(spelled.to_numpy(), ends, values) if ends else (values, values)
        return lower, upper, column

    def read_pair(
        self, cells: Batch, low: str, high: str
    ) -> tuple[np.ndarray, np.ndarray, list[pl.Series]]:
        """The same for a column of lower ends and one of upper ends."""
        lower, _, first = self.read(cells, low, is_end=True)
        _, upper, second = self.read(cells, high, is_end=True)
        for row in np.flatnonzero(lower > upper).tolist():
            raise ValueError(
                f"{_place(cells, low, row)} is above its upper end, {upper[row]:g} in {high!r}."
            )
        return lower, upper, [first, second]

    def without_codes(
        self, cells: Batch, name: str, floats: pl.Series | None, *columns: pl.Series
    ) -> Sequence[pl.Series]:
        """`columns` with null where the column `name` holds one of the user's codes for a gap."""
        for code in () if columns[0].dtype.is_nested() else self._codes(cells, name):
            if (gaps := marked(cells.frame[name], floats, code)).any():
                self._matched |= {code, f"{name.strip()}={code}"}
                columns = tuple(blanked(column, gaps) for column in columns)
        return columns

    def conclude(self, marks: Iterable[str]) -> None:
        """Add the notes, one for all the columns that it is true of."""
        if idle := [mark for mark in marks if mark not in self._matched]:
            self.notes.append(f"--missing {_some(idle)} matches no cell of the columns in use.")
        commas = [name for name, mark in self._marks.items() if mark == ","]
        new = [name for name in commas if self._stored.get(name, Column()).decimal != ","]
        if new and len(commas) < len(self._marks):
            self.notes.append(
                f"In {_some(new)}, a comma is taken to separate decimals, though other columns "
                "use a point. If the cells are lists, name them in --ignore or --categories."
            )
        listed = ('"' + c.replace('"', '""') + '"' if "," in c else c for c in self._gap_codes)
        codes = shlex.quote(",".join(listed))
        for remark, names in self._remarks.items():
            self.notes.append(f"In {_some(names)}, {remark.format(codes=codes)}")

    def remark(self, name: str, remark: str) -> None:
        self._remarks.setdefault(remark, {})[name] = None

    def _codes(self, cells: Batch, name: str) -> list[str]:
        stored = self._stored[name].missing if name in self._stored else ()
        return [*cells.dialect.missing_in(name), *as_marks(stored)]


def _some(names: Collection[str]) -> str:
    return ", ".join(map(repr, list(names)[:5])) + ", ..." * (len(names) > 5)


@contextmanager
def _placed(cells: Batch) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        name, row, fault = error.column, error.row, error.fault.format(**_FLAGS)
        if fault.startswith("is not a number"):
            if name.startswith("column_"):  # below a header, the flag would skip that too
                fault += (
                    f" If the table starts in this row, add --skip-rows {cells.lines[row] - 1}."
                )
            if row >= max(len(cells) - 10, len(cells) / 2):
                fault += " If the table ends above it, set --skip-footer."
        raise ValueError(f"{_place(cells, name, row)} {fault}") from None


def _place(cells: Batch, name: str, row: int) -> str:
    return f"{cells.frame[name][row]!r} in row {cells.lines[row]}, column {name!r},"


def level_cells(column: pl.Series, levels: Sequence[Level] = ()) -> pl.Series:
    """A column with its text trimmed, and null for a mark of a gap that is none of `levels`."""
    declared = column.dtype in _CATEGORICAL
    if (column := _as_cells(column)).dtype != pl.String:
        return column
    distinct, known = column.drop_nulls().unique(), set(levels)
    return column.replace(
        distinct, pl.Series([level_of(c, known, declared) for c in distinct], dtype=pl.String)
    )


def could_be_category(column: pl.Series) -> bool:
    """Whether a column of text has levels that rows share."""
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum, pl.Boolean):
        return False
    cells = level_cells(column).drop_nulls() if column.n_unique() < 10 * MOST_LEVELS else column
    return len(cells) > 0 and not is_identifier(cells.n_unique(), len(cells))


def _as_cells(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
        raise ValueError(f"Column {column.name!r} holds {column.dtype}, which has no levels.")
    if column.dtype.is_float():
        return column.fill_nan(None)
    plain = column.dtype.is_integer() or column.dtype == pl.Boolean
    return column if plain else column.cast(pl.String)


class Coder:
    """Numbers the distinct cells of a category as they appear, until all its levels are known."""

    def __init__(self, known: Sequence[Level] = ()) -> None:
        self.known, self.order, self.declared = known, list[str](), False
        self.places: dict[Level | None, int] = {}

    def add(self, column: pl.Series) -> np.ndarray:
        """(rows,) the place of each cell among the distinct ones."""
        self.declared = column.dtype in _CATEGORICAL
        if isinstance(column.dtype, pl.Enum):
            self.order = column.dtype.categories.to_list()
        distinct = (column := _as_cells(column)).unique(maintain_order=True)
        cells = (cell if cell is None else as_level(cell) for cell in distinct)
        places = [self.places.setdefault(cell, len(self.places)) for cell in cells]
        if not self.known and len(set(map(level_of, self.places)) - {None}) > MOST_LEVELS:
            raise ValueError(
                f"Column {column.name!r} has over {MOST_LEVELS} levels, too many for a category. "
                "Leave it out with --ignore."
            )
        return column.replace_strict(distinct, places, return_dtype=pl.Float64).to_numpy()
