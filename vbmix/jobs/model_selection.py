"""How each family's own fit finds its number of components, and when a binned fit is refined.

A family is imported only when it is asked for, since that takes time.
"""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from vbmix.core.fit import fit
from vbmix.jobs.cluster.fit import cluster
from vbmix.jobs.request import Request
from vbmix.jobs.separation import stands_apart
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit

if TYPE_CHECKING:
    from vbmix.binned.result import BinMarginalFit
    from vbmix.gtm.result import GTMFit
    from vbmix.laplace.result import LaplaceFit

LIMITS = (10, 20, 40)
_MOST_BINNED = 20
_REFINED_ROWS = 100_000
_MOST_FULL_COLUMNS_FOR_COUNTING = 32
_GTM_SIDE = 16
_ROWS_TO_JUDGE = 10  # for each column; with fewer, any two halves seem to stand apart


def fit_student(
    request: Request, model: StudentMixture, *, infer_count: bool, limits: Sequence[int] = LIMITS
) -> StudentFit:
    """Fit `model`; or prune it from each of `limits` until one leaves components to spare."""
    if not infer_count:
        return request.fit(model).largest_first()
    for limit in limits:
        result = request.fit(model.replace(n_components=limit, prune=True))
        if int(result.n_clusters) < limit:
            break
    else:
        request.say(f"The search stops at {limit} clusters and there may be more. Give a number.")
    return (_halves(request, result) or result).largest_first()


def _halves(request: Request, whole: StudentFit) -> StudentFit | None:
    """Two clusters in place of one, if they stand apart and have the rows to show it.

    The sparsity penalty is meant for mild structure, and should not hide a clear division.
    """
    n_columns, n_rows = len(whole.frame.spread), np.sum(np.asarray(whole.state.counts))
    least = _ROWS_TO_JUDGE * (n_columns + 3)
    if int(whole.n_clusters) != 1 or whole.has_factors or not n_columns or n_rows < 2 * least:
        return None
    halves = request.fit(whole.model.replace(n_components=2, prune=False))
    sizeable = n_rows * np.min(np.asarray(halves.weights)) >= least
    return halves if sizeable and stands_apart(halves) else None


def fit_laplace(request: Request, n_clusters: int | None) -> "LaplaceFit":
    """A Student mixture does the counting, since a Laplace likelihood keeps rising with K."""
    from vbmix.laplace.model import LaplaceMixture

    if request.schema:
        LaplaceMixture(1).check_levels(request.schema.levels, request.schema.names)
    if n_clusters is None:
        narrow = request.x.shape[1] <= _MOST_FULL_COLUMNS_FOR_COUNTING
        counter = cluster(request.replace(covariance="full" if narrow else "diag"))
        n_clusters = max(int(counter.n_clusters), 1)
    return request.fit(LaplaceMixture(n_clusters))


def fit_gtm(request: Request, side: int | None) -> "GTMFit":
    """A square map."""
    from vbmix.gtm.model import GTM

    return request.fit(GTM((side or _GTM_SIDE,) * 2))


def fit_binned(
    request: Request,
    n_clusters: int | None,
    n_bins: int | None = None,
    refine: bool | str = "auto",
) -> "BinMarginalFit":
    """Fit the histograms, adding clusters while the criterion rises if no number is given."""
    from vbmix.binned.counts import BinCounts
    from vbmix.binned.model import BinMarginalMixture
    from vbmix.binned.result import AmbiguousFitWarning

    n_bins = max(100, 4 * (n_clusters or 1)) if n_bins is None else n_bins
    model = BinMarginalMixture(1 if n_clusters is None else n_clusters, n_bins=n_bins)
    if request.schema:
        model.check_levels(request.schema.levels, request.schema.names)
    counts = BinCounts.from_rows(request.rows, n_bins, weights=request.weights)
    on_counts = request.replace(source=counts, weights=None, schema=None, solve=fit)
    with warnings.catch_warnings():
        if refine:
            warnings.simplefilter("ignore", AmbiguousFitWarning)
        result = on_counts.fit(model)
        for count in range(2, 0 if n_clusters else _MOST_BINNED + 1):
            request.say(f"Trying {count} clusters ...")
            larger = on_counts.fit(model.replace(n_components=count))
            if not larger.criterion > result.criterion:
                break
            result = larger
    # Histograms can pair the columns wrongly unnoticed, and a short table is cheap to check.
    doubtful = result.ambiguous or counts.n_observed.max() <= _REFINED_ROWS
    if doubtful if refine == "auto" else refine:
        request.say("Refining on the rows ...")
        result = result.refine(request.rows, weights=request.weights, max_iter=100)
    return result.replace(schema=request.schema)
