"""The Laplace mixture as a scikit-learn estimator."""

from typing import TYPE_CHECKING

import numpy as np

from vbmix.core.types import Numbers, Seed
from vbmix.estimators.base import DensityEstimator
from vbmix.laplace import model
from vbmix.laplace.result import LaplaceFit

if TYPE_CHECKING:
    import optax


class LaplaceMixture(DensityEstimator):
    """A mixture whose components are products of Laplace densities.

    Parameters
    ----------
    n_components : int, default=1
    method, min_scale, starts, batch_size, learning_rate, optimizer
        As for `vbmix.LaplaceMixture`.
    means_init : array of shape (K, d), default=None
        Start there, with no search.
    warm_start : bool, default=False
        Start each `fit` from the one before.
    n_init, max_iter, tol : default=None
        As for `vbmix.fit`.
    random_state : int, RandomState or None, default=None

    Attributes
    ----------
    weights_, means_, scales_ : arrays of shape (K,), (K, d) and (K, d)
    objective_, converged_, n_iter_, fit_
    """

    fit_: LaplaceFit

    def __init__(
        self,
        n_components: int = 1,
        *,
        method: str = "em",
        min_scale: Numbers | None = None,
        starts: str = "robust",
        batch_size: int = 64,
        learning_rate: float = 0.02,
        optimizer: "optax.GradientTransformation | None" = None,
        means_init: Numbers | None = None,
        warm_start: bool = False,
        n_init: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.min_scale = min_scale
        self.starts = starts
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.optimizer = optimizer
        self.means_init = means_init
        self.warm_start = warm_start
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def _model(self) -> model.LaplaceMixture:
        return model.LaplaceMixture(**self._model_settings())

    def _publish(self) -> None:
        super()._publish()
        result = self.fit_
        self.scales_ = np.array(result.scales)
