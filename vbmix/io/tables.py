"""Read a user's table: find the measurements, and keep everything else for the output."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from vbmix.io.cells import Cells, read_batches
from vbmix.io.dialect import Dialect
from vbmix.io.features import Columns


@dataclass(frozen=True)
class Table:
    """A file's contents.

    Attributes:
        frame: every row and column; measurements are spelled with a decimal point.
        columns: the names of the measurements.
        values: (rows, measurements) float64, NaN where missing.
        set_aside: the other columns, each with the reason.
        notes: what was guessed or passed over while reading.
    """

    frame: pl.DataFrame
    columns: tuple[str, ...]
    values: np.ndarray
    set_aside: dict[str, str]
    notes: tuple[str, ...]


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    ignore: Sequence[str] = (),
    dialect: Dialect | None = None,
) -> Table:
    """Read CSV, TSV, Parquet, xlsx or .npy.

    Args:
        path: the file.
        columns: the measurements, in this order. By default, every numeric column that is not a
            date or a row number.
        ignore: columns that are not measurements, whatever they hold.
        dialect: settings for a file that is ambiguous.
    """
    notes: list[str] = []
    batches = list(read_batches(Path(path), dialect or Dialect(), notes))
    if not batches:
        raise ValueError(f"{path} has no rows of data.")
    frame = pl.concat(batch.frame for batch in batches)
    cells = Cells(frame, np.concatenate([batch.lines for batch in batches]), batches[0].dialect)
    source = Columns(without_blanks(cells, notes))
    chosen, set_aside = choose_columns(source, columns, ignore)
    values, frame = source.numbers(chosen, source.decimal_marks(chosen))
    if (hollow := source.cells.lines[np.isnan(values).all(axis=1)]).size:
        notes.append(
            f"Rows with no measurement at all: {hollow.size}, the first in row {hollow[0]}."
        )
    return Table(frame, chosen, values, set_aside, tuple(notes))


def choose_columns(
    source: Columns, columns: Sequence[str] | None, ignore: Sequence[str]
) -> tuple[tuple[str, ...], dict[str, str]]:
    """The measurements, and the reason for leaving out each other column."""
    source.require([*(columns or ()), *ignore])
    reasons = {
        name: "not chosen" if columns or name in ignore else source.reason_to_set_aside(name)
        for name in source.frame.columns
    }
    wanted = dict.fromkeys(columns or (name for name, reason in reasons.items() if reason is None))
    chosen = tuple(name for name in wanted if name not in ignore)
    set_aside = {name: reason or "" for name, reason in reasons.items() if name not in chosen}
    if not chosen:
        found = ", ".join(f"{name!r} ({reason})" for name, reason in list(set_aside.items())[:20])
        raise ValueError(
            f"No column holds measurements: found {found}. Name some with --columns, or check "
            "--delimiter."
        )
    return chosen, set_aside


def without_blanks(cells: Cells, notes: list[str], known: Sequence[str] = ()) -> Cells:
    """Drop the empty rows and nameless empty columns with which spreadsheets pad a table.

    `known` are the columns that an earlier batch of the same file was found to have.
    """
    if cells.dialect.delimiter is None:
        return cells
    empty = cells.frame.select(pl.all().str.strip_chars() == "").to_numpy()
    nameless = np.array([bool(re.fullmatch(r"column_\d+", name)) for name in cells.frame.columns])
    padding = nameless & empty.all(axis=0)
    if empty.all() and not known:
        raise ValueError("The table has no rows of data.")
    if known:
        padding = ~np.isin(cells.frame.columns, known)
        if not empty[:, padding].all():
            raise ValueError(
                f"A nameless column has values only after line {cells.lines[0]}. Name it."
            )
    elif nameless.all():
        # Without a header, an empty column between others is a column of missing cells.
        used = np.flatnonzero(~padding)
        padding[used[0] : used[-1]] = False
    frame, empty = cells.frame[:, np.flatnonzero(~padding).tolist()], empty[:, ~padding]

    blank = empty.all(axis=1)
    # Where every column has gaps of its own, an empty row is an observation that lacks them all.
    if blank.any() and empty[~blank].any(axis=0).all():
        return Cells(frame, cells.lines, cells.dialect)
    if blank.any():
        notes.append(
            f"Skipped {blank.sum()} blank rows, the first at line {cells.lines[blank][0]}."
        )
    return Cells(frame, cells.lines, cells.dialect).keep(~blank)
