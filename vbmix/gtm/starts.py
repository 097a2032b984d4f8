"""The first map: a flat sheet along the principal axes of the rows that are not outlying."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbmix.core.data.frame import Frame, finest_scale, robust_frame
from vbmix.core.data.layout import Data
from vbmix.core.numerics.kmeans import principal_loadings, weighted_mean
from vbmix.gtm.state import GTMParameters, GTMState

if TYPE_CHECKING:
    from vbmix.gtm.model import GTM


_MAD_TO_SD = 1.4826
# Below this, distances formed from matrix products would be mostly rounding error in float32.
_MIN_VARIANCE = 1e-5


def first_state(model: "GTM", key: Array, data: Data, number: Array) -> GTMState:
    """Start 0 lies along the leading axes. The others are turned at random among one more."""
    block, lattice = data.as_one_block(), model.lattice(data.dtype)
    frame = robust_frame(block)
    finest = finest_scale(frame, block)
    if model.scaling == "common":
        finest *= frame.spread
        frame = _with_common_spread(frame)
        finest /= frame.spread
    if model.scaling != "learned":
        # A shared variance can collapse only if it does so in every column.
        finest = finest.min(keepdims=True)
    # A third of the square of half a step is the variance of rounding.
    min_variance = jnp.maximum(finest**2 / 3, _MIN_VARIANCE)

    values, missing = frame.standardise(block)
    values = jnp.clip(values, -1e6, 1e6)
    weights = block.weights * _is_central(values, missing, block.weights)
    centre = weighted_mean(values, weights)
    n_axes = len(model.grid)
    loadings = principal_loadings(values - centre[:, None], weights / weights.sum(), n_axes + 1)
    # Drawn in float32 whatever the dtype, so that a key means the same start in both.
    draws = jax.random.normal(key, (n_axes + 1, n_axes + 1), np.float32)
    turn = jnp.linalg.qr(draws.astype(data.dtype))[0]
    loadings = jnp.where(number == 0, loadings, turn @ loadings)

    slopes = loadings[:-1] / lattice.nodes.std(axis=0)[:, None]
    no_bumps = jnp.zeros((len(lattice.centres), len(centre)), data.dtype)
    half_spacing = slopes / (np.array(model.grid, data.dtype) - 1)[:, None]
    variance = jnp.maximum(jnp.sum(loadings[-1] ** 2), jnp.sum(half_spacing**2, axis=1).max())
    n_df = model.n_nodes if model.learn_df == "node" else 1
    parameters = GTMParameters(
        coefficients=jnp.concatenate([no_bumps, slopes, centre[None]]),
        log_variance=jnp.full_like(min_variance, jnp.log(variance)),
        log_df=jnp.log(jnp.full(n_df, model.df, data.dtype)) if model.learn_df else None,
    )
    return GTMState(frame, min_variance, parameters.bounded(min_variance))


def _with_common_spread(frame: Frame) -> Frame:
    """The frame with the root mean square of the spreads for every column."""
    widest = frame.spread.max()
    spread = widest * jnp.sqrt(jnp.mean((frame.spread / widest) ** 2))
    ratio = frame.spread / spread
    return frame.replace(
        spread=jnp.full_like(ratio, spread),
        low=frame.low * ratio,
        high=frame.high * ratio,
        resolution=frame.resolution * ratio,
        code=frame.code * ratio,
    )


def _is_central(values: Array, missing: Array, weights: Array) -> Array:
    """Whether a row's root mean square is at most three robust deviations above the median."""
    n_observed = jnp.maximum(jnp.sum(~missing, axis=0, dtype=values.dtype), 1)
    size = jnp.sqrt(jnp.sum(values**2, axis=0) / n_observed)
    excess = size - _weighted_median(size, weights)
    deviation = _MAD_TO_SD * _weighted_median(jnp.abs(excess), weights)
    # If most rows are alike, trimming would leave nothing to find axes in.
    return (excess <= 3 * deviation) | (deviation < 1e-4)


def _weighted_median(values: Array, weights: Array) -> Array:
    values, weights = lax.sort((values, weights), num_keys=1)
    cumulative = jnp.cumsum(weights)
    # The nudge keeps rounding from deciding a tie between two neighbouring cells.
    return values[jnp.sum(cumulative < (0.5 - 1e-6) * cumulative[-1])]
