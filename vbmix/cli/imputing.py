"""`vbmix impute`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from vbmix.cli import models, outputs, report
from vbmix.cli.commands import fitting_to, review
from vbmix.cli.destinations import imputation_files
from vbmix.cli.loading import load_table
from vbmix.cli.options import Fitting, Reading
from vbmix.cli.setting import command_setting, say
from vbmix.cli.summary import CheckEntry, Summary
from vbmix.core.result import Fit
from vbmix.jobs.checking import check_fills
from vbmix.jobs.impute import fit_imputer
from vbmix.jobs.request import Request
from vbmix.student.filler import Filler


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
        fit, filler = _fit(fitting, request)
        x = expected = table.values
        replaced = np.zeros(x.shape, bool)
        if repair and isinstance(filler, Filler):
            replaced, expected, _ = map(np.asarray, filler.lead.cells(x))
            x = np.where(replaced, np.nan, x)
            say(f"Replaced {replaced.sum()} suspect cells.")
        as_csv: Callable[[np.ndarray], bytes] = partial(
            outputs.imputed_csv, table, fit, replaced=replaced
        )
        files = {"imputed.csv": as_csv(np.where(replaced, expected, _fills(filler, x)))}
        if names and isinstance(filler, Filler):
            draws = filler.impute_multiple(request.key, x, len(names))
            files |= dict(zip(names, map(as_csv, draws), strict=True))
        scores = _check(fitting, request) if check else None

    def reviewed() -> tuple[Summary, dict[str, bytes]]:
        described = fit.describe(table.values)
        summary, listed = review(table, fit.replace(columns=table.columns), described)
        summary["check"], summary["profile"] = scores, None
        return summary, listed

    outputs.deliver(files, reviewed, out, json)
    if check and not (out or json):
        say("\n".join(report.check_lines(scores)[1:]))


def _fit(fitting: Fitting, request: Request) -> tuple[Fit, Fit | Filler]:
    """The fit that describes the table, and what fills it."""
    if fitting.model != "student":
        fit = models.fit_clusters(fitting, request)
        return fit, fit
    filler = fit_imputer(request, fitting.k)
    return models.usable(filler.lead), filler


def _fills(filler: Fit | Filler, x: np.ndarray) -> np.ndarray:
    if not isinstance(filler, Filler):
        return np.asarray(filler.impute(x))
    return filler.impute(x, np.array([column.kind == "whole" for column in filler.schema]))


def _check(fitting: Fitting, request: Request) -> list[CheckEntry]:
    say("Fitting again with some cells hidden ...")
    found = check_fills(request, lambda hidden: _fills(_fit(fitting, hidden)[1], hidden.x))
    return [cast(CheckEntry, entry._asdict()) for entry in found]
