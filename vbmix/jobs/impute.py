"""Imputation: which fit fills the gaps."""

import numpy as np

from vbmix.jobs.cells import minding_cells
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
    return minding_cells(request, request.fit(model)).largest_first()


def repaired(fit: StudentFit, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`x` with its suspect cells blanked; the same with every gap filled; and their mask."""
    flag, expected, _ = map(np.asarray, fit.cells(x))
    sound = np.where(flag, np.nan, x)
    return sound, np.where(flag, expected, fit.impute(sound)), flag
