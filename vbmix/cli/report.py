"""What a command found, as a JSON object and as text."""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from vbmix.cli import profiles
from vbmix.cli.summary import (
    CheckEntry,
    ColumnEntry,
    DivisionEntry,
    RowEntry,
    Summary,
    SuspectEntry,
)
from vbmix.cli.suspects import Suspect
from vbmix.core.columns.column import Column
from vbmix.core.columns.intervals import HostCells, censored, exact, is_missing
from vbmix.core.result import Description, Fit
from vbmix.core.run import Status
from vbmix.jobs.cluster.result import ClusterFit
from vbmix.jobs.impute.validation import ColumnCheck, FillCheck
from vbmix.jobs.profiles import Profile
from vbmix.student.result import StudentFit

MOST_SUSPECTS, MOST_ROWS, _MOST_NAMES = 5, 10, 5


def summarise(
    fit: Fit,
    set_aside: dict[str, str],
    parts: Iterable[tuple[HostCells, Description]],
    n_suspects: int,
    worst: list[Suspect],
) -> tuple[Summary, Profile | None]:
    """Count over (rows, `fit.describe(rows)`) pairs, of which a streamed file has many."""
    sizes = gaps = bounds = np.zeros((), int)
    n_outliers, sample = 0, profiles.Thinned()
    for values, (proba, filled, flag) in parts:
        labels = np.argmax(np.asarray(proba), axis=1)
        sample.add(np.where(limited := censored(values), filled, exact(values)), labels)
        sizes = sizes + np.bincount(labels, minlength=proba.shape[1])
        gaps, bounds = gaps + is_missing(values).sum(axis=0), bounds + limited.sum(axis=0)
        n_outliers += int(np.sum(np.asarray(flag)))
    order = [int(k) for k in np.argsort(-sizes, kind="stable") if sizes[k]]
    one_each = hasattr(fit, "weights") and len(fit.weights) == len(sizes)
    named = fit.columns or ()
    df = np.asarray(fit.df) if hasattr(fit, "df") and one_each else np.full(len(sizes), np.inf)
    columns = fit.schema or [Column()] * len(named)
    schema = [replace(c, name=name) for c, name in zip(columns, named, strict=True)]
    gaps = np.where([column.kind == "ignored" for column in schema], 0, gaps)
    found = None if hasattr(fit, "nodes") else sample.profile(fit, sizes)
    names: list[int | str] = [fit.classes[k] if fit.classes else k for k in order]
    depths = dict(enumerate(fit.separation.tolist())) if isinstance(fit, ClusterFit) else {}
    division = fit.best_division if isinstance(fit, ClusterFit) else None
    summary: Summary = {
        "rows": int(sizes.sum()),
        "columns": list(named),
        "schema": [_entry(column) for column in schema],
        "set_aside": set_aside,
        "missing_cells": int(gaps.sum()),
        "missing_by_column": {name: int(n) for name, n in zip(named, gaps, strict=True) if n},
        "censored_cells": int(bounds.sum()),
        "censored_by_column": {name: int(n) for name, n in zip(named, bounds, strict=True) if n},
        "model": type(fit.model).__name__,
        "n_clusters": len(order),
        "cluster_sizes": [int(sizes[k]) for k in order],
        "clusters": [
            {
                "cluster": name,
                "rows": int(sizes[k]),
                "separation": depths.get(k) if len(depths) > 1 else None,
                "df": float(df[k]) if np.isfinite(df[k]) else None,
                "mean": _means(np.asarray(fit.means)[k], schema)
                if one_each and hasattr(fit, "means")
                else None,
                "levels": _levels(fit, schema, k) if one_each else None,
            }
            for k, name in zip(order, names, strict=True)
        ],
        "plausible_counts": list(fit.plausible_counts)
        if isinstance(fit, ClusterFit) and depths
        else None,
        "agreement": fit.agreement if isinstance(fit, ClusterFit) else None,
        "best_division": cast(DivisionEntry, division._asdict()) if division else None,
        "profile": profiles.as_json(found, names) if found else None,
        "outliers": n_outliers,
        "suspect_cells": n_suspects if isinstance(fit, StudentFit) else None,
        "worst_cells": [cast(SuspectEntry, suspect._asdict()) for suspect in worst[:MOST_SUSPECTS]],
        "cells_left_out": bool(getattr(fit.model, "cells", False)),
        "status": Status(int(fit.status)).name,
        "objective": float(fit.objective),
        "n_iter": int(fit.n_iter),
    }
    return summary, found


