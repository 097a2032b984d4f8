"""`vbmix fit` and `vbmix predict`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import vbmix
from vbmix.cli import models, outputs, report, suspects
from vbmix.cli.loading import load_for_model, load_table, open_stream, read_labels
from vbmix.cli.options import Fitting, Reading
from vbmix.cli.setting import command_setting, say, working
from vbmix.cli.summary import Summary
from vbmix.core.result import Description, Fit
from vbmix.io.archive import to_bytes
from vbmix.io.tables import Table
from vbmix.jobs.request import Request
from vbmix.student.clusters import ClusterFit


@command_setting()
def run_fit(
    file: Path, reading: Reading, fitting: Fitting, label: str | None, out: Path | None, json: bool
) -> None:
    table = load_table(file, reading, fitting, label=label)
    if out:
        outputs.prepare_to_draw()
    fit, described = fit_table(table, fitting, label)
    summary, listed = review(table, fit, described, profiled=bool(out))
    if out:
        outputs.write_files(out, outputs.fit_files(table, fit, described) | listed)
    report.show(summary, json)


def review(
    table: Table, fit: Fit, described: Description, *, profiled: bool = False
) -> tuple[Summary, dict[str, bytes]]:
    """The summary, the file of suspect cells, and if `profiled` those of the profile."""
    count, worst = suspects.find(fit, [table.values])
    parts = [(table.values, described)]
    summary, profile = report.summarise(fit, table.set_aside, parts, count, worst)
    files = outputs.profile_files(profile) if profiled and profile else {}
    return summary, outputs.suspect_files(fit, worst) | files


def fit_table(table: Table, fitting: Fitting, label: str | None = None) -> tuple[Fit, Description]:
    """The fit, and its description of the table's own rows."""
    with fitting_to(table, fitting) as request:
        if label:
            fit = models.fit_classes(fitting, request, *read_labels(table, label))
        else:
            fit = models.fit_clusters(fitting, request)
        return fit.replace(columns=table.columns), fit.describe(table.values)


@contextmanager
def fitting_to(table: Table, fitting: Fitting) -> Iterator[Request]:
    """Check that every column can be fitted, and show that work is going on."""
    n_rows, n_columns = table.values.shape
    request = models.request_for(fitting, table.values, table.schema)
    for name, column in zip(table.columns, table.values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"Nothing is observed in column {name!r}. Leave it out with --ignore.")
    with working(f"Fitting {n_rows} rows and {n_columns} columns (a new size compiles first)"):
        yield request


@command_setting()
def run_streamed_fit(
    file: Path,
    reading: Reading,
    fitting: Fitting,
    out: Path | None,
    checkpoint: Path | None,
    json: bool,
) -> None:
    with working(f"Reading {file}"):
        chunks = open_stream(file, reading, fitting)

    def progress(number: int, objective: float) -> None:
        say(f"Pass {number}: objective {objective:.8g}")

    solve = partial(vbmix.fit_stream, checkpoint=checkpoint, progress=progress)
    fit = models.fit_clusters(fitting, models.request_for(fitting, chunks, chunks.schema, solve))
    fit = fit.replace(columns=chunks.columns)
    if out:
        outputs.write_files(out, {"model.npz": to_bytes(fit)} | outputs.agreement_files(fit))
    parts = ((chunk, fit.describe(chunk)) for chunk in chunks)
    worst = suspects.find(fit, chunks, report.MOST_SUSPECTS)
    summary, profile = report.summarise(fit, chunks.set_aside, parts, *worst)
    if out and profile:
        outputs.write_files(out, outputs.profile_files(profile))
    report.show(summary, json)


@command_setting()
def run_predict(
    model: Path, file: Path, reading: Reading, out: Path | None, json: bool, k: int | None = None
) -> None:
    fit = vbmix.load(model)
    if not isinstance(fit, Fit) or np.ndim(fit.status):
        raise ValueError(
            f"{model} holds counts, an ensemble or a batch of fits, not one fitted model."
        )
    if k is not None:
        if not isinstance(fit, ClusterFit):
            raise ValueError(f"-k needs a model of the cluster job, which {model} is not.")
        fit = fit.regroup(k)
    table = load_for_model(file, reading, fit)
    described = fit.describe(table.values)
    fit = fit.replace(columns=table.columns)
    files = {"rows.csv": outputs.rows_csv(table, fit, described)}
    if out:
        files["imputed.csv"] = outputs.filled_by(table, fit, described)
    outputs.deliver(files, partial(review, table, fit, described), out, json)
