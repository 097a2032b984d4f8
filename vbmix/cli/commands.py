"""What each command does."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

import vbmix
from vbmix.cli import models, outputs, report, suspects
from vbmix.cli.destinations import CELLS_PICTURE, DRAWS_PICTURE, IMPUTER_FILE, imputation_files
from vbmix.cli.loading import load_for_model, load_table, open_stream, read_labels
from vbmix.cli.options import Fitting, Reading
from vbmix.cli.setting import command_setting, say, working
from vbmix.cli.summary import CheckEntry, Summary
from vbmix.core.columns import intervals
from vbmix.core.columns.schema import unused
from vbmix.core.result import Description, Fit
from vbmix.io.penguins import CREDIT, MEASUREMENTS, penguins_path
from vbmix.io.tables import Table, read_table
from vbmix.jobs.cells import CellModel
from vbmix.jobs.cluster.result import ClusterFit
from vbmix.jobs.crosstabs import adjusted_rand_index, crosstab
from vbmix.jobs.detect.fit import detect
from vbmix.jobs.detect.result import DetectorFit
from vbmix.jobs.impute.fit import impute
from vbmix.jobs.impute.result import ImputerFit
from vbmix.jobs.impute.validation import check_fills
from vbmix.jobs.request import Request
from vbmix.saving.archive import to_bytes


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
    table: Table,
    fit: Fit,
    described: Description,
    *,
    profiled: bool = False,
    cell_model: CellModel | None = None,
) -> tuple[Summary, dict[str, bytes]]:
    """The summary, the file of suspect cells, and if `profiled` those of the profile."""
    count, worst = suspects.find(
        fit, [table.values], cells=cell_model.cells if cell_model else None
    )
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
    for name, gaps in zip(table.columns, intervals.is_missing(table.values).T, strict=True):
        if gaps.all():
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
    result = vbmix.load(model)
    fit = result.base_fit if isinstance(result, ImputerFit | DetectorFit) else result
    if not isinstance(fit, Fit) or np.ndim(fit.status):
        raise ValueError(
            f"{model} holds counts, an ensemble or a batch of fits, not one fitted model."
        )
    if k is not None:
        if not isinstance(fit, ClusterFit):
            raise ValueError(f"-k needs a model of the cluster job, which {model} is not.")
        fit = fit.regroup(k)
    table = load_for_model(file, reading, fit)
    if isinstance(result, ImputerFit):
        files = {"imputed.csv": outputs.imputed_csv(table, fit, _fills(result, table.values))}
        return outputs.deliver(files, partial(_review_fills, table, result, None), out, json)
    if isinstance(result, DetectorFit):
        files, summary = _ranked(table, result)
        return outputs.deliver(files, lambda: (summary, {}), out, json)
    described = fit.describe(table.values)
    fit = fit.replace(columns=table.columns)
    files = {"rows.csv": outputs.rows_csv(table, fit, described)}
    if out:
        files["imputed.csv"] = outputs.filled_by(table, fit, described)
    outputs.deliver(files, partial(review, table, fit, described), out, json)


@command_setting()
def run_impute(
    file: Path,
    reading: Reading,
    fitting: Fitting,
    imputations: int | None,
    out: Path | None,
    json: bool,
    *,
    repair: bool = False,
    check: bool = False,
) -> None:
    names = imputation_files(imputations)
    table = load_table(file, reading, fitting)

    with fitting_to(table, fitting) as request:
        fit, result = _fit(fitting, request)
        x = table.values
        replaced, expected = np.zeros(x.shape, bool), intervals.exact(x)
        if repair and isinstance(result, ImputerFit):
            replaced, expected, _ = map(np.asarray, (result.cell_model or result.base_fit).cells(x))
            x = intervals.replaced(x, replaced, np.nan)
            say(f"Replaced {replaced.sum()} suspect cells.")
        as_csv: Callable[[np.ndarray], bytes] = partial(
            outputs.imputed_csv, table, fit, replaced=replaced
        )
        files = {"imputed.csv": as_csv(np.where(replaced, expected, _fills(result, x)))}
        gaps = np.isnan(intervals.exact(x)).any(axis=0) & ~unused(fit.schema, x.shape[1])
        pictured = out is not None and gaps.any()
        if (names or pictured) and isinstance(result, ImputerFit):
            enough = min(5, 1 + 10_000 // x.shape[0])  # for a smooth histogram
            draws = np.asarray(result.impute_multiple(request.key, x, len(names) or enough))
            files |= {name: as_csv(draws[number]) for number, name in enumerate(names)}
            if pictured:
                named = result.replace(base_fit=fit.replace(columns=table.columns))
                files[DRAWS_PICTURE] = outputs.picture("imputations", named, x, draws[:20])
        scores = _check(fitting, request) if check else None

    if out and isinstance(result, ImputerFit):
        files[IMPUTER_FILE] = to_bytes(result.replace(base_fit=fit.replace(columns=table.columns)))
    outputs.deliver(files, partial(_review_fills, table, result, scores), out, json)
    if check and not (out or json):
        say("\n".join(report.check_lines(scores)[1:]))


def _review_fills(
    table: Table, result: ImputerFit | Fit, scores: list[CheckEntry] | None
) -> tuple[Summary, dict[str, bytes]]:
    fit, cells = (
        (result.base_fit, result.cell_model) if isinstance(result, ImputerFit) else (result, None)
    )
    described = fit.describe(table.values)
    summary, listed = review(table, fit.replace(columns=table.columns), described, cell_model=cells)
    summary["check"], summary["profile"] = scores, None
    return summary, listed


def _fit(fitting: Fitting, request: Request) -> tuple[Fit, Fit | ImputerFit]:
    """The fit that describes the table, and what fills it."""
    if fitting.model != "student":
        fit = models.fit_clusters(fitting, request)
        return fit, fit
    result = impute(request, fitting.k)
    return models.usable(result.base_fit), result


def _fills(result: Fit | ImputerFit, x: intervals.HostCells) -> np.ndarray:
    if not isinstance(result, ImputerFit):
        return np.asarray(result.impute(x))
    return np.asarray(result.impute(x, np.array([c.kind == "whole" for c in result.schema])))


def _check(fitting: Fitting, request: Request) -> list[CheckEntry]:
    say("Fitting again with some cells hidden ...")
    with warnings.catch_warnings(action="ignore"):  # the first fit has given them
        found = check_fills(request, lambda hidden: _fills(_fit(fitting, hidden)[1], hidden.cells))
    return [cast(CheckEntry, entry._asdict()) for entry in found]


@command_setting()
def run_outliers(
    file: Path, reading: Reading, fitting: Fitting, level: float, out: Path | None, json: bool
) -> None:
    table = load_table(file, reading, fitting)
    with fitting_to(table, fitting) as request:
        result = detect(request, fitting.k, level)
        fit = models.usable(result.base_fit).replace(columns=table.columns)
        files, summary = _ranked(table, result := result.replace(base_fit=fit))
        if out:
            files["model.npz"] = to_bytes(result.with_gap_reference())
            files[CELLS_PICTURE] = outputs.picture("cells", result, table.values)
    if out:
        outputs.write_files(out, files)
    report.show(summary, json)


def _ranked(table: Table, result: DetectorFit) -> tuple[dict[str, bytes], Summary]:
    fit = result.base_fit.replace(columns=table.columns)
    rows, cells = suspects.rank_rows(table, result.replace(base_fit=fit))
    parts = [(table.values, fit.describe(table.values))]
    summary = report.summarise(fit, table.set_aside, parts, len(cells), cells)[0]
    summary["outliers"], summary["profile"] = sum(row["outlier"] for row in rows), None
    summary["worst_rows"] = rows[: report.MOST_ROWS]
    return {"rows.csv": suspects.ranking_csv(table, rows)} | outputs.suspect_files(
        fit, cells
    ), summary


@command_setting()
def run_demo(out: Path, seed: int, json: bool) -> None:
    table = read_table(penguins_path(), MEASUREMENTS)
    outputs.prepare_to_draw()
    fit, described = fit_table(table, Fitting(seed=seed))
    summary, listed = review(table, fit, described, profiled=True)
    outputs.write_files(out, outputs.fit_files(table, fit, described) | listed)

    species = np.array([name.split()[0] for name in table.frame["Species"]])
    clusters = np.asarray(described[0]).argmax(axis=1)
    codes = np.unique(species, return_inverse=True)[1]
    summary["ari"] = adjusted_rand_index(crosstab(codes, clusters, np.ones(len(codes))))
    closing = ["", f"Agreement with species: adjusted Rand index (ARI) {summary['ari']:.3f}."]
    for cluster in np.unique(clusters):
        names, counts = np.unique(species[clusters == cluster], return_counts=True)
        members = ", ".join(f"{count} {name}" for count, name in zip(counts, names, strict=True))
        closing.append(f"  cluster {cluster}: {members}")
    report.show(summary, json, [*closing, CREDIT])
