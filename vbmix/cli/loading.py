"""Read the user's file as the flags say, and tell them what was made of it."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl

from vbmix.cli import interrupts, limits
from vbmix.cli.options import Fitting, Reading, names_in
from vbmix.cli.setting import say
from vbmix.core.columns.intervals import Intervals
from vbmix.core.columns.schema import Schema
from vbmix.core.result import Fit
from vbmix.io.columns.censoring import ROLES
from vbmix.io.columns.convert import level_cells
from vbmix.io.formats.batch import numbered_names
from vbmix.io.tables import FileChunks, Table, TooWideError, file_chunks, read_table
from vbmix.student.result import StudentFit

T = TypeVar("T")
MAX_FILE_BYTES = 2 * 2**30


def load_table(
    path: Path, reading: Reading, fitting: Fitting | None = None, *, label: str | None = None
) -> Table:
    """The whole file, if it suits the model. `label` is never a measurement."""
    fitting = fitting or Fitting()
    ignore = names_in(reading.ignore) + ([label] if label else [])
    with _refusing_early(reading, fitting) as most:
        table = _read(read_table, path, reading, most, ignore=ignore)
    _tell(table, label, suggest=True)
    _check_size(fitting, len(table.values), table.schema)
    if fitting.model != "student":
        _refuse_intervals(table, f"--model {fitting.model}")
    return table


def load_for_model(path: Path, reading: Reading, fit: Fit) -> Table:
    """The columns of `fit`, coded as it codes them.

    They are found by name. Other names in --columns, or the measurements of the file if the model
    has no names, stand in for them in order.
    """
    own, columns = list(fit.columns or ()), names_in(reading.columns)
    by_name = own != numbered_names(len(own)) or fit.levels
    if set(columns) == set(own) or (by_name and not columns):
        columns = own
    schema = fit.schema if fit.schema and fit.schema.needs_encoding else ()
    changes = {"columns": columns, "categories": schema, "keep_blank": True}
    table = _read(read_table, path, reading, limits.MAX_COLUMNS, **changes)
    _tell(table, None, suggest=False)
    if not isinstance(fit, StudentFit):
        _refuse_intervals(table, "This kind of model")
    if fit.columns and set(fit.columns) == set(table.columns):
        return _in_order(table, fit.columns)
    if fit.columns:
        say(f"Taking {', '.join(table.columns)} for the model's {', '.join(fit.columns)}.")
    return table


def open_stream(path: Path, reading: Reading, fitting: Fitting) -> FileChunks:
    """The file as chunks, if it suits the model."""
    with _refusing_early(reading, fitting) as most:
        chunks = _read(file_chunks, path, reading, most)
    _tell(chunks, None, suggest=True)
    _check_size(fitting, chunks.n_rows, chunks.schema)
    if fitting.model != "student":
        _refuse_intervals(chunks, f"--model {fitting.model}")
    return chunks


@contextmanager
def _refusing_early(reading: Reading, fitting: Fitting) -> Iterator[int]:
    """The width at which to give up after the first lines, which cannot tell codes from numbers."""
    try:
        room = 2 * limits.most_columns(fitting) + len(names_in(reading.categories))
        yield min(room, limits.MAX_COLUMNS)
    except TooWideError as error:
        limits.check_width(fitting, error.n_columns)
        raise


def _check_size(fitting: Fitting, n_rows: int, schema: Schema) -> None:
    limits.check_width(fitting, sum(column.is_numeric for column in schema))
    limits.check_length(fitting, n_rows)


def _refuse_intervals(source: Table | FileChunks, model: str) -> None:
    for cells in [source.values] if isinstance(source, Table) else source:
        if isinstance(cells, Intervals):
            name = source.columns[int(cells.censored.any(axis=0).argmax())]
            raise ValueError(
                f"{model} takes no censored cells, but column {name!r} has some. Use a Student "
                "mixture, or fill them first with `vbmix impute`."
            )


def read_labels(table: Table, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Class numbers, -1 where the cell is blank or a mark such as NA, and the classes' names."""
    cells = level_cells(table.frame[name].cast(pl.String)).to_list()
    classes = sorted(set(cells) - {None})
    if not classes:
        raise ValueError(f"Column {name!r} has no labels.")
    number = {label: position for position, label in enumerate(classes)}
    return np.array([number.get(cell, -1) for cell in cells]), tuple(classes)


def _read(
    reader: Callable[..., T], path: Path, reading: Reading, most: int, **changes: object
) -> T:
    """`read_table` or `file_chunks`, with the flags."""
    if reader is read_table and path.is_file() and path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(
            f"{path} is over {MAX_FILE_BYTES // 2**30} GiB, too large to hold in memory. "
            "Use `vbmix fit --stream`, or split the file."
        )
    interrupts.reclaim()
    flags = {name: names_in(getattr(reading, name)) for name in ("columns", "ignore", "categories")}
    given = {"categories": "all"} if reading.categories == "all" else {}
    settings = {"keep_blank": False, **flags, **given, **changes}
    return reader(path, dialect=reading.dialect(), max_columns=most, **settings)


def _in_order(table: Table, names: Sequence[str]) -> Table:
    if table.columns == tuple(names):
        return table
    order = [table.columns.index(name) for name in names]
    schema = Schema(tuple(table.schema[position] for position in order))
    return dataclasses.replace(
        table, columns=tuple(names), values=table.values[:, order], schema=schema
    )


def _tell(source: Table | FileChunks, label: str | None, *, suggest: bool) -> None:
    for note in source.notes:
        say(note)
    aside = {name: why for name, why in source.set_aside.items() if name != label}
    if bounds := [name for name, why in aside.items() if why.startswith(ROLES)]:
        say(f"Bounds are read from {', '.join(bounds[:12] + ['...'] * (len(bounds) > 12))}.")
    if others := [f"{name} ({why})" for name, why in aside.items() if name not in bounds]:
        say(f"Set aside: {', '.join(others)}.")
    if suggest and source.candidates:
        say(
            f"Could be categories: {', '.join(source.candidates)}. To take them in, add "
            "--categories all, or name some."
        )
