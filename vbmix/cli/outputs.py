"""The files of --out."""

import io
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from threading import Thread

import numpy as np
from numpy.typing import ArrayLike

from vbmix.cli import profiles, report, suspects
from vbmix.cli.destinations import (
    AGREEMENT_PICTURE,
    CELLS_PICTURE,
    FIT_FILES,
    PROFILE_FILES,
    SUSPECTS_FILE,
)
from vbmix.cli.interrupts import uninterrupted
from vbmix.cli.setting import say
from vbmix.cli.summary import Summary
from vbmix.core.columns import intervals
from vbmix.core.result import Description, Fit
from vbmix.core.runtime.files import atomic_write, remove_leftovers
from vbmix.io.tables import Table
from vbmix.io.writing import csv_bytes, rounded_like, with_gaps_filled, with_new_columns
from vbmix.jobs.cluster.result import ClusterFit
from vbmix.jobs.detect.result import DetectorFit
from vbmix.jobs.impute.fit import from_unflagged_cells
from vbmix.jobs.impute.result import ImputerFit
from vbmix.jobs.profiles import Profile
from vbmix.saving.archive import to_bytes
from vbmix.student.result import StudentFit


def prepare_to_draw() -> None:
    """Import matplotlib while the fit runs, which leaves the interpreter idle."""
    Thread(target=import_module, args=["matplotlib.figure"]).start()


def write_files(out: Path, files: dict[str, bytes]) -> None:
    """Write every file in full before any takes its final name."""
    with uninterrupted(), ExitStack() as stack:
        out.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            remove_leftovers(out / name)
            file = stack.enter_context(atomic_write(out / name))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # some disks say only now that they are full
    say(f"Wrote {', '.join(files)} in {out}.")


def deliver(
    files: dict[str, bytes],
    reviewed: Callable[[], tuple[Summary, dict[str, bytes]]],
    out: Path | None,
    json: bool,
) -> None:
    """Write the files and print the summary; or, given neither flag, print the first file."""
    if out or json:
        summary, listed = reviewed()
        if out:
            write_files(out, files | listed)
        report.show(summary, json)
    else:
        sys.stdout.buffer.write(next(iter(files.values())))
        sys.stdout.flush()


def rows_csv(table: Table, fit: Fit, described: Description) -> bytes:
    """Every input row and column, with its cluster, that cluster's probability, and its flag."""
    proba, _, flag = map(np.asarray, described)
    labels = proba.argmax(axis=1)
    new = {
        "cluster": np.array(fit.classes)[labels] if fit.classes else labels,
        "probability": proba.max(axis=1).round(6),
        "outlier": flag,
    }
    if hasattr(fit, "project"):
        positions = np.asarray(fit.project(table.values)).T
        new |= {f"latent_{axis}": position for axis, position in enumerate(positions, start=1)}
    return csv_bytes(with_new_columns(table.frame, new))


def imputed_csv(
    table: Table, fit: Fit, filled: ArrayLike, replaced: np.ndarray | None = None
) -> bytes:
    """Every input row and column, with values in the gaps that are written like the others."""
    cells = table.values
    if replaced is not None:  # a wrong bound does not hold its replacement
        cells = intervals.replaced(cells, replaced & intervals.censored(cells), np.nan)
    legal = rounded_like(np.asarray(filled), cells, fit.schema)
    return csv_bytes(with_gaps_filled(table, legal, replaced))


def filled_by(table: Table, fit: Fit, described: Description) -> bytes:
    """imputed.csv, from the fit that describes the table."""
    return imputed_csv(table, fit, from_unflagged_cells(fit, table.values, described.imputed))


def fit_files(table: Table, fit: Fit, described: Description) -> dict[str, bytes]:
    """The contents of `FIT_FILES`, and the pictures of the cells and of the agreement."""
    drawn = picture("gtm_map" if hasattr(fit, "project") else "clusters", fit, table.values)
    tables = rows_csv(table, fit, described), filled_by(table, fit, described)
    files = dict(zip(FIT_FILES, (*tables, to_bytes(fit), drawn), strict=True))
    if isinstance(fit, StudentFit):
        files[CELLS_PICTURE] = picture("cells", fit, table.values)
    return files | agreement_files(fit)


def agreement_files(fit: Fit) -> dict[str, bytes]:
    """agreement.png, if the cluster job made the fit."""
    return {AGREEMENT_PICTURE: picture("agreement", fit)} if isinstance(fit, ClusterFit) else {}


def suspect_files(fit: Fit, found: list[suspects.Suspect]) -> dict[str, bytes]:
    """suspects.csv, if the family judges cells."""
    return {SUSPECTS_FILE: suspects.as_csv(found)} if isinstance(fit, StudentFit) else {}


def profile_files(profile: Profile) -> dict[str, bytes]:
    """The contents of `PROFILE_FILES`."""
    contents = profiles.as_csv(profile), picture("profiles", profile)
    return dict(zip(PROFILE_FILES, contents, strict=True))


def picture(
    name: str, *subject: Fit | DetectorFit | ImputerFit | Profile | intervals.HostCells
) -> bytes:
    from matplotlib.figure import Figure

    from vbmix import plots

    figure = Figure(figsize=(7, 5), layout="constrained")
    getattr(plots, name)(*subject, ax=figure.subplots())
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()
