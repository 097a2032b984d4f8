"""The GTM as a scikit-learn estimator."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from vbmix.core import checks
from vbmix.core.types import TableLike
from vbmix.estimators.base import DensityEstimator, in_float64
from vbmix.gtm import model
from vbmix.gtm.density import GTMOutliers
from vbmix.gtm.result import GTMFit


@dataclass(eq=False, repr=False)
class GTM(ClassNamePrefixFeaturesOutMixin, TransformerMixin, DensityEstimator):
    """A robust map of a table onto a line or a square. Its clusters are the nodes of the grid.

    Parameters
    ----------
    grid, noise, df, learn_df, basis, basis_width, weight_decay, scaling
        As for `vbmix.GTM`.
    projection : {"mean", "mode"}, default="mean"
        What `transform` returns.
    warm_start : bool, default=False
        Start each `fit` from the one before.
    n_init, max_iter, tol : default=None
        As for `vbmix.fit`.
    random_state : int, RandomState or None, default=None

    Attributes
    ----------
    nodes_, means_, magnification_, df_ : arrays of shape (K, L), (K, d), (K,) and (K,)
    weights_, objective_, converged_, n_iter_, fit_
    """

    grid: tuple[int, ...] = (16, 16)
    _: KW_ONLY
    noise: str = "student"
    df: float = 3.0
    learn_df: bool | str = False
    basis: tuple[int, ...] | None = None
    basis_width: float = 1.0
    weight_decay: float = 0.1
    scaling: str = "column"
    projection: str = "mean"
    warm_start: bool = False
    fit_: GTMFit = field(init=False)

    @in_float64
    def transform(self, X: TableLike) -> np.ndarray:
        """(n, L) positions on the map, in [-1, 1]."""
        X = self._validate(X)
        return np.array(self.fit_.project(X, self.projection))

    @in_float64
    def inverse_transform(self, X: TableLike) -> np.ndarray:
        """(n, d) images of (n, L) positions on the map."""
        check_is_fitted(self)
        return np.array(self.fit_.inverse(X))

    @in_float64
    def outliers(self, X: TableLike, level: float = 0.01) -> GTMOutliers:
        """Each row's latent scale, tail probability and flag."""
        X = self._validate(X)
        return self.fit_.outliers(X, level)

    def _model(self) -> model.GTM:
        checks.check_choice("projection", self.projection, ("mean", "mode"))
        return model.GTM(**self._model_settings("projection"))

    def _publish(self) -> None:
        super()._publish()
        result = self.fit_
        self.nodes_, self.df_ = np.array(result.nodes), np.array(result.df)
        self.magnification_ = np.array(result.magnification)
        self._n_features_out = self.nodes_.shape[1]
