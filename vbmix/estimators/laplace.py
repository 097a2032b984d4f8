"""The Laplace mixture as a scikit-learn estimator."""

from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from vbmix.core.types import Numbers
from vbmix.estimators.base import DensityEstimator
from vbmix.laplace import model
from vbmix.laplace.result import LaplaceFit

if TYPE_CHECKING:
    import optax


@dataclass(eq=False, repr=False)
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

    n_components: int = 1
    _: KW_ONLY
    method: str = "em"
    min_scale: Numbers | None = None
    starts: str = "robust"
    batch_size: int = 64
    learning_rate: float = 0.02
    optimizer: "optax.GradientTransformation | None" = None
    means_init: Numbers | None = None
    warm_start: bool = False
    fit_: LaplaceFit = field(init=False)

    def _model(self) -> model.LaplaceMixture:
        return model.LaplaceMixture(**self._model_settings())

    def _publish(self) -> None:
        super()._publish()
        result = self.fit_
        self.scales_ = np.array(result.scales)
