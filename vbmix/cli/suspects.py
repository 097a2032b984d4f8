"""The cells that do not fit their rows, as a list for people."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from vbmix.core.columns.column import Column, canonical_name
from vbmix.core.result import Fit
from vbmix.io.writing import csv_bytes, rounded_like
from vbmix.student.cellwise.flags import Cells
from vbmix.student.result import StudentFit


class Suspect(NamedTuple):
    """One cell. Rows are those of rows.csv, counted from 1 below the header."""

    row: int
    column: str
    value: float | str
    expected: float | str
    deviation: float


def find(
    fit: Fit,
    chunks: Iterable[np.ndarray],
    most: int | None = None,
    cells: Callable[[np.ndarray], Cells] | None = None,
) -> tuple[int, list[Suspect]]:
    """The number of suspects, and the `most` worst of them. Only a Student mixture has any."""
    if not isinstance(fit, StudentFit):
        return 0, []
    count, start, names = 0, 0, fit.columns or ()
    found: list[Suspect] = []
    for x in chunks:
        flag, expected, deviation = map(np.asarray, (cells or fit.cells)(x))
        expected = rounded_like(expected, x, fit.schema)
        places = np.argwhere(flag)[np.argsort(-np.abs(deviation[flag]), kind="stable")[:most]]
        for row, position in places.tolist():
            column = fit.schema[position] if fit.schema else Column()
            value, usual = (_shown(column, own[row, position]) for own in (x, expected))
            size = round(float(deviation[row, position]), 1)
            found.append(Suspect(start + row + 1, names[position], value, usual, size))
        found = sorted(found, key=lambda suspect: -abs(suspect.deviation))[:most]
        count, start = count + int(flag.sum()), start + len(x)
    return count, found


def as_csv(suspects: list[Suspect]) -> bytes:
    """The contents of suspects.csv."""
    rows = [(s.row, s.column, _text(s.value), _text(s.expected), s.deviation) for s in suspects]
    types = [pl.Int64, pl.String, pl.String, pl.String, pl.Float64]
    return csv_bytes(
        pl.DataFrame(rows, dict(zip(Suspect._fields, types, strict=True)), orient="row")
    )


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else canonical_name(value)


def _shown(column: Column, value: float) -> float | str:
    """A level that the model never saw is blank."""
    return float(value) if column.is_numeric else _text((*column.levels, "")[int(value)])
