"""The background component, which takes scattered outliers so that no cluster has to.

Each column is independent: flat across the frame's box, and falling with the inverse square of
the distance beyond it, so that a wild cell needs no box wide enough to hold it. A column with a
repeated code such as 9999 has a spike there too, or those rows would be worth a cluster.
"""

import jax
import jax.numpy as jnp
from jax import Array

from vbmix.core.frame import Frame
from vbmix.core.special import log

_TAIL_SHARE = 0.125  # the mass on each side of the box, and in a spike, relative to the box's


def log_density(frame: Frame, values: Array, missing: Array) -> Array:
    """(rows,) log density of the observed cells of (d, rows) standardised values."""
    width, spike = frame.high - frame.low, _spike_width(frame)
    # A gap holds zero, the median, which is always inside the box.
    beyond = jnp.maximum(jnp.maximum(values - frame.high[:, None], frame.low[:, None] - values), 0)
    stretch = 1 + beyond * (1 / (_TAIL_SHARE * width))[:, None]
    on_spike = jnp.sqrt(spike / (_TAIL_SHARE * width))[:, None]
    decay = log(jnp.where(is_code(frame, values), on_spike, stretch))
    height = jnp.log(width * _total_mass(frame))
    return -2 * decay.sum(axis=0) - height @ (~missing).astype(values.dtype)


def is_code(frame: Frame, values: Array) -> Array:
    """(d, rows) whether a cell holds its column's repeated code."""
    reach = jnp.where(frame.code == 0, 0, _spike_width(frame) / 2)
    return jnp.abs(values - frame.code[:, None]) < reach[:, None]


def box_sd(frame: Frame) -> Array:
    """(d,) root mean square distance from the median within the box."""
    return jnp.sqrt((frame.high**2 + frame.high * frame.low + frame.low**2) / 3)


def draw(frame: Frame, key: Array, n: int) -> Array:
    """(n, d) standardised draws, by inverting the distribution function."""
    width = (frame.high - frame.low)[None]
    reach = (1 - float(jnp.finfo(width.dtype).eps)) * (0.5 + _TAIL_SHARE)
    uniform, pick = jax.random.uniform(key, (2, n, width.size), width.dtype, -1, 1)
    mass = jnp.abs(uniform) * reach
    outside = jnp.maximum(mass - 0.5, 0) / _TAIL_SHARE
    distance = jnp.minimum(mass, 0.5) + _TAIL_SHARE * outside / (1 - outside)
    smooth = (frame.low + frame.high)[None] / 2 + jnp.sign(uniform) * distance * width
    coded = jnp.abs(pick) * _total_mass(frame)[None] > 1 + 2 * _TAIL_SHARE
    return jnp.where(coded, frame.code[None] + uniform * _spike_width(frame)[None] / 2, smooth)


def _total_mass(frame: Frame) -> Array:
    return 1 + _TAIL_SHARE * (2 + jnp.abs(jnp.sign(frame.code)))


def _spike_width(frame: Frame) -> Array:
    return 0.01 + 16 * float(jnp.finfo(frame.code.dtype).eps) * jnp.abs(
        frame.code + frame.origin / frame.spread
    )
