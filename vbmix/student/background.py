"""The background component, which takes scattered outliers so that no cluster has to.

Each column is independent: flat across the frame's box, and falling with the inverse square of
the distance beyond it, so that a wild cell needs no box wide enough to hold it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from vbmix.core.frame import Frame
from vbmix.core.special import log1p

_TAIL_SHARE = 0.25  # the mass on each side of the box, relative to the mass within


def log_density(frame: Frame, values: Array, missing: Array) -> Array:
    """(rows,) log density of the observed cells of (d, rows) standardised values."""
    width = frame.high - frame.low
    # A gap holds zero, the median, which is always inside the box.
    beyond = jnp.maximum(jnp.maximum(values - frame.high[:, None], frame.low[:, None] - values), 0)
    decay = 2 * log1p(beyond * (1 / (_TAIL_SHARE * width))[:, None])
    height = jnp.log(width * (1 + 2 * _TAIL_SHARE))
    return -jnp.sum(decay + jnp.where(missing, 0, height[:, None]), axis=0)


def box_sd(frame: Frame) -> Array:
    """(d,) root mean square distance from the median within the box."""
    return jnp.sqrt((frame.high**2 + frame.high * frame.low + frame.low**2) / 3)


def draw(frame: Frame, key: Array, n: int) -> Array:
    """(n, d) standardised draws, by inverting the distribution function."""
    width = (frame.high - frame.low)[None]
    reach = (1 - float(jnp.finfo(width.dtype).eps)) * (0.5 + _TAIL_SHARE)
    mass = jax.random.uniform(key, (n, width.size), width.dtype, -reach, reach)
    outside = jnp.maximum(jnp.abs(mass) - 0.5, 0) / _TAIL_SHARE
    distance = jnp.minimum(jnp.abs(mass), 0.5) + _TAIL_SHARE * outside / (1 - outside)
    return (frame.low + frame.high)[None] / 2 + jnp.sign(mass) * distance * width
