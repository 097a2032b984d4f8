"""Read a user's table: find the measurements, and keep everything else for the output."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from vbmix.core.schema import Schema
from vbmix.io.batches import noting, read_batches
from vbmix.io.cells import batch_rows, joined, without_blanks
from vbmix.io.dialect import Dialect
from vbmix.io.selection import Categories, Selection, describe
from vbmix.io.sources import open_source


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
    max_columns: int | None = None,
) -> Table:
    """Read delimited text, a workbook, Parquet or .npy.

    Args:
        path: the file, which may be compressed; or "-" for standard input.
        columns: the measurements, in this order. By default, every numeric column that is not a
            date, a row number or a code.
        ignore: columns that are not measurements, whatever they hold.
        categories: names of columns to take in as categories; "all" for every column of text
            whose levels rows share; or a fit's schema, to code `columns` as that fit does.
        dialect: settings for a file that is ambiguous.
        max_columns: without `columns`, refuse a file with more columns of numbers than this,
            before its rows are read.
    """
    limit = None if columns else max_columns
    with open_source(Path(path)) as source, noting() as notes:
        cells = joined(read_batches(source, dialect or Dialect(), notes, limit, ignore))
        cells = without_blanks(cells, notes)
        chosen = Selection(cells, columns, ignore, categories, notes)
        values, frame = chosen.values(cells)
        levels = chosen.conclude(values)
    step = batch_rows(values.shape[1])
    chunks = [values[start : start + step] for start in range(0, len(values), step)]
    if (hollow := cells.lines[np.isnan(values).all(axis=1)]).size:
        notes.append(
            f"Rows with no measurement at all: {hollow.size}, the first in row {hollow[0]}."
        )
    if source.format in ("text", "workbook"):
        frame = frame.with_columns(frame[name].fill_null("") for name in chosen.set_aside)
    schema = describe(chosen.columns, levels, chunks)
    return Table(
        frame, chosen.columns, values, chosen.set_aside, tuple(notes), schema, chosen.candidates
    )
