"""How sharp a maximum-likelihood fit may get before it describes ties rather than clusters."""

import jax.numpy as jnp
from jax import Array, lax

from vbmix.core.data import Block
from vbmix.core.frame import Frame

_SCALE_PER_TIED_SHARE = 0.1


def finest_scale(frame: Frame, block: Block) -> Array:
    """(d,) the smallest scale that each column can support, in standard units.

    It is half the step of a rounded column. A spike within a continuous column, such as many exact
    zeros, has no step, so the scale also grows with the share of the commonest value.
    """
    observed_weights = jnp.where(jnp.isnan(block.values), 0, block.weights[None])
    values, weights = lax.sort(
        (jnp.where(observed_weights > 0, block.values, jnp.inf), observed_weights), num_keys=1
    )
    cumulative = jnp.cumsum(weights, axis=1)
    opens_run = values != jnp.roll(values, 1, axis=1)
    before_run = lax.cummax(jnp.where(opens_run, cumulative - weights, 0), axis=1)
    total = cumulative[:, -1]
    commonest = jnp.max(cumulative - before_run, axis=1) / jnp.where(total > 0, total, 1)
    return jnp.maximum(frame.resolution / 2, _SCALE_PER_TIED_SHARE * commonest)
