"""A fitted Laplace mixture, with its parameters in the units of x."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbmix.core.result import Fit
from vbmix.core.runtime.jit import quick_jit
from vbmix.laplace.density import LaplaceDensity
from vbmix.laplace.state import LaplaceState

if TYPE_CHECKING:
    from vbmix.laplace.model import LaplaceMixture  # noqa: F401


class LaplaceFit(Fit["LaplaceMixture", LaplaceState]):
    """The result of fitting a `LaplaceMixture`. Its objective is the log likelihood.

    Its fields are those of `Fit`, and its `means` are medians.

    Examples:
        >>> laplace = vbmix.fit(vbmix.LaplaceMixture(2), key, x, n_init=1)
        >>> print(laplace.scales.shape, f"{np.mean(laplace.scales):.1f}")  # √(2 / π) for a normal
        (2, 2) 0.8
    """

    @property
    def scales(self) -> Float[Array, "K d"]:
        """(K, d) scales b, the mean absolute deviations. A standard deviation is √2 b."""
        return self._summary("scales")

    @property
    def density(self) -> LaplaceDensity:
        """The fitted density in standard units, through which predictions go."""
        return LaplaceDensity(self.state.frame, self.state.parameters)

    @property
    def n_parameters(self) -> Array | int:
        """The number of free weights, locations and scales, of the components that are in use."""
        size = self.model.n_components if self.model.n_active is None else self.model.n_active
        return size * (1 + 2 * self.frame.spread.shape[-1]) - 1

    def _reordered(self, order: Array) -> "LaplaceFit":
        def reorder(leaf: Array) -> Array:  # an optimiser's memory is shaped as the parameters
            return leaf[order] if leaf.shape[:1] == order.shape else leaf

        parameters, descent = jax.tree.map(reorder, (self.state.parameters, self.state.descent))
        return self.replace(state=self.state.replace(parameters=parameters, descent=descent))

    def _parameters(self) -> dict[str, Array]:
        return _summarise(self.density)


@partial(quick_jit, work="rowless")
def _summarise(density: LaplaceDensity) -> dict[str, Array]:
    frame, parameters = density.frame, density.parameters
    return {
        "weights": jnp.exp(parameters.log_weights),
        "means": frame.to_original(parameters.locations),
        "scales": jnp.exp(parameters.log_scales) * frame.spread[None],
    }
