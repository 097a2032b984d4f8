"""Read the user's file as the flags say, and tell them what was made of it."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from vbmix.cli.options import Reading
from vbmix.cli.setting import say
from vbmix.io.dialect import Dialect
from vbmix.io.numbers import is_missing
from vbmix.io.streaming import FileChunks, file_chunks
from vbmix.io.tables import Table, read_table

MAX_FILE_BYTES = 2 * 2**30


def load_table(
    path: Path, reading: Reading, *, columns: Sequence[str] | None = None, label: str | None = None
) -> Table:
    """The whole file. `columns` stands in for --columns, and `label` is never a measurement."""
    if path.is_file() and path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(
            f"{path} is over {MAX_FILE_BYTES // 2**30} GiB, too large to hold in memory. "
            "Use `vbmix fit --stream`, or split the file."
        )
    ignore = _names(reading.ignore) + ([label] if label else [])
    table = read_table(
        path, columns or _names(reading.columns), ignore=ignore, dialect=_dialect(reading)
    )
    _tell(table, label)
    return table


def open_stream(path: Path, reading: Reading) -> FileChunks:
    """The file as chunks."""
    chunks = file_chunks(
        path, _names(reading.columns), ignore=_names(reading.ignore), dialect=_dialect(reading)
    )
    _tell(chunks, None)
    return chunks


def read_labels(table: Table, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Class numbers, -1 where the cell is blank or a mark such as NA, and the classes' names."""
    cells = [(cell or "").strip() for cell in table.frame[name].cast(pl.String)]
    # "None" and "-" mark a missing number, but can well be the name of a class.
    classes = sorted({c for c in set(cells) if c.lower() in ("none", "-") or not is_missing(c)})
    if not classes:
        raise ValueError(f"Column {name!r} has no labels.")
    number = {label: position for position, label in enumerate(classes)}
    return np.array([number.get(cell, -1) for cell in cells]), tuple(classes)


def _names(listed: str | None) -> list[str]:
    """Split a,b,c; a name with a comma in it can be quoted."""
    return (
        [name.strip() for name in next(csv.reader([listed], skipinitialspace=True))]
        if listed
        else []
    )


def _dialect(reading: Reading) -> Dialect:
    return Dialect(**{name: getattr(reading, name) for name in Dialect.__dataclass_fields__})


def _tell(source: Any, label: str | None) -> None:
    for note in source.notes:
        say(note)
    if others := [f"{name} ({why})" for name, why in source.set_aside.items() if name != label]:
        say(f"Set aside: {', '.join(others)}.")
