"""The Student mixture as a scikit-learn estimator."""

from collections.abc import Sized
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Self, cast

import numpy as np

from vbmix.core.columns.intervals import HostCells
from vbmix.core.columns.schema import Schema
from vbmix.core.result import Fit
from vbmix.core.runtime.jit import in_float64
from vbmix.core.types import Numbers, RowValues, TableLike, Targets
from vbmix.core.warm_start import Start
from vbmix.estimators.base import DensityEstimator, count_or_auto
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

    In the fitted attributes the largest cluster is first, and d counts the columns of numbers.
    When the number of clusters is inferred or pruned, empty ones are left out.

    Args:
        n_components: K, the number of clusters; "auto" infers it, up to 40.
        categorical: names or positions of categories that are coded as numbers. If this and
            `schema` are None, every column must hold numbers. Pass `[]` to take in just the text,
            categorical and boolean columns.
        schema: a whole `vbmix.Schema`, or a dict with a kind or `vbmix.Column` for some columns.
        covariance_type: "full", "tied", "diag", "spherical" or "factor".
        n_factors: q, the most factors under "factor". None means 8.
        tails: "joint", "independent", "point", "fixed" or "gaussian": see `vbmix.StudentMixture`.
        df: the degrees of freedom for `tails="fixed"`; None for all other tails.
        shape_method: "importance", "laplace" or "quadrature", to integrate the gamma's shape.
        background: whether a flat component takes scattered outliers; "auto" lets the bound say.
        prior: a `vbmix.Prior`. None follows the data.
        prune: treat `n_components` as an upper limit.
        learn_prior: learn the prior's scale and mean precision, which pools the covariances.
        starts: "robust" or "random".
        cells: flag the cells that do not fit the rest of their row, and treat them as missing.
        means_init: (K, d) means to start from, with no search. None searches.
        warm_start: start each `fit` from the one before.
        n_init: the number of starts. None means 10.
        max_iter: the most passes. None means 1000.
        tol: stop when a pass changes the bound by less than this per row. None means 1e-6.
        random_state: an integer, which gives the fit of `jax.random.key` with that seed; a
            `RandomState`; or None for NumPy's global one.

    Attributes:
        weights_: (K,) the shares of the clusters.
        means_: (K, d) their centres.
        scales_: (K, d, d) their scale matrices.
        df_: (K,) their degrees of freedom.
        covariances_: (K, d, d) df / (df - 2) times the scales; infinite where df is 2 or less.
        loadings_: (K, d, q) under "factor" only.
        noise_variances_: (K, d) under "factor" only.
        level_probabilities_: for each category, (K, levels) the probability of each level.
        n_clusters_: the number of components that did not empty themselves.
        background_weight_: the share of rows that belong to no cluster.
        lower_bound_: the evidence lower bound, which is `objective_`.
        schema_: the `vbmix.Schema` that says how each column was taken.
        fit_: the `vbmix.StudentFit`.
        objective_: the objective of `fit_`, a total over the rows.
        converged_: whether it settled within `max_iter` passes.
        n_iter_: the number of passes taken.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if the table had any.

    Examples:
        >>> mixture = vbmix.estimators.StudentMixture(2, random_state=0).fit(x)
        >>> print(mixture.weights_.round(1), np.sort(mixture.means_[:, 0]).round())
        [0.5 0.5] [-3.  3.]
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
        """Each row's latent scale, tail probability, background probability and flag, as (n,)."""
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
        """(K, d, d) scale matrices, formed only on request, since d may be thousands."""
        return np.array(self.fit_.scales)[: len(self.weights_)]

    @cached_property
    def covariances_(self) -> np.ndarray:
        """(K, d, d) df / (df - 2) times the scales; infinite where df is 2 or less."""
        finite = (self.df_ > 2)[:, None, None]
        inflation = 1 - 2 / np.where(finite, self.df_[:, None, None], np.inf)
        return np.where(finite, self.scales_ / inflation, np.inf)

    def _validate(self, X: TableLike, *, reset: bool = False) -> HostCells:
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
