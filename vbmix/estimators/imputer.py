"""Imputation from a Student mixture, with uncertainty."""

from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from vbmix.estimators.base import MixtureEstimator, in_float64, to_key
from vbmix.student.counting import for_imputing
from vbmix.student.model import StudentMixture


class MixtureImputer(OneToOneFeatureMixin, TransformerMixin, MixtureEstimator):
    """Fill missing cells with their conditional means under a robust mixture.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        "auto" prunes from 10, keeping every component that improves the bound.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
    n_init, max_iter, tol : default=None
        As for `vbmix.fit`.
    random_state : int, RandomState or None, default=None

    Attributes
    ----------
    n_components_, converged_, n_iter_, fit_
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        covariance_type: str = "full",
        n_init: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @in_float64
    def transform(self, X: Any) -> np.ndarray:
        """(n, d) `X` with its gaps filled and every other cell unchanged."""
        X = self._validate(X)
        return self.fit_.impute(X)

    @in_float64
    def impute_sd(self, X: Any) -> np.ndarray:
        """(n, d) standard deviation of each missing cell; 0 where observed."""
        X = self._validate(X)
        return self.fit_.impute_sd(X)

    @in_float64
    def impute_interval(self, X: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper (n, d) ends of a central interval for each cell."""
        X = self._validate(X)
        return self.fit_.impute_interval(X, level)

    @in_float64
    def impute_multiple(self, X: Any, n_imputations: int = 20) -> np.ndarray:
        """(n_imputations, n, d) completed tables. Combine their analyses with `vbmix.pool`."""
        X = self._validate(X)
        return self.fit_.impute_multiple(to_key(self.random_state), X, n_imputations)

    def _model(self) -> StudentMixture:
        if self.n_components == "auto":
            return for_imputing(self.covariance_type)
        return StudentMixture(self.n_components, covariance=self.covariance_type)  # type: ignore[arg-type]

    def _publish(self, result: Any) -> None:
        self.n_components_ = int(result.n_clusters)
