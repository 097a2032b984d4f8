"""The density of a Laplace mixture. Cells are independent in a component, so gaps drop out."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc

from vbmix.core.data import Block
from vbmix.core.density import Density, Widths
from vbmix.core.special import normalise
from vbmix.laplace.state import LaplaceParameters


def posterior(parameters: LaplaceParameters, values: Array, missing: Array) -> tuple[Array, Array]:
    """(K, rows) responsibilities and (rows,) log densities of standardised (d, rows) cells."""
    observed = (~missing).astype(values.dtype)
    log_normaliser = (parameters.log_scales + math.log(2)) @ observed
    return normalise(
        parameters.log_weights[:, None] - log_normaliser - _distance(parameters, values, observed)
    )


def _distance(parameters: LaplaceParameters, values: Array, observed: Array) -> Array:
    """(K, rows) sums of absolute deviations over their scales."""
    # A distance that overflows must still leave the row a finite probability.
    limit = float(jnp.finfo(values.dtype).max) ** 0.7
    deviation = jnp.abs(jnp.clip(values, -limit, limit)[None] - parameters.locations[:, :, None])
    return jnp.sum(deviation * jnp.exp(-parameters.log_scales)[:, :, None] * observed[None], axis=1)


class LaplaceDensity(Density):
    """A Laplace mixture in standard units."""

    parameters: LaplaceParameters

    def evaluate(self, block: Block) -> tuple[Array, Array]:
        """(K, rows) responsibilities and (rows,) log densities in the units of x."""
        values, missing = self.frame.standardise(block)
        responsibility, log_density = posterior(self.parameters, values, missing)
        log_density += self.frame.log_jacobian(missing)
        return responsibility, jnp.where(missing.all(axis=0), 0, log_density)

    def proba(self, block: Block, widths: Widths) -> Array:
        return self.evaluate(block)[0]

    def log_prob(self, block: Block, widths: Widths) -> Array:
        return self.evaluate(block)[1]

    def impute(self, block: Block, widths: Widths) -> Array:
        return self.parameters.locations.T @ self.proba(block, widths)

    def is_outlier(self, block: Block, widths: Widths, level: Array) -> Array:
        # A member's distance is a sum of unit exponentials, one for each observed cell.
        values, missing = self.frame.standardise(block)
        observed = (~missing).astype(values.dtype)
        cells = jnp.maximum(observed.sum(axis=0, keepdims=True), 1)
        further = gammaincc(cells, _distance(self.parameters, values, observed))
        return jnp.sum(self.proba(block, widths) * further, axis=0) < level

    def draw(self, key: Array, n: int) -> tuple[Array, Array]:
        component_key, noise_key = jax.random.split(key)
        locations, scales = self.parameters.locations, jnp.exp(self.parameters.log_scales)
        shares = jnp.exp(self.parameters.log_weights)
        component = jax.random.choice(component_key, len(shares), (n,), p=shares)
        noise = jax.random.laplace(noise_key, (n, locations.shape[1]), locations.dtype)
        return locations[component] + scales[component] * noise, component
