"""Rows as features x_i x_j, so that all distances, and all moments, are one matrix product.

A map is a (K, d, d + 1) array that takes the vector (x, 1) to each component's residual.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.data.blocks import batch_max


def are_accurate(mean: Array, precision: Array) -> Array:
    """Expanding the square loses digits when a tight cluster lies far from the centre."""
    cancelled = jnp.einsum("ki,kij,kj->k", abs(mean), abs(precision), abs(mean)).max()
    return ~batch_max(~(cancelled < float(jnp.finfo(mean.dtype).eps) ** -0.42))


def centring(mean: Array) -> Array:
    """The map that subtracts each mean."""
    identity = jnp.eye(mean.shape[1], dtype=mean.dtype)
    stacked = jnp.broadcast_to(identity, (len(mean), *identity.shape))
    return jnp.concatenate([stacked, -mean[:, :, None]], axis=2)


def features(values: Array) -> Array:
    """(pairs, rows) products of the entries of (x, 1)."""
    extended = jnp.concatenate([values, jnp.ones_like(values[:1])])
    left, right = np.triu_indices(len(extended))
    return extended[left] * extended[right]


def coefficients(maps: Array, precision: Array) -> Array:
    """(K, pairs) weights on the features that give the squared Mahalanobis distances."""
    left, right = np.triu_indices(maps.shape[2])
    form = jnp.swapaxes(maps, 1, 2) @ precision @ maps
    return form[:, left, right] * np.where(left == right, 1, 2).astype(maps.dtype)[None]


def weighted_sums(features: Array, weights: Array) -> Array:
    """(K, pairs) sums over rows, for (K, rows) weights."""
    # Padding to whole vectors makes XLA transpose the weights, not the far larger features.
    padded = jnp.pad(weights.T, ((0, 0), (0, -len(weights) % 4)))
    return (features @ padded)[:, : len(weights)].T


def moments(maps: Array, sums: Array) -> tuple[Array, Array]:
    """First and second moments of the residuals, from (K, pairs) weighted sums of the features."""
    left, right = np.triu_indices(maps.shape[2])
    position = np.zeros((maps.shape[2],) * 2, np.int32)
    position[left, right] = position[right, left] = np.arange(len(left))
    half_mapped = maps @ sums[:, position]
    return half_mapped[:, :, -1], half_mapped @ jnp.swapaxes(maps, 1, 2)
