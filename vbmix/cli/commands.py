"""`vbmix fit`, `predict` and `impute`."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import vbmix
from vbmix.cli import models, outputs, report, suspects
from vbmix.cli.loading import load_for_model, load_table, open_stream, read_labels
from vbmix.cli.options import Fitting, Reading
from vbmix.cli.setting import command_setting, say, working
from vbmix.core.result import Fit
from vbmix.io.archive import to_bytes
from vbmix.io.tables import Table
from vbmix.io.writing import rounded_like
from vbmix.jobs.impute import repaired

MAX_IMPUTATIONS = 1000


@command_setting()
def run_fit(
    file: Path, reading: Reading, fitting: Fitting, label: str | None, out: Path | None, json: bool
) -> None:
    outputs.check_destination(out, outputs.ALL_FIT_FILES, [file])
    table = load_table(file, reading, label=label)
    if out:
        outputs.prepare_to_draw()
    fit, described = fit_table(table, fitting, label)
    summary, listed = review(table, fit, described)
    if out:
        outputs.write_files(out, outputs.fit_files(table, fit, described) | listed)
    report.show(summary, json)


def review(table: Table, fit: Any, described: Any) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The summary, and the file of suspect cells."""
    count, found = suspects.find(fit, [table.values])
    summary = report.summarise(fit, table.set_aside, [(table.values, described)], count, found)
    return summary, outputs.suspect_files(fit, found)


def fit_table(
    table: Table, fitting: Fitting, label: str | None = None, *, imputing: bool = False
) -> tuple[Any, Any]:
    """The fit, and its description of the table's own rows."""
    n_rows, n_columns = table.values.shape
    models.check_limits(fitting, n_rows, table.schema)
    request = models.request_for(fitting, table.values, table.schema)
    for name, column in zip(table.columns, table.values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"Nothing is observed in column {name!r}. Leave it out with --ignore.")
    with working(f"Fitting {n_rows} rows and {n_columns} columns (a new size compiles first)"):
        if label:
            fit = models.fit_classes(fitting, request, *read_labels(table, label))
        else:
            fit = models.fit_clusters(fitting, request, imputing=imputing)
        return fit.replace(columns=table.columns), fit.describe(table.values)


@command_setting()
def run_streamed_fit(
    file: Path,
    reading: Reading,
    fitting: Fitting,
    out: Path | None,
    checkpoint: Path | None,
    json: bool,
) -> None:
    outputs.check_destination(out, ["model.npz"], [file])
    if checkpoint and (fitting.model == "binned" or (fitting.model == "student" and not fitting.k)):
        raise ValueError("--checkpoint needs a Student mixture with -k, or a GTM.")
    with working(f"Reading {file}"):
        chunks = open_stream(file, reading)
    models.check_limits(fitting, chunks.n_rows, chunks.schema)

    def progress(number: int, objective: float) -> None:
        say(f"Pass {number}: objective {objective:.8g}")

    solve = partial(vbmix.fit_stream, checkpoint=checkpoint, progress=progress)
    fit = models.fit_clusters(fitting, models.request_for(fitting, chunks, chunks.schema, solve))
    fit = fit.replace(columns=chunks.columns)
    if out:
        outputs.write_files(out, {"model.npz": to_bytes(fit)})
    parts = ((chunk, fit.describe(chunk)) for chunk in chunks)
    worst = suspects.find(fit, chunks, report.MOST_SUSPECTS)
    report.show(report.summarise(fit, chunks.set_aside, parts, *worst), json)


@command_setting()
def run_predict(model: Path, file: Path, reading: Reading, out: Path | None, json: bool) -> None:
    outputs.check_destination(out, [*outputs.FIT_FILES[:2], outputs.SUSPECTS_FILE], [model, file])
    fit: Any = vbmix.load(model)
    if not isinstance(fit, Fit) or np.ndim(fit.status):
        raise ValueError(f"{model} holds counts or a batch of fits, not one fitted model.")
    if reading.categories:
        raise ValueError("The model knows its categories, so predict takes no --categories.")
    table = load_for_model(file, reading, fit)
    described = fit.describe(table.values)
    fit = fit.replace(columns=table.columns)
    rows = outputs.rows_csv(table, fit, described)
    files = {"rows.csv": rows, "imputed.csv": outputs.imputed_csv(table, described[1])}
    _deliver(files, partial(review, table, fit, described), out, json)


@command_setting()
def run_impute(
    file: Path,
    reading: Reading,
    fitting: Fitting,
    imputations: int | None,
    out: Path | None,
    json: bool,
    repair: bool = False,
) -> None:
    if repair and fitting.model != "student":
        raise ValueError("--repair needs a Student mixture.")
    if imputations is not None and not 1 <= imputations <= MAX_IMPUTATIONS:
        raise ValueError(f"--imputations must be from 1 to {MAX_IMPUTATIONS}, not {imputations}.")
    if imputations and (out is None or fitting.model != "student"):
        raise ValueError("--imputations needs --out, and a Student mixture.")
    names = [f"imputed_{number}.csv" for number in range(1, (imputations or 0) + 1)]
    outputs.check_destination(out, ["imputed.csv", outputs.SUSPECTS_FILE, *names], [file])
    table = load_table(file, reading)
    fit, described = fit_table(table, fitting, imputing=True)
    x, filled, replaced = table.values, described[1], None
    if repair:
        x, filled, replaced = repaired(fit, table.values)
        filled = np.where(replaced, rounded_like(filled, table.values, table.schema), filled)
        say(f"Replaced {replaced.sum()} suspect cells.")
    files = {"imputed.csv": outputs.imputed_csv(table, filled, replaced)}
    for number, name in enumerate(names):
        key = jax.random.fold_in(jax.random.key(fitting.seed), number)
        files[name] = outputs.imputed_csv(table, fit.impute_multiple(key, x, 1)[0], replaced)
    _deliver(files, partial(review, table, fit, described), out, json)


def _deliver(
    files: dict[str, bytes], reviewed: Callable[[], Any], out: Path | None, json: bool
) -> None:
    """Write the files and print the summary; or, given neither flag, print the first file."""
    if out or json:
        summary, listed = reviewed()
        if out:
            outputs.write_files(out, files | listed)
        report.show(summary, json)
    else:
        sys.stdout.buffer.write(next(iter(files.values())))
        sys.stdout.flush()
