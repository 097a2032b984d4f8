"""From the flags to a job."""

from collections.abc import Callable

import jax
import numpy as np

import vbmix
from vbmix.cli.interrupts import FitFailedError
from vbmix.cli.limits import MAX_COMPONENTS
from vbmix.cli.options import Fitting
from vbmix.cli.setting import say
from vbmix.core.columns.intervals import HostCells
from vbmix.core.columns.schema import Schema
from vbmix.core.result import Fit
from vbmix.core.run import Status
from vbmix.io.tables import FileChunks
from vbmix.jobs import model_selection
from vbmix.jobs.classify import classify
from vbmix.jobs.cluster.fit import cluster
from vbmix.jobs.request import Request


def request_for(
    fitting: Fitting,
    x: HostCells | FileChunks,
    schema: Schema,
    solve: Callable[..., Fit] = vbmix.fit,
) -> Request:
    """The table and the flags, as a job takes them."""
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


def fit_clusters(fitting: Fitting, request: Request) -> Fit:
    """Fit the family that the flags name, inferring its size if -k is not given."""
    if fitting.model == "student":
        return usable(cluster(request, fitting.k or fitting.counts))
    jobs: dict[str, Callable[[Request, int | None], Fit]] = {
        "laplace": model_selection.fit_laplace,
        "gtm": model_selection.fit_gtm,
        "binned": model_selection.fit_binned,
    }
    return usable(jobs[fitting.model](request, fitting.k))


def fit_classes(
    fitting: Fitting, request: Request, labels: np.ndarray, classes: tuple[str, ...]
) -> Fit:
    """Learn the classes, and as many new ones as -k leaves room for."""
    if len(classes) > MAX_COMPONENTS:
        raise ValueError(f"--label has {len(classes)} classes, over the limit of {MAX_COMPONENTS}.")
    count = fitting.k or len(classes)
    if count < len(classes):
        raise ValueError(f"-k is {count}, but --label has {len(classes)} classes.")
    new = (f"new {number}" for number in range(1, count - len(classes) + 1))
    return usable(classify(request, labels, (*classes, *new)))


def usable(result: Fit) -> Fit:
    """`result`, unless it failed. One that has not converged gets a warning."""
    status = Status(int(result.status))
    if not status.is_usable:
        raise FitFailedError(f"The fit failed. {status.message}")
    if status != Status.CONVERGED:
        say("Warning: the fit was still improving when it stopped. Raise --max-iter.")
    return result
