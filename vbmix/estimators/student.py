"""The Student mixture as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np

from vbmix.estimators.base import DensityEstimator, MixtureEstimator, in_float64, to_key
from vbmix.student import model
from vbmix.student.counting import fit_unknown_count
from vbmix.student.outliers import Outliers
from vbmix.student.prior import Prior


class StudentBased(MixtureEstimator):
    """An estimator that fits a `vbmix.StudentMixture` of a given or inferred size."""

    n_components: int | str
    covariance_type: str

    def _student(self, *own: str) -> model.StudentMixture:
        count: Any = 1 if self.n_components == "auto" else self.n_components
        settings = self._model_settings("n_components", "covariance_type", *own)
        return model.StudentMixture(count, covariance=self.covariance_type, **settings)

    def _solve(self, X: np.ndarray, **options: Any) -> Any:
        if self.n_components != "auto":
            return super()._solve(X, **options).largest_first()
        key, settings = to_key(self.random_state), self._model()
        assert isinstance(settings, model.StudentMixture)
        return fit_unknown_count(settings, key, X, **self._loop(), **options).largest_first()


class StudentMixture(StudentBased, DensityEstimator):
    """Robust clustering of a table with outliers and missing cells.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        The number of clusters; "auto" infers it, up to 40.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
    tails, df, shape_method, background, prior, prune, learn_prior, starts
        As for `vbmix.StudentMixture`.
    n_init, max_iter, tol : default=None
        As for `vbmix.fit`; None takes the model's default (10, 1000 and 1e-6).
    random_state : int, RandomState or None, default=None

    Attributes
    ----------
    weights_, means_, scales_, df_ : arrays of shape (K,), (K, d), (K, d, d) and (K,)
        Largest cluster first. When the number is inferred or pruned, empty ones are left out.
    covariances_ : array of shape (K, d, d)
        df / (df - 2) times the scales; infinite where df is 2 or less.
    n_clusters_, background_weight_, lower_bound_, converged_, n_iter_, fit_
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        covariance_type: str = "full",
        tails: str = "joint",
        df: float | None = None,
        shape_method: str = "importance",
        background: bool | str = "auto",
        prior: Prior | None = None,
        prune: bool = False,
        learn_prior: bool = True,
        starts: str = "robust",
        n_init: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.tails = tails
        self.df = df
        self.shape_method = shape_method
        self.background = background
        self.prior = prior
        self.prune = prune
        self.learn_prior = learn_prior
        self.starts = starts
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @in_float64
    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take in a batch that is seen once. The first is fitted in full, so must be typical."""
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, sample_weight)
        X = self._validate(X)
        return self._adopt(self.fit_.partial_fit(X, weights=sample_weight))

    @in_float64
    def outliers(self, X: Any, level: float = 0.01) -> Outliers:
        """Each row's latent scale, tail probability, background probability and flag."""
        X = self._validate(X)
        return self.fit_.outliers(X, level)

    def _model(self) -> model.StudentMixture:
        return self._student()

    def _publish(self, result: Any) -> None:
        weights = np.array(result.weights)
        kept = slice(np.flatnonzero(weights)[-1] + 1 if result.model.prune else None)
        self.weights_, self.means_ = weights[kept], np.array(result.means)[kept]
        self.scales_, self.df_ = np.array(result.scales)[kept], np.array(result.df)[kept]
        finite = (self.df_ > 2)[:, None, None]
        inflation = 1 - 2 / np.where(finite, self.df_[:, None, None], np.inf)
        self.covariances_ = np.where(finite, self.scales_ / inflation, np.inf)
        self.n_clusters_ = int(result.n_clusters)
        self.background_weight_ = float(result.background_weight)
        self.lower_bound_ = self.objective_
