"""Rows as features x_i x_j, so that all distances, and all moments, are one matrix product.

A map takes the vector (x, 1) to each component's residual.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbmix.core.data.blocks import batch_max
from vbmix.core.types import PerComponent, Values

_Maps: TypeAlias = Float[Array, "K d extended"]


def are_accurate(mean: Float[Array, "K d"], precision: Float[Array, "K d d"]) -> Bool[Array, ""]:
    """Expanding the square loses digits when a tight cluster lies far from the centre."""
    cancelled = jnp.einsum("ki,kij,kj->k", abs(mean), abs(precision), abs(mean)).max()
    return ~batch_max(~(cancelled < float(jnp.finfo(mean.dtype).eps) ** -0.42))


def centring(mean: Float[Array, "K d"]) -> _Maps:
    """The map that subtracts each mean."""
    identity = jnp.eye(mean.shape[1], dtype=mean.dtype)
    stacked = jnp.broadcast_to(identity, (len(mean), *identity.shape))
    return jnp.concatenate([stacked, -mean[:, :, None]], axis=2)


def features(values: Values) -> Float[Array, "pairs rows"]:
    """Products of the entries of (x, 1)."""
    extended = jnp.concatenate([values, jnp.ones_like(values[:1])])
    left, right = np.triu_indices(len(extended))
    return extended[left] * extended[right]


def coefficients(maps: _Maps, precision: Float[Array, "K d d"]) -> Float[Array, "K pairs"]:
    """Weights on the features that give the squared Mahalanobis distances."""
    left, right = np.triu_indices(maps.shape[2])
    form = jnp.swapaxes(maps, 1, 2) @ precision @ maps
    return form[:, left, right] * np.where(left == right, 1, 2).astype(maps.dtype)[None]


def weighted_sums(
    features: Float[Array, "pairs rows"], weights: PerComponent
) -> Float[Array, "K pairs"]:
    """Sums over rows, with these weights."""
    # Padding to whole vectors makes XLA transpose the weights, not the far larger features.
    padded = jnp.pad(weights.T, ((0, 0), (0, -len(weights) % 4)))
    return (features @ padded)[:, : len(weights)].T


def moments(
    maps: _Maps, sums: Float[Array, "K pairs"]
) -> tuple[Float[Array, "K d"], Float[Array, "K d d"]]:
    """First and second moments of the residuals, from weighted sums of the features."""
    left, right = np.triu_indices(maps.shape[2])
    position = np.zeros((maps.shape[2],) * 2, np.int32)
    position[left, right] = position[right, left] = np.arange(len(left))
    half_mapped = maps @ sums[:, position]
    return half_mapped[:, :, -1], half_mapped @ jnp.swapaxes(maps, 1, 2)
