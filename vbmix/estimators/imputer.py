"""Imputation from a Student mixture, with uncertainty."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from vbmix.core.raw import is_frame
from vbmix.estimators.base import count_or_auto, in_float64, to_key
from vbmix.estimators.filling import as_array, as_frame
from vbmix.estimators.tables import TableEstimator
from vbmix.jobs.impute import fit_imputer
from vbmix.jobs.request import Request


class MixtureImputer(OneToOneFeatureMixin, TransformerMixin, TableEstimator):
    """Fill missing cells with their conditional means under a robust mixture.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        "auto" prunes from 10, keeping every component that improves the bound.
    categorical, schema : default=None
        As for `MixtureClusterer`.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
    n_init, max_iter, tol : default=None
        As for `vbmix.fit`.
    random_state : int, RandomState or None, default=None

    Attributes
    ----------
    n_components_, schema_, converged_, n_iter_, fit_
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        categorical: Any = None,
        schema: Any = None,
        covariance_type: str = "full",
        n_init: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.categorical = categorical
        self.schema = schema
        self.covariance_type = covariance_type
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @in_float64
    def transform(self, X: Any) -> np.ndarray:
        """(n, d) `X` with its gaps filled and every other cell unchanged."""
        table = self._validate(X)
        restore = (
            as_frame if self.fit_.levels and is_frame(X) and self._wants_frames() else as_array
        )
        return restore(X, np.array(self.fit_.impute(table)), self.schema_)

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
    def impute_multiple(self, X: Any, n_imputations: int = 20) -> Any:
        """(n_imputations, n, d) completed tables. Combine their analyses with `vbmix.pool`.

        A frame with categories other than booleans gives a list of frames.
        """
        table = self._validate(X)
        draws = np.array(self.fit_.impute_multiple(to_key(self.random_state), table, n_imputations))
        # Flags beside numbers are still a table of numbers.
        flags_only = all(isinstance(v, bool) for column in self.schema_ for v in column.levels)
        if is_frame(X) and not flags_only:
            return [as_frame(X, draw, self.schema_) for draw in draws]
        return np.stack([as_array(X, draw, self.schema_) for draw in draws])

    def _solve(self, request: Request) -> Any:
        return fit_imputer(request, count_or_auto("n_components", self.n_components))

    def _wants_frames(self) -> bool:
        chosen = getattr(self, "_sklearn_output_config", {})  # where `set_output` keeps it
        return chosen.get("transform", get_config()["transform_output"]) != "default"

    def _publish(self, result: Any) -> None:
        self.n_components_ = int(result.n_clusters)
