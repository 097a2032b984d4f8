"""What `vbmix outliers` reports: the rows in order of strangeness, and their wrong cells."""

import dataclasses
from collections import defaultdict

import numpy as np

from vbmix.cli import suspects
from vbmix.cli.summary import RowEntry
from vbmix.io.columns.convert import level_cells
from vbmix.io.tables import Table
from vbmix.io.writing import csv_bytes, with_new_columns
from vbmix.jobs.detect.result import DetectorFit

MOST_ROWS = 10


def _with_unseen_levels(table: Table) -> Table:
    """With a code past the last for each level that the model never saw, in place of a gap."""
    values = table.values.copy()
    for cells, name, column in zip(values.T, table.columns, table.schema, strict=True):
        if column.kind == "category":
            written = level_cells(table.frame[name], column.levels).is_not_null().to_numpy()
            cells[written & np.isnan(cells)] = len(column.levels)
    return dataclasses.replace(table, values=values)


def rank_rows(table: Table, result: DetectorFit) -> tuple[list[RowEntry], list[suspects.Suspect]]:
    """Every row, the strangest first, and every suspect cell, the worst first."""
    table = _with_unseen_levels(table)
    log_p, wrong = np.asarray(result.log_p_value(table.values)), defaultdict(list)
    found = [
        cell._replace(value=str(table.frame[cell.column][cell.row - 1]))
        if cell.value == ""
        else cell
        for cell in suspects.find(result.base_fit, [table.values], cells=result.cells)[1]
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


def as_csv(table: Table, ranked: list[RowEntry]) -> bytes:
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
