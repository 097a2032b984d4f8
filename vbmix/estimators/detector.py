"""Outlier detection with a Student mixture."""

from typing import Any

import numpy as np
from sklearn.base import OutlierMixin

from vbmix.core import checks
from vbmix.estimators.base import count_or_auto, in_float64
from vbmix.estimators.tables import TableEstimator
from vbmix.jobs.detect import fit_detector, score_rows
from vbmix.jobs.request import Request
from vbmix.student.outliers import Outliers


class MixtureOutlierDetector(OutlierMixin, TableEstimator):
    """Flag rows that lie far from every cluster, judged on their observed cells.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
    level : float, default=0.01
        The share of ordinary rows that may be flagged for their tail probability.
    categorical, schema : default=None
        As for `MixtureClusterer`.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
    n_init, max_iter, tol : default=None
        As for `vbmix.fit`.
    random_state : int, RandomState or None, default=None

    Attributes
    ----------
    offset_ : float
        log(level); `decision_function` is `score_samples` less this.
    schema_, converged_, n_iter_, fit_
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        level: float = 0.01,
        categorical: Any = None,
        schema: Any = None,
        covariance_type: str = "full",
        n_init: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.level = level
        self.categorical = categorical
        self.schema = schema
        self.covariance_type = covariance_type
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @in_float64
    def outliers(self, X: Any) -> Outliers:
        """Each row's latent scale, tail probability, background probability and flag."""
        X = self._validate(X)
        return self.fit_.outliers(X, self.level)

    @in_float64
    def score_samples(self, X: Any) -> np.ndarray:
        """(n,) the lower, the more abnormal.

        The log of the tail probability, or of `level` times the odds against the background if
        that is smaller.
        """
        X = self._validate(X)
        return score_rows(self.fit_, X, self.level)

    def decision_function(self, X: Any) -> np.ndarray:
        """(n,) negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """(n,) -1 for an outlier and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _solve(self, request: Request) -> Any:
        checks.check_probability("level", self.level)
        return fit_detector(request, count_or_auto("n_components", self.n_components))

    def _publish(self, result: Any) -> None:
        self.offset_ = float(np.log(self.level))
