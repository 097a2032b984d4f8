"""Read a user's table: find the measurements, and keep everything else for the output."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from vbmix.core.schema import Schema
from vbmix.io.cells import Cells, read_batches
from vbmix.io.dialect import Dialect
from vbmix.io.features import Columns
from vbmix.io.selection import Categories, Selection, describe


@dataclass(frozen=True)
class Table:
    """A file's contents.

    Attributes:
        frame: every row and column; measurements are spelled with a decimal point.
        columns: the names of the measurements, categories included.
        values: (rows, measurements) float64, NaN where missing; a category holds codes.
        set_aside: the other columns, each with the reason.
        notes: what was guessed or passed over while reading.
        schema: the description of `columns`.
        candidates: the columns set aside that could be categories.
    """

    frame: pl.DataFrame
    columns: tuple[str, ...]
    values: np.ndarray
    set_aside: dict[str, str]
    notes: tuple[str, ...]
    schema: Schema = field(default_factory=lambda: Schema(()))
    candidates: tuple[str, ...] = ()


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    ignore: Sequence[str] = (),
    categories: Categories = (),
    dialect: Dialect | None = None,
) -> Table:
    """Read CSV, TSV, Parquet, xlsx or .npy.

    Args:
        path: the file.
        columns: the measurements, in this order. By default, every numeric column that is not a
            date or a row number.
        ignore: columns that are not measurements, whatever they hold.
        categories: names of columns to take in as categories; "all" for every column of text
            whose levels rows share; or a fit's schema, to code `columns` as that fit does.
        dialect: settings for a file that is ambiguous.
    """
    notes: list[str] = []
    batches = list(read_batches(Path(path), dialect or Dialect(), notes))
    if not batches:
        raise ValueError(f"{path} has no rows of data.")
    frame = pl.concat(batch.frame for batch in batches)
    cells = Cells(frame, np.concatenate([batch.lines for batch in batches]), batches[0].dialect)
    source = Columns(without_blanks(cells, notes))
    chosen = Selection(source, columns, ignore, categories)
    values, frame = chosen.values(source)
    schema = describe(chosen.columns, chosen.categories(values, notes), [values])
    if (hollow := source.cells.lines[np.isnan(values).all(axis=1)]).size:
        notes.append(
            f"Rows with no measurement at all: {hollow.size}, the first in row {hollow[0]}."
        )
    return Table(
        frame, chosen.columns, values, chosen.set_aside, tuple(notes), schema, chosen.candidates
    )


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
