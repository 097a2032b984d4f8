"""Imputation: which fit fills the gaps."""

from vbmix.jobs.cluster import LIMITS
from vbmix.jobs.request import Request
from vbmix.student.model import StudentMixture
from vbmix.student.prior import Prior
from vbmix.student.result import StudentFit


def fit_imputer(request: Request, n_components: int | None = None) -> StudentFit:
    """Prune under a flat prior on the weights: imputing gains from detail that is no cluster."""
    model = StudentMixture(n_components or LIMITS[0], covariance=request.covariance)
    if n_components is None:
        model = model.replace(prune=True, prior=Prior(concentration=1))
    return request.fit(model).largest_first()