def _entry(column: Column) -> ColumnEntry:
    return cast(ColumnEntry, {key: getattr(column, key) for key in ColumnEntry.__annotations__})


def _means(centre: np.ndarray, schema: list[Column]) -> list[float | None]:
    """One for each column; a category has none."""
    means = iter(centre.tolist())
    return [next(means) if column.is_numeric else None for column in schema]


def _levels(fit: Fit, schema: list[Column], cluster: int) -> dict[str | None, dict[str, float]]:
    """The probability of each level of each category."""
    categories = [column for column in schema if not column.is_numeric]
    tables = fit.level_probabilities if isinstance(fit, StudentFit) and categories else ()
    return {
        column.name: dict(
            zip(map(str, column.levels), np.asarray(p)[cluster].tolist(), strict=True)
        )
        for column, p in zip(categories, tables, strict=True)
        if column.kind == "category"
    }


def show(summary: Summary, as_json: bool, closing: Iterable[str] = ()) -> None:
    """Print the summary, and under the text form the `closing` lines."""
    print(json.dumps(summary) if as_json else "\n".join([*as_text(summary), *closing]))


def as_text(summary: Summary) -> list[str]:
    """A few lines, and a table of the clusters. Only those of `fit` are clusters."""
    ending = "converged" if summary["status"] == "CONVERGED" else "stopped before converging"
    gaps, bounds = _counts(summary["missing_by_column"]), _counts(summary["censored_by_column"])
    filling = "Missing" if "worst_rows" in summary else "Imputed"
    within = ", and imputed within their bounds" * ("worst_rows" not in summary)
    return [
        f"{summary['rows']} rows, {len(summary['columns'])} columns; {summary['model']} {ending}.",
        *([] if "check" in summary or "worst_rows" in summary else _cluster_lines(summary)),
        f"{filling} {summary['missing_cells']} cells: {gaps}." if gaps else "No cell is missing.",
        *[f"{summary['censored_cells']} cells are censored{within}: {bounds}."] * bool(bounds),
        f"Rows flagged as outliers: {summary['outliers']}.",
        *(_row_lines(summary["worst_rows"]) if "worst_rows" in summary else []),
        *_suspect_lines(summary),
        *check_lines(summary.get("check")),
    ]


def _counts(by_column: dict[str, int]) -> str:
    listed = [f"{name} {count}" for name, count in by_column.items()]
    return ", ".join(listed[:12] + ["..."] * (len(listed) > 12))


def _cluster_lines(summary: Summary) -> list[str]:
    count = summary["n_clusters"]
    return [
        f"{count} cluster{'s' * (count != 1)}:",
        "",
        *profiles.table_lines(summary),
        "",
        *profiles.doubt_lines(summary["plausible_counts"], count, summary["best_division"]),
    ]


def check_lines(check: list[CheckEntry] | None) -> list[str]:
    """The report of `impute --check`."""
    if check is None:
        return []
    return [
        "",
        "Mean absolute errors on hidden cells. The baseline is the median or commonest level.",
        *(f"  {line}" for line in repr(FillCheck(ColumnCheck(**c) for c in check)).splitlines()),
    ]


def _row_lines(worst: list[RowEntry]) -> list[str]:
    """The strangest rows, for people."""
    lines = ["The strangest rows, and how rarely an ordinary row looks as strange:"]
    for entry in worst:
        names = entry["wrong_cells"]
        cells = ", ".join(names[:_MOST_NAMES] + ["..."] * (len(names) > _MOST_NAMES))
        verdict = ", an outlier" * entry["outlier"] + f"; wrong: {cells}" * bool(cells)
        lines.append(f"  row {entry['row']}: p = {entry['p_value']:.2g}{verdict}")
    return lines


def _suspect_lines(summary: Summary) -> list[str]:
    if not summary["suspect_cells"]:
        return [] if summary["suspect_cells"] is None else ["No cell is suspect."]
    treated = "; the fit took such numbers as missing" * summary["cells_left_out"]
    return [
        f"Cells that do not fit their row: {summary['suspect_cells']}{treated}. The worst:",
        *(
            f"  row {cell['row']}, {cell['column']}: {_brief(cell['value'])}, where "
            f"{_brief(cell['expected'])} was expected ({cell['deviation']:+.1f} sd)"
            for cell in summary["worst_cells"]
        ),
    ]


def _brief(value: float | str) -> str:
    return repr(value) if isinstance(value, str) else f"{value:.6g}"
