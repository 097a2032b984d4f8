"""Infer the number of clusters when not even an upper limit is given."""

from typing import Any

from jax import Array

from vbmix.core.fitting import fit
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit

LIMITS = (10, 20, 40)


def fit_unknown_count(model: StudentMixture, key: Array, x: Any, **options: Any) -> StudentFit:
    """Prune from each of `LIMITS` in turn, until one leaves components to spare."""
    for limit in LIMITS:
        result = fit(model.replace(n_components=limit, prune=True), key, x, **options)
        if int(result.n_clusters) < limit:
            break
    return result
