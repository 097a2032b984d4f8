"""A batch of a file's rows under their names, with nothing interpreted yet."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from vbmix.io.dialect import Dialect

_BATCH_CELLS = 2**19


@dataclass(frozen=True)
class Batch:
    """Part or all of a table.

    Attributes:
        frame: text from a text file or a workbook; otherwise the file's own types.
        lines: where each row stands in the file, for messages.
        dialect: as given, and with the delimiter that was found.
        typed: for a workbook, which cells of `frame` it holds as numbers.
        ragged: by line, the complaint about a row that had too few or too many fields.
        labels: the columns that the file says are no measurements, each with what it is.
        coded: the numbers behind each column of value labels, in a file that is one batch.
    """

    frame: pl.DataFrame
    lines: np.ndarray
    dialect: Dialect
    typed: pl.DataFrame | None = None
    ragged: dict[int, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    coded: dict[str, pl.Series] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | np.ndarray) -> "Batch":
        typed = None if self.typed is None else self.typed[rows]
        return replace(self, frame=self.frame[rows], lines=self.lines[rows], typed=typed)

    def typed_in(self, name: str) -> pl.Series | None:
        return None if self.typed is None else self.typed[name]

    def blank_rows(self) -> np.ndarray:
        """(rows,) whether every cell of text is empty."""
        rows = np.arange(len(self))
        for column in self.frame:
            if not len(rows):
                break
            rows = rows[_is_empty(column if len(rows) == len(self) else column[rows]).to_numpy()]
        blank = np.zeros(len(self), bool)
        blank[rows] = True
        return blank


def typed_batch(frame: pl.DataFrame, start: int, dialect: Dialect) -> Batch:
    """Rows of a file whose columns have types, and so no layout."""
    settings = Dialect(decimal=dialect.decimal, missing=dialect.missing)
    return Batch(frame, start + 1 + np.arange(len(frame)), settings)


def joined(batches: Iterable[Batch]) -> Batch:
    """Batches of one file as one."""
    parts = list(batches)
    masks = [part.typed for part in parts if part.typed is not None]
    return replace(
        parts[0],
        frame=pl.concat([part.frame for part in parts], rechunk=False),
        lines=np.concatenate([part.lines for part in parts]),
        typed=pl.concat(masks) if masks else None,
        ragged={line: complaint for part in parts for line, complaint in part.ragged.items()},
    )


def batch_rows(n_columns: int) -> int:
    """How many rows to read at a time. Each column has a cost, so wide tables get more cells."""
    return max(1, _BATCH_CELLS // min(max(n_columns, 1), 1000))


def numbered_names(n_columns: int) -> list[str]:
    return [f"column_{number}" for number in range(1, n_columns + 1)]


def name_lines(lines: Sequence[int]) -> str:
    """Such as "line 3" or "lines 1, 2, 4", for a note."""
    if len(lines) > 5:
        return f"{len(lines)} lines from {lines[0]} to {lines[-1]}"
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines))}"


def without_blanks(cells: Batch, notes: list[str], known: Sequence[str] = ()) -> Batch:
    """Drop the empty rows and nameless empty columns with which spreadsheets pad a table.

    `known` are the columns that an earlier batch of the same file was found to have.
    """
    if cells.dialect.delimiter is None and cells.typed is None:
        return cells
    names = cells.frame.columns
    nameless = [name for name in names if re.fullmatch(r"column_\d+", name)]
    padding = {name for name in nameless if _is_empty(cells.frame[name]).all()}
    if known:
        if set(names) - set(known) - padding:
            raise ValueError(
                f"A nameless column has values only after line {cells.lines[0]}. Name it."
            )
        padding = set(names) - set(known)
    elif len(nameless) == len(names) > len(padding):
        # Without a header, an empty column between others is a column of missing cells.
        used = [position for position, name in enumerate(names) if name not in padding]
        padding -= set(names[used[0] : used[-1]])
    blank = cells.blank_rows()
    if blank.all() and not known:
        raise ValueError("The table has no rows of data.")
    cells = replace(cells, frame=cells.frame.drop(padding))
    if not blank.any():
        return cells
    filled = cells[np.flatnonzero(~blank)]
    # Where every column has gaps of its own, an empty row is an observation that lacks them all.
    if all(_is_empty(column).any() for column in filled.frame):
        return cells
    notes.append(f"Skipped {blank.sum()} blank rows, the first at line {cells.lines[blank][0]}.")
    return filled


def _is_empty(column: pl.Series) -> pl.Series:
    return (column.str.strip_chars() == "").fill_null(True)
