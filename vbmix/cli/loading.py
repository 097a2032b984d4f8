"""Read the user's file as the flags say, and tell them what was made of it."""

import csv
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from vbmix.cli.models import MAX_COLUMNS
from vbmix.cli.options import Reading
from vbmix.cli.setting import say
from vbmix.core.result import Fit
from vbmix.core.schema import Schema
from vbmix.io.categories import level_cells
from vbmix.io.cells import numbered_names
from vbmix.io.dialect import Dialect
from vbmix.io.selection import Categories
from vbmix.io.streaming import FileChunks, file_chunks
from vbmix.io.tables import Table, read_table

MAX_FILE_BYTES = 2 * 2**30


def load_table(path: Path, reading: Reading, *, label: str | None = None) -> Table:
    """The whole file. `label` is never a measurement."""
    ignore = _names(reading.ignore) + ([label] if label else [])
    table = _read(path, reading, _names(reading.columns), ignore, _categories(reading))
    _tell(table, label, suggest=True)
    return table


def load_for_model(path: Path, reading: Reading, fit: Fit) -> Table:
    """The columns of `fit`, coded as it codes them.

    They are found by name. Other names in --columns, or the measurements of the file if the model
    has no names, stand in for them in order.
    """
    own, columns = list(fit.columns or ()), _names(reading.columns)
    by_name = own != numbered_names(len(own)) or fit.levels
    if set(columns) == set(own) or (by_name and not columns):
        columns = own
    schema = fit.schema if fit.schema and fit.levels else ()
    table = _read(path, reading, columns, _names(reading.ignore), schema)
    _tell(table, None, suggest=False)
    if fit.columns and set(fit.columns) == set(table.columns):
        return _in_order(table, fit.columns)
    if fit.columns:
        say(f"Taking {', '.join(table.columns)} for the model's {', '.join(fit.columns)}.")
    return table


def open_stream(path: Path, reading: Reading) -> FileChunks:
    """The file as chunks."""
    chunks = file_chunks(
        path,
        _names(reading.columns),
        ignore=_names(reading.ignore),
        categories=_categories(reading),
        dialect=_dialect(reading),
        max_columns=MAX_COLUMNS,
    )
    _tell(chunks, None, suggest=True)
    return chunks


def read_labels(table: Table, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Class numbers, -1 where the cell is blank or a mark such as NA, and the classes' names."""
    cells = level_cells(table.frame[name].cast(pl.String)).to_list()
    classes = sorted(set(cells) - {None})
    if not classes:
        raise ValueError(f"Column {name!r} has no labels.")
    number = {label: position for position, label in enumerate(classes)}
    return np.array([number.get(cell, -1) for cell in cells]), tuple(classes)


def _read(
    path: Path, reading: Reading, columns: Sequence[str], ignore: Sequence[str], kinds: Categories
) -> Table:
    if path.is_file() and path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(
            f"{path} is over {MAX_FILE_BYTES // 2**30} GiB, too large to hold in memory. "
            "Use `vbmix fit --stream`, or split the file."
        )
    dialect = _dialect(reading)
    return read_table(
        path, columns, ignore=ignore, categories=kinds, dialect=dialect, max_columns=MAX_COLUMNS
    )


def _in_order(table: Table, names: Sequence[str]) -> Table:
    if table.columns == tuple(names):
        return table
    order = [table.columns.index(name) for name in names]
    schema = Schema(tuple(table.schema[position] for position in order))
    return dataclasses.replace(
        table, columns=tuple(names), values=table.values[:, order], schema=schema
    )


def _categories(reading: Reading) -> Categories:
    return "all" if reading.categories == "all" else _names(reading.categories)


def _names(listed: str | None) -> list[str]:
    """Split a,b,c; a name with a comma in it can be quoted."""
    return (
        [name.strip() for name in next(csv.reader([listed], skipinitialspace=True))]
        if listed
        else []
    )


def _dialect(reading: Reading) -> Dialect:
    flags = {name: getattr(reading, name) for name in Dialect.__dataclass_fields__}
    flags["missing"] = _names(reading.missing)
    return Dialect(**flags)


def _tell(source: Any, label: str | None, *, suggest: bool) -> None:
    for note in source.notes:
        say(note)
    if others := [f"{name} ({why})" for name, why in source.set_aside.items() if name != label]:
        say(f"Set aside: {', '.join(others)}.")
    if suggest and source.candidates:
        say(
            f"Could be categories: {', '.join(source.candidates)}. To take them in, add "
            "--categories all, or name some."
        )
