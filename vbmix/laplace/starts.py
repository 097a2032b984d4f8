"""First parameters: from a trimmed k-means partition, or drawn from a standard normal."""

import jax
import jax.numpy as jnp
from jax import Array

from vbmix.core.data.frame import Frame
from vbmix.core.data.layout import Block
from vbmix.core.numerics.kmeans import trimmed_kmeans
from vbmix.laplace.state import LaplaceParameters


def robust_start(key: Array, frame: Frame, block: Block, n_components: int) -> LaplaceParameters:
    """The clusters of a trimmed k-means, with one scale for each column."""
    values, missing = frame.standardise(block)
    # Wild cells are trimmed anyway, but their squares must not overflow first.
    values = jnp.clip(values, -1e6, 1e6)
    observed = (~missing).astype(values.dtype)
    # Gaps sit at the median, where they could pass for a cluster; rows with many count for less.
    trust = block.weights * observed.mean(axis=0) ** 4
    allowed = jnp.ones((n_components, len(trust)), bool)
    membership, centres = trimmed_kmeans(key, values, trust, allowed)

    held = membership * block.weights[None]
    counts = held @ observed.T
    locations = jnp.where(counts > 0, held @ values.T / jnp.where(counts > 0, counts, 1), centres)
    deviations = (observed * jnp.abs(values - locations.T @ membership)) @ held.sum(axis=0)
    seen = counts.sum(axis=0)
    scales = jnp.where(seen > 0, deviations / jnp.where(seen > 0, seen, 1), 1)
    return LaplaceParameters(
        logits=jnp.log(held.sum(axis=1) / block.weights.sum() + 0.01 / n_components),
        locations=locations,
        log_scales=jnp.broadcast_to(jnp.log(scales)[None], locations.shape),
    )


def random_start(key: Array, frame: Frame, n_components: int) -> LaplaceParameters:
    """Standard normal logits, locations and log scales."""
    n_columns = len(frame.spread)
    draws = jax.random.normal(key, (n_components, 1 + 2 * n_columns), frame.spread.dtype)
    return LaplaceParameters(draws[:, 0], *jnp.split(draws[:, 1:], 2, axis=1))
