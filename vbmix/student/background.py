"""The background component, which takes scattered outliers so that no cluster has to.

Each column is independent: flat across the frame's box, and falling with the inverse square of
the distance beyond it, so that a wild cell needs no box wide enough to hold it. A column with a
repeated code such as 9999 has a spike there too, or those rows would be worth a cluster.

That suits a row with one wild cell, but charges a row that is far in every column again for each,
so that a heavy tail would take it instead. Part of a `wide` background is therefore the whole box,
blown up by one Pareto factor. Fits of format version 1 lack that part.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from vbmix.core.data.blocks import batch_max
from vbmix.core.data.frame import Bounds, Frame
from vbmix.core.numerics.special import log, normalise
from vbmix.core.types import PerRow, Values

_TAIL_SHARE = 0.125  # the mass on each side of the box, and in a spike, relative to the box's
_PARETO, _WIDE_SHARE = 0.5, 0.125
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)  # over the Pareto factor


def cell_log_density(frame: Frame, values: Values) -> Values:
    """Log density of each of the standardised values, in its column alone."""
    return -2 * log(_stretch(frame, values)) - _log_height(frame)[:, None]


def log_density(
    frame: Frame,
    values: Values,
    missing: Bool[Array, "d _"],
    wide: bool,
    bounds: Bounds | None = None,
) -> PerRow:
    """Log density of the exact cells of standardised values, times the mass of any intervals."""
    # A gap holds zero, the median, which is always inside the box.
    seen = (~missing).astype(values.dtype)
    apart = -2 * _log_product(_stretch(frame, values)) - _log_height(frame) @ seen
    if bounds is not None:
        apart += _log_product(jnp.where(bounds.censored, _mass(frame, bounds), 1))
        values = jnp.clip(values, bounds.lower, bounds.upper)  # an interval's nearest point
    if not wide or not len(values):
        return apart
    blow_up = jnp.maximum(values * (1 / frame.high)[:, None], values * (1 / frame.low)[:, None])
    power, least = _PARETO + seen.sum(axis=0), jnp.maximum(blow_up.max(axis=0), 1)
    together = -jnp.log(frame.high - frame.low) @ seen
    if bounds is not None:
        power, log_shares = _shares_of_box(frame, bounds, least, power)
        together += log_shares
    together += log(_PARETO / power)
    together -= power * log(least)
    apart, together = apart + math.log(1 - _WIDE_SHARE), together + math.log(_WIDE_SHARE)
    return jnp.maximum(apart, together) + log(1 + jnp.exp(-jnp.abs(apart - together)))


def _mass(frame: Frame, bounds: Bounds) -> Values:
    """Of each interval, in its column alone."""
    low, high, ends = frame.low[:, None], frame.high[:, None], (bounds.lower, bounds.upper)
    length = jnp.clip(ends[1], low, high) - jnp.clip(ends[0], low, high)
    tail = _TAIL_SHARE * (high - low)
    for near, far in ((ends[0] - high, ends[1] - high), (low - ends[1], low - ends[0])):
        near, far = jnp.maximum(near, 0), jnp.maximum(far, 0)
        length += (far - near) / (tail + far) * tail / (tail + near) * tail
    code = frame.code[:, None]
    length += tail * ((code != 0) & (ends[0] < code) & (code < ends[1]))
    return jnp.maximum(length * jnp.exp(-_log_height(frame))[:, None], 1e-30)


def _shares_of_box(
    frame: Frame, bounds: Bounds, least: PerRow, power: PerRow
) -> tuple[Array, Array]:
    """The intervals' shares of the box, in the mean over its blow-ups from the `least` on.

    That of an interval well within reach falls as a cell's density does, and so raises the power.
    """
    low, high = frame.low[:, None], frame.high[:, None]
    within = (bounds.lower > 3 * least[None] * low) & (bounds.upper < 3 * least[None] * high)
    power += within.sum(axis=0, dtype=power.dtype)
    levels = ((_NODES + 1) / 2).astype(power.dtype)
    weights = (_NODE_WEIGHTS / 2).astype(power.dtype)
    sizes = (least[None] * jnp.exp(-np.log(levels)[:, None] / power[None]))[None]
    low = low[..., None]
    high = high[..., None]
    censored, lower, upper = (b[:, None] for b in bounds)
    length = jnp.minimum(upper, sizes * high) - jnp.maximum(lower, sizes * low)
    shares = length * (1 / (high - low)) * jnp.where(within[:, None], 1, 1 / sizes)
    logs = _log_product(jnp.where(censored, jnp.maximum(shares, 1e-30), 1))
    return power, normalise(logs + np.log(weights)[:, None])[1]


def _stretch(frame: Frame, values: Array) -> Array:
    width, spike = frame.high - frame.low, _spike_width(frame)
    beyond = jnp.maximum(jnp.maximum(values - frame.high[:, None], frame.low[:, None] - values), 0)
    stretch = 1 + beyond * (1 / (_TAIL_SHARE * width))[:, None]
    on_spike = jnp.sqrt(spike / (_TAIL_SHARE * width))[:, None]
    return jnp.where(is_code(frame, values), on_spike, stretch)


def _log_product(factors: Array) -> Array:
    """Σ log over the first axis: one logarithm for a row, unless the product overflows."""
    limits = jnp.finfo(factors.dtype)
    factors = jnp.minimum(factors, float(limits.max) ** 0.24)
    product = factors.prod(axis=0)
    lost = batch_max(~jnp.all((limits.tiny < product) & (product < jnp.inf)))
    return lax.cond(lost, lambda: jnp.log(factors).sum(axis=0), lambda: log(product))


def _log_height(frame: Frame) -> Array:
    return jnp.log((frame.high - frame.low) * _total_mass(frame))


def is_code(frame: Frame, values: Values) -> Bool[Array, "d rows"]:
    """Whether a cell holds its column's repeated code."""
    reach = jnp.where(frame.code == 0, 0, _spike_width(frame) / 2)
    return jnp.abs(values - frame.code[:, None]) < reach[:, None]


