"""Choose the number of components when not even an upper limit is given."""

from collections.abc import Callable
from typing import Any

from jax import Array

from vbmix.core.fitting import fit
from vbmix.student.model import StudentMixture
from vbmix.student.prior import Prior
from vbmix.student.result import StudentFit

LIMITS = (10, 20, 40)


def fit_unknown_count(
    model: StudentMixture, key: Array, x: Any, *, solve: Callable[..., Any] = fit, **options: Any
) -> StudentFit:
    """Prune from each of `LIMITS` in turn, until one leaves components to spare."""
    for limit in LIMITS:
        result = solve(model.replace(n_components=limit, prune=True), key, x, **options)
        if int(result.n_clusters) < limit:
            break
    return result


def for_imputing(covariance: str) -> StudentMixture:
    """Prune under a flat prior on the weights: imputing gains from detail that is no cluster."""
    return StudentMixture(
        LIMITS[0], covariance=covariance, prune=True, prior=Prior(concentration=1)
    )
