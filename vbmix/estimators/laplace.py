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

    Args:
        n_components: K.
        method: "em" is exact EM by weighted medians; "adam" follows minibatch gradients.
        min_scale: the smallest scale, one number or (d,). None follows each column's rounding and
            ties.
        starts: "robust" uses trimmed k-means; "random" draws from a standard normal.
        batch_size: rows in a minibatch, for "adam".
        learning_rate: Adam's step, in standard units.
        optimizer: an optax optimiser for `method="adam"`. None means Adam.
        means_init: (K, d) centres to start from, with no search. None searches.
        warm_start: start each `fit` from the one before.
        n_init: the number of starts. None means 10.
        max_iter: the most passes. None means 1000.
        tol: stop when a pass changes the objective by less than this per row. None means 1e-6.
        random_state: an integer, which gives the fit of `jax.random.key` with that seed; a
            `RandomState`; or None for NumPy's global one.

    Attributes:
        weights_: (K,) the shares of the clusters.
        means_: (K, d) their medians.
        scales_: (K, d) their mean absolute deviations.
        fit_: the `vbmix.LaplaceFit`.
        objective_: the objective of `fit_`, a total over the rows.
        converged_: whether it settled within `max_iter` passes.
        n_iter_: the number of passes taken.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if the table had any.

    Examples:
        >>> mixture = vbmix.estimators.LaplaceMixture(2, n_init=1, random_state=0).fit(x)
        >>> print(np.sort(mixture.means_[:, 0]).round())
        [-3.  3.]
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
