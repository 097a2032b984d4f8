"""The density of a Laplace mixture. Cells are independent in a component, so gaps drop out."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc

from vbmix.core.density import Density
from vbmix.core.types import Missing, PerComponent, Values
from vbmix.laplace.state import LaplaceParameters


def log_joint(parameters: LaplaceParameters, values: Values, missing: Missing) -> PerComponent:
    """The log of each component's weight times its density of the observed cells."""
    observed = (~missing).astype(values.dtype)
    log_peak = parameters.log_weights[:, None] - (parameters.log_scales + math.log(2)) @ observed
    return log_peak - _distance(parameters, values, observed)


def _distance(parameters: LaplaceParameters, values: Array, observed: Array) -> Array:
    """(K, rows) sums of absolute deviations over their scales."""
    # A distance that overflows must still leave the row a finite probability.
    limit = float(jnp.finfo(values.dtype).max) ** 0.7
    deviation = jnp.abs(jnp.clip(values, -limit, limit)[None] - parameters.locations[:, :, None])
    return jnp.sum(deviation * jnp.exp(-parameters.log_scales)[:, :, None] * observed[None], axis=1)


class LaplaceDensity(Density):
    """A Laplace mixture in standard units."""

    parameters: LaplaceParameters

    def components(self) -> tuple[Array, Array]:
        return jnp.exp(self.parameters.log_weights), self.parameters.locations

    def dispersions(self) -> Array:
        return 2 * jnp.exp(2 * self.parameters.log_scales)

    def log_joint(self, values: Values, missing: Missing) -> PerComponent:
        return log_joint(self.parameters, values, missing)

    def tail_probability(self, values: Values, missing: Missing) -> PerComponent:
        # A member's distance is a sum of unit exponentials, one for each observed cell.
        observed = (~missing).astype(values.dtype)
        cells = jnp.maximum(observed.sum(axis=0, keepdims=True), 1)
        return gammaincc(cells, _distance(self.parameters, values, observed))

    def draw(self, key: Array, n: int) -> tuple[Array, Array]:
        component_key, noise_key = jax.random.split(key)
        locations, scales = self.parameters.locations, jnp.exp(self.parameters.log_scales)
        shares = jnp.exp(self.parameters.log_weights)
        component = jax.random.choice(component_key, len(shares), (n,), p=shares)
        noise = jax.random.laplace(noise_key, (n, locations.shape[1]), locations.dtype)
        return locations[component] + scales[component] * noise, component
