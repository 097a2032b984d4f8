"""The GTM as a scikit-learn estimator."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from vbmix.core import checks
from vbmix.core.runtime.jit import in_float64
from vbmix.core.types import TableLike
from vbmix.estimators.base import DensityEstimator
from vbmix.gtm import model
from vbmix.gtm.density import GTMOutliers
from vbmix.gtm.result import GTMFit


@dataclass(eq=False, repr=False)
class GTM(ClassNamePrefixFeaturesOutMixin, TransformerMixin, DensityEstimator):
    """A robust map of a table onto a line or a square. Its clusters are the nodes of the grid.

    Args:
        grid: the number of nodes along each of L latent axes, where L is 1 or 2. There are K in
            all.
        noise: "student", which outliers do not bend, or "gaussian".
        df: the degrees of freedom of Student noise, or where learning them starts.
        learn_df: False, "shared" for one df, or "node" for one at each node.
        basis: the number of basis functions along each axis. None is (4, 4), or (8,) for a curve.
        basis_width: their standard deviation, as a multiple of their spacing.
        weight_decay: the penalty on the map's coefficients; more gives a stiffer map.
        scaling: the noise follows the spread of each "column", is "common" to all, or is "learned".
        projection: whether `transform` returns each row's posterior "mean" or "mode".
        warm_start: start each `fit` from the one before.
        n_init: the number of starts. None means 1.
        max_iter: the most passes. None means 1000.
        tol: stop when a pass changes the objective by less than this per row. None means 1e-5.
        random_state: an integer, which gives the fit of `jax.random.key` with that seed; a
            `RandomState`; or None for NumPy's global one.

    Attributes:
        nodes_: (K, L) the latent positions of the nodes, in [-1, 1].
        means_: (K, d) their images.
        weights_: (K,) each 1 / K.
        magnification_: (K,) how much the map stretches area, or length, at each node.
        df_: (K,) degrees of freedom; infinite for Gaussian noise.
        fit_: the `vbmix.GTMFit`.
        objective_: the objective of `fit_`, a total over the rows.
        converged_: whether it settled within `max_iter` passes.
        n_iter_: the number of passes taken.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if the table had any.

    Examples:
        >>> positions = vbmix.estimators.GTM((10,), random_state=0).fit_transform(x)
        >>> print(positions.shape, abs(np.corrcoef(positions[:, 0], y)[0, 1]) > 0.8)
        (400, 1) True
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
        """Each row's latent scale, tail probability and flag, as (n,)."""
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
