"""The cells that do not fit their rows, and the strangest rows, as lists for people."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from vbmix.cli.summary import RowEntry
from vbmix.core.columns.column import Column
from vbmix.core.columns.intervals import HostCells, Intervals, censored, replaced
from vbmix.core.columns.text import canonical_name
from vbmix.core.result import Fit
from vbmix.io.columns.convert import level_cells
from vbmix.io.tables import Table
from vbmix.io.writing import csv_bytes, rounded_like, with_new_columns
from vbmix.jobs.detect.result import DetectorFit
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
    chunks: Iterable[HostCells],
    most: int | None = None,
    cells: Callable[[HostCells], Cells] | None = None,
) -> tuple[int, list[Suspect]]:
    """The number of suspects, and the `most` worst of them. Only a Student mixture has any."""
    if not isinstance(fit, StudentFit):
        return 0, []
    count, start, names = 0, 0, fit.columns or ()
    found: list[Suspect] = []
    for x in chunks:
        flag, expected, deviation = map(np.asarray, (cells or fit.cells)(x))
        expected = rounded_like(expected, replaced(x, flag & censored(x), np.nan), fit.schema)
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


def _with_unseen_levels(table: Table) -> Table:
    """With a code past the last for each level that the model never saw, in place of a gap."""
    values = jax.tree.map(np.copy, table.values)
    for position, (name, column) in enumerate(zip(table.columns, table.schema, strict=True)):
        if column.kind == "category":
            written = level_cells(table.frame[name], column.levels).is_not_null().to_numpy()
            for cells in jax.tree.leaves(values[:, position]):
                cells[written & np.isnan(cells)] = len(column.levels)
    return dataclasses.replace(table, values=values)


def rank_rows(table: Table, result: DetectorFit) -> tuple[list[RowEntry], list[Suspect]]:
    """Every row, the strangest first, and every suspect cell, the worst first."""
    table = _with_unseen_levels(table)
    log_p, wrong = np.asarray(result.log_p_value(table.values)), defaultdict(list)
    found = [
        cell._replace(value=str(table.frame[cell.column][cell.row - 1]))
        if cell.value == ""
        else cell
        for cell in find(result.base_fit, [table.values], cells=result.cells)[1]
    ]
    for cell in found:
        wrong[cell.row].append(cell.column)
    rows: list[RowEntry] = [
        {
            "row": row + 1,
            "p_value": float(f"{np.exp(log_p[row]):.4g}"),
            "outlier": bool(log_p[row] < np.log(result.level)),
            "wrong_cells": wrong[row + 1],
        }
        for row in np.argsort(log_p, kind="stable").tolist()
    ]
    return rows, found


def ranking_csv(table: Table, ranked: list[RowEntry]) -> bytes:
    """Every input row and column in order, with its rank, p-value, flag and wrong cells."""
    places = np.argsort([entry["row"] for entry in ranked])
    rows = [ranked[place] for place in places]
    new = {
        "rank": places + 1,
        "p_value": np.array([entry["p_value"] for entry in rows]),
        "outlier": np.array([entry["outlier"] for entry in rows]),
        "wrong_cells": np.array(["; ".join(entry["wrong_cells"]) for entry in rows]),
    }
    return csv_bytes(with_new_columns(table.frame, new))


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else canonical_name(value)


def _shown(column: Column, value: Any) -> float | str:
    """A level that the model never saw is blank, and a censored cell is its bounds."""
    if isinstance(value, Intervals):
        lower, upper = (_text(float(end)) for end in (value.lower, value.upper))
        if lower != upper:
            sided = f"<{upper}" if lower == "nan" else f">{lower}"
            return sided if "nan" in (lower, upper) else f"[{lower}:{upper}]"
        value = value.lower
    return float(value) if column.is_numeric else _text((*column.levels, "")[int(value)])
