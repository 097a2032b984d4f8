"""What a Laplace mixture carries from pass to pass. Everything is in standard units."""

import jax
import jax.numpy as jnp
from jax import Array

from vbmix.core.data.frame import Frame
from vbmix.core.pytree import Record

UNUSED = -(2.0**100)  # the logit of a component past `n_active`; SQUAREM needs it finite


class LaplaceParameters(Record):
    """The unconstrained form of the shares π, locations μ and scales b."""

    logits: Array  # (K,)
    locations: Array  # (K, d)
    log_scales: Array  # (K, d)

    @property
    def log_weights(self) -> Array:
        return jax.nn.log_softmax(self.logits)

    def floored(self, min_scale: Array) -> "LaplaceParameters":
        """The nearest parameters with no scale below (d,) `min_scale`."""
        return self.replace(log_scales=jnp.maximum(self.log_scales, jnp.log(min_scale)[None]))


class LaplaceDescent(Record):
    """The memory of a gradient fit."""

    optimizer_leaves: tuple[Array, ...]  # flat, so that saving needs none of optax's classes
    seed: Array  # of the next shuffle
    step_factor: Array  # multiplies the optimiser's updates
    last_objective: Array


class LaplaceState(Record):
    """The parameters, and what was settled about the table at the start."""

    frame: Frame
    min_scale: Array  # (d,)
    parameters: LaplaceParameters
    descent: LaplaceDescent | None  # None for EM
