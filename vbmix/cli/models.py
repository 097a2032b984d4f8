"""From the flags to a fit."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

import vbmix
from vbmix.cli import FitFailedError
from vbmix.cli.options import Fitting
from vbmix.cli.setting import say
from vbmix.core import checks
from vbmix.core.status import Status
from vbmix.student.counting import LIMITS, fit_unknown_count, for_imputing

MAX_FULL_COLUMNS = 256
MAX_COLUMNS = 20_000
MAX_COMPONENTS = 200
MAX_GTM_SIDE = 64
_REFINED_ROWS = 100_000

# vbmix.fit, or vbmix.fit_stream with its own options filled in.
Solver = Callable[..., Any]


def check_limits(fitting: Fitting, n_rows: int, n_columns: int) -> None:
    """Refuse at once what would run for hours or exhaust memory."""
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


def fit_clusters(
    fitting: Fitting, x: Any, solve: Solver = vbmix.fit, *, imputing: bool = False
) -> Any:
    """Fit the family that the flags name, inferring its size if -k is not given."""
    key, k, loop = jax.random.key(fitting.seed), fitting.k, _loop(fitting)
    if fitting.model == "gtm":
        return _usable(solve(vbmix.GTM((k or 16, k or 16)), key, x, **loop))
    if fitting.model == "binned":
        return _usable(_fit_binned(key, x, k, loop))
    if fitting.model == "laplace":
        if solve is not vbmix.fit:
            raise ValueError("--model laplace needs all rows in memory, so it cannot --stream.")
        if not k:
            # A Laplace likelihood keeps rising with K unless the clusters really are Laplace.
            counter = replace(
                fitting, model="student", covariance="full" if x.shape[1] <= 32 else "diag"
            )
            k = int(fit_clusters(counter, x).n_clusters)
        return _usable(solve(vbmix.LaplaceMixture(k), key, x, **loop))
    model = vbmix.StudentMixture(k or 1, covariance=fitting.covariance)
    if k or imputing:
        result = solve(model if k else for_imputing(fitting.covariance), key, x, **loop)
    else:
        result = fit_unknown_count(model, key, x, solve=solve, **loop)
        if int(result.n_clusters) == LIMITS[-1]:
            say(f"The search stops at {LIMITS[-1]} clusters and there may be more; try -k.")
    return _usable(result).largest_first()


def fit_classes(
    fitting: Fitting, x: np.ndarray, labels: np.ndarray, classes: tuple[str, ...]
) -> Any:
    """One component for each class, and as many new classes as -k leaves room for."""
    if fitting.model != "student":
        raise ValueError("--label needs --model student.")
    if len(classes) > MAX_COMPONENTS:
        raise ValueError(f"--label has {len(classes)} classes, over the limit of {MAX_COMPONENTS}.")
    count = fitting.k or len(classes)
    if count < len(classes):
        raise ValueError(f"-k is {count}, but --label has {len(classes)} classes.")
    model = vbmix.StudentMixture(count, covariance=fitting.covariance)
    result = vbmix.fit(model, jax.random.key(fitting.seed), x, labels=labels, **_loop(fitting))
    new = (f"new {number}" for number in range(1, count - len(classes) + 1))
    return _usable(result).replace(classes=(*classes, *new))


def _loop(fitting: Fitting) -> dict[str, Any]:
    for flag, value in (("--n-init", fitting.n_init), ("--max-iter", fitting.max_iter)):
        if value is not None:
            checks.check_count(flag, value)
    return {"n_init": fitting.n_init, "max_iter": fitting.max_iter}


def _fit_binned(key: jax.Array, x: Any, k: int | None, loop: dict[str, Any]) -> Any:
    counts = vbmix.BinCounts.from_rows(x, max(100, 4 * (k or 1)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vbmix.AmbiguousFitWarning)
        result = vbmix.fit(vbmix.BinMarginalMixture(k or 1), key, counts, **loop)
        for count in range(2, 0 if k else LIMITS[1] + 1):
            say(f"Trying {count} clusters ...")
            larger = vbmix.fit(vbmix.BinMarginalMixture(count), key, counts, **loop)
            if not larger.criterion > result.criterion:
                break
            result = larger
    # Histograms can pair the columns wrongly unnoticed, and a short table is cheap to check.
    if result.ambiguous or counts.n_observed.max() <= _REFINED_ROWS:
        say("Refining on the rows ...")
        return result.refine(x, max_iter=100)
    return result


def _usable(result: Any) -> Any:
    status = Status(int(result.status))
    if not status.is_usable:
        raise FitFailedError(f"The fit failed. {status.message}")
    if status != Status.CONVERGED:
        say("Warning: the fit was still improving when it stopped. Raise --max-iter.")
    return result