def box_sd(frame: Frame) -> Float[Array, " d"]:
    """Root mean square distance from the median within the box."""
    return jnp.sqrt((frame.high**2 + frame.high * frame.low + frame.low**2) / 3)


def draw(frame: Frame, key: Array, n: int, wide: bool) -> Float[Array, "n d"]:
    """Standardised draws, by inverting the distribution function."""
    width = (frame.high - frame.low)[None]
    reach = (1 - float(jnp.finfo(width.dtype).eps)) * (0.5 + _TAIL_SHARE)
    uniform, pick = jax.random.uniform(key, (2, n, width.size), width.dtype, -1, 1)
    mass = jnp.abs(uniform) * reach
    outside = jnp.maximum(mass - 0.5, 0) / _TAIL_SHARE
    distance = jnp.minimum(mass, 0.5) + _TAIL_SHARE * outside / (1 - outside)
    smooth = (frame.low + frame.high)[None] / 2 + jnp.sign(uniform) * distance * width
    coded = jnp.abs(pick) * _total_mass(frame)[None] > 1 + 2 * _TAIL_SHARE
    apart = jnp.where(coded, frame.code[None] + uniform * _spike_width(frame)[None] / 2, smooth)
    if not wide:
        return apart
    part, size = jax.random.uniform(jax.random.fold_in(key, 1), (2, n, 1), width.dtype, 1e-6)
    together = (frame.low[None] + (uniform + 1) / 2 * width) * size ** (-1 / _PARETO)
    return jnp.where(part < _WIDE_SHARE, together, apart)


def _total_mass(frame: Frame) -> Array:
    return 1 + _TAIL_SHARE * (2 + jnp.abs(jnp.sign(frame.code)))


def _spike_width(frame: Frame) -> Array:
    return 0.01 + 16 * float(jnp.finfo(frame.code.dtype).eps) * jnp.abs(
        frame.code + frame.origin / frame.spread
    )
