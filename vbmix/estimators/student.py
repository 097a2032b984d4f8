"""The Student mixture as a scikit-learn estimator."""

from collections.abc import Sized
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Self, cast

import numpy as np

from vbmix.core.columns.schema import Schema
from vbmix.core.result import Fit
from vbmix.core.types import Numbers, RowValues, TableLike, Targets
from vbmix.core.warm_start import Start
from vbmix.estimators.base import DensityEstimator, count_or_auto, in_float64
from vbmix.estimators.filling import decoded
from vbmix.estimators.tables import TableEstimator
from vbmix.jobs.model_selection import fit_student
from vbmix.jobs.request import Request
from vbmix.student import model
from vbmix.student.predict.outliers import Outliers
from vbmix.student.prior import Prior
from vbmix.student.result import StudentFit


@dataclass(eq=False, repr=False)
class StudentMixture(TableEstimator, DensityEstimator):
    """One density for a table with outliers and missing cells. Its clusters are its components.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        The number of clusters; "auto" infers it, up to 40.
    categorical, schema : default=None
        As for `MixtureClusterer`, but given neither, every column must hold numbers. Pass
        `categorical=[]` to take in just the text, categorical and boolean columns.
    covariance_type : {"full", "tied", "diag", "spherical", "factor"}, default="full"
    n_factors, tails, df, shape_method, background, prior, prune, learn_prior, starts, cells
        As for `vbmix.StudentMixture`.
    means_init : array of shape (K, d), default=None
        Start there, with no search.
    warm_start : bool, default=False
        Start each `fit` from the one before.
    n_init, max_iter, tol : default=None
        As for `vbmix.fit`; None takes the model's default (10, 1000 and 1e-6).
    random_state : int, RandomState or None, default=None

    Attributes
    ----------
    weights_, means_, scales_, df_ : arrays of shape (K,), (K, d), (K, d, d) and (K,)
        Largest cluster first. When the number is inferred or pruned, empty ones are left out.
        Here d counts the columns of numbers.
    loadings_, noise_variances_ : arrays of shape (K, d, q) and (K, d), under "factor"
    level_probabilities_ : tuple of arrays of shape (K, levels), one for each category
    covariances_ : array of shape (K, d, d)
        df / (df - 2) times the scales; infinite where df is 2 or less.
    n_clusters_, background_weight_, lower_bound_, converged_, n_iter_, fit_
    """

    n_components: int | str = "auto"
    _: KW_ONLY
    covariance_type: str = "full"
    n_factors: int | None = None
    tails: str = "joint"
    df: float | None = None
    shape_method: str = "importance"
    background: bool | str = "auto"
    prior: Prior | None = None
    prune: bool = False
    learn_prior: bool = True
    starts: str = "robust"
    cells: bool = False
    means_init: Numbers | None = None
    warm_start: bool = False
    fit_: StudentFit = field(init=False)

    @in_float64
    def partial_fit(
        self, X: TableLike, y: Targets | None = None, sample_weight: RowValues | None = None
    ) -> Self:
        """Take in a batch that is seen once. The first is fitted in full, so must be typical."""
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, sample_weight)
        X = self._validate(X)
        return self._adopt(self.fit_.partial_fit(X, weights=sample_weight))

    @in_float64
    def outliers(self, X: TableLike, level: float = 0.01) -> Outliers:
        """Each row's latent scale, tail probability, background probability and flag."""
        X = self._validate(X)
        return self.fit_.outliers(X, level)

    @in_float64
    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """(n_samples, d) new rows and (n_samples,) their clusters, -1 for a background."""
        rows, labels = super().sample(n_samples)
        return decoded(rows, self.schema_), labels

    @cached_property
    @in_float64
    def scales_(self) -> np.ndarray:
        """(K, d, d), formed only on request, since d may be thousands."""
        return np.array(self.fit_.scales)[: len(self.weights_)]

    @cached_property
    def covariances_(self) -> np.ndarray:
        finite = (self.df_ > 2)[:, None, None]
        inflation = 1 - 2 / np.where(finite, self.df_[:, None, None], np.inf)
        return np.where(finite, self.scales_ / inflation, np.inf)

    def _validate(self, X: TableLike, *, reset: bool = False) -> np.ndarray:
        if reset and self.categorical is None and self.schema is None:
            X = DensityEstimator._validate(self, X, reset=True)
            self._schema = self._named(Schema.infer(X))
            return X
        return super()._validate(X, reset=reset)

    def _solve(self, request: Request, start: Start | None) -> StudentFit:
        count = count_or_auto("n_components", self.n_components)
        settings = self._model_settings("n_components", "covariance_type", "categorical", "schema")
        mixture = model.StudentMixture(count or 1, covariance=self.covariance_type, **settings)
        if start is None:
            return fit_student(request, mixture, infer_count=count is None)
        if count is None:
            size = start.model.n_components if isinstance(start, Fit) else len(cast(Sized, start))
            mixture = mixture.replace(n_components=size, prune=True)
        return request.fit(mixture, start=start).largest_first()

    def _publish(self) -> None:
        result = self.fit_
        weights = np.array(result.weights)
        kept = slice(np.flatnonzero(weights)[-1] + 1 if result.model.prune else None)
        self.weights_, self.means_ = weights[kept], np.array(result.means)[kept]
        self.df_ = np.array(result.df)[kept]
        for name in ("scales_", "covariances_", "loadings_", "noise_variances_"):
            self.__dict__.pop(name, None)
        if result.has_factors:
            self.loadings_ = np.array(result.loadings)[kept]
            self.noise_variances_ = np.array(result.noise_variances)[kept]
        self.level_probabilities_ = tuple(np.array(p)[kept] for p in result.level_probabilities)
        self.n_clusters_ = int(result.n_clusters)
        self.background_weight_ = float(result.background_weight)
        self.lower_bound_ = self.objective_
