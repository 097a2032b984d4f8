"""Outlier detection: which fit judges the rows, and how its verdicts become one score."""

from typing import Any

import numpy as np

from vbmix.jobs.cluster import fit_student
from vbmix.jobs.request import Request
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit


def fit_detector(request: Request, n_components: int | None = None) -> StudentFit:
    """One density, with as many components as the table has clusters."""
    model = StudentMixture(n_components or 1, covariance=request.covariance)
    return fit_student(request, model, infer_count=n_components is None)


def score_rows(fit: StudentFit, x: Any, level: float) -> np.ndarray:
    """(n,) the log of the tail probability, or of `level` times the odds against the background."""
    rows, tiny = fit.outliers(x, level), np.finfo(float).tiny
    stray = np.asarray(rows.background_probability)
    odds = np.maximum(1 - stray, 1e-16) / np.maximum(stray, 1e-16)
    return np.log(np.maximum(np.minimum(rows.tail_probability, level * odds), tiny))
