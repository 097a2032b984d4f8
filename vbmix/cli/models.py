"""From the flags to a job."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import vbmix
from vbmix.cli import FitFailedError
from vbmix.cli.options import Fitting
from vbmix.cli.setting import say
from vbmix.core import checks
from vbmix.core.schema import Schema
from vbmix.core.status import Status
from vbmix.jobs import families
from vbmix.jobs.classify import classify
from vbmix.jobs.cluster import cluster
from vbmix.jobs.request import Request

MAX_FULL_COLUMNS = 256
MAX_COLUMNS = 20_000
MAX_COMPONENTS = 200
MAX_GTM_SIDE = 64


def check_limits(fitting: Fitting, n_rows: int, schema: Schema) -> None:
    """Refuse at once what would run for hours or exhaust memory."""
    n_columns = sum(column.is_numeric for column in schema)
    if fitting.model != "student" and fitting.covariance != "full":
        raise ValueError("--covariance applies only to --model student.")
    if not 0 <= fitting.seed < 2**32:
        raise ValueError(f"--seed must be between 0 and {2**32 - 1}, not {fitting.seed}.")
    if n_columns > MAX_COLUMNS:
        raise ValueError(f"{n_columns} columns are over the limit of {MAX_COLUMNS}; use --columns.")
    dense = fitting.model == "student" and fitting.covariance in ("full", "tied")
    if dense and n_columns > MAX_FULL_COLUMNS:
        raise ValueError(
            f"{n_columns} columns are over the limit of {MAX_FULL_COLUMNS} for a full covariance. "
            "Use --covariance diag, or --model laplace."
        )
    if fitting.k is None:
        return
    least, most = (2, MAX_GTM_SIDE) if fitting.model == "gtm" else (1, MAX_COMPONENTS)
    if not least <= fitting.k <= most:
        raise ValueError(f"-k must be between {least} and {most} for this model, not {fitting.k}.")
    if fitting.k > n_rows and fitting.model != "gtm":
        raise ValueError(f"-k asks for {fitting.k} clusters, but the table has {n_rows} rows.")


def request_for(
    fitting: Fitting, x: Any, schema: Schema, solve: Callable[..., Any] = vbmix.fit
) -> Request:
    """The table and the flags, as a job takes them."""
    for flag, value in (("--n-init", fitting.n_init), ("--max-iter", fitting.max_iter)):
        if value is not None:
            checks.check_count(flag, value)
    return Request(
        jax.random.key(fitting.seed),
        x,
        schema,
        covariance=fitting.covariance,
        n_init=fitting.n_init,
        max_iter=fitting.max_iter,
        solve=solve,
        say=say,
    )


def fit_clusters(fitting: Fitting, request: Request) -> Any:
    """Fit the family that the flags name, inferring its size if -k is not given."""
    if fitting.model == "laplace" and request.is_streamed:
        raise ValueError("--model laplace needs all rows in memory, so it cannot --stream.")
    jobs: dict[str, Callable[[Request, int | None], Any]] = {
        "student": cluster,
        "laplace": families.fit_laplace,
        "gtm": families.fit_gtm,
        "binned": families.fit_binned,
    }
    return usable(jobs[fitting.model](request, fitting.k))


def fit_classes(
    fitting: Fitting, request: Request, labels: np.ndarray, classes: tuple[str, ...]
) -> Any:
    """Learn the classes, and as many new ones as -k leaves room for."""
    if fitting.model != "student":
        raise ValueError("--label needs --model student.")
    if len(classes) > MAX_COMPONENTS:
        raise ValueError(f"--label has {len(classes)} classes, over the limit of {MAX_COMPONENTS}.")
    count = fitting.k or len(classes)
    if count < len(classes):
        raise ValueError(f"-k is {count}, but --label has {len(classes)} classes.")
    new = (f"new {number}" for number in range(1, count - len(classes) + 1))
    return usable(classify(request, labels, (*classes, *new)))


def usable(result: Any) -> Any:
    """`result`, unless it failed. One that has not converged gets a warning."""
    status = Status(int(result.status))
    if not status.is_usable:
        raise FitFailedError(f"The fit failed. {status.message}")
    if status != Status.CONVERGED:
        say("Warning: the fit was still improving when it stopped. Raise --max-iter.")
    return result
