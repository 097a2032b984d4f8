"""Outlier detection with a Student mixture."""

from typing import Any

import numpy as np
from sklearn.base import OutlierMixin

from vbmix.core import checks
from vbmix.estimators.base import in_float64
from vbmix.estimators.student import StudentBased
from vbmix.student.model import StudentMixture
from vbmix.student.outliers import Outliers


class MixtureOutlierDetector(OutlierMixin, StudentBased):
    """Flag rows that lie far from every cluster, judged on their observed cells.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
    level : float, default=0.01
        The share of ordinary rows that may be flagged for their tail probability.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
    n_init, max_iter, tol : default=None
        As for `vbmix.fit`.
    random_state : int, RandomState or None, default=None

    Attributes
    ----------
    offset_ : float
        log(level); `decision_function` is `score_samples` less this.
    converged_, n_iter_, fit_
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        level: float = 0.01,
        covariance_type: str = "full",
        n_init: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.level = level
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

    def score_samples(self, X: Any) -> np.ndarray:
        """(n,) the lower, the more abnormal.

        The log of the tail probability, or of `level` times the odds against the background if
        that is smaller.
        """
        rows, tiny = self.outliers(X), np.finfo(float).tiny
        odds = np.maximum(1 - rows.background_probability, 1e-16)
        odds /= np.maximum(rows.background_probability, 1e-16)
        return np.log(np.maximum(np.minimum(rows.tail_probability, self.level * odds), tiny))

    def decision_function(self, X: Any) -> np.ndarray:
        """(n,) negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """(n,) -1 for an outlier and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _model(self) -> StudentMixture:
        checks.check_probability("level", self.level)
        return self._student("level")

    def _publish(self, result: Any) -> None:
        self.offset_ = float(np.log(self.level))
