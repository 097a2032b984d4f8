"""Categorical columns: each component has a table of probabilities for each of them.

Within a component the categories are independent of each other and of the numbers. A table has
the prior Dirichlet(½), and the background is uniform over the levels.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbmix.core.columns.codes import Levels, membership, owners, sizes
from vbmix.core.numerics.special import gamma_kl, log_minus_digamma

CONCENTRATION = 0.5
_Tables: TypeAlias = Float[Array, "K levels"]


def totals(per_level: Array, levels: Levels) -> Array:
    """Give each level the sum over its category."""
    return (per_level @ membership(levels, per_level.dtype))[..., owners(levels)]


def posterior(level_counts: Float[Array, "*K levels"]) -> Float[Array, "*K levels"]:
    """The log of the Dirichlet's parameters."""
    return jnp.log(CONCENTRATION + level_counts)


def counts(log_concentration: Array) -> Array:
    """The inverse of `posterior`."""
    return jnp.maximum(jnp.exp(log_concentration) - CONCENTRATION, 0)


def expectations(log_concentration: _Tables, levels: Levels) -> tuple[_Tables, Float[Array, " K"]]:
    """E log θ, and the KL of all a component's tables from their prior."""
    shapes, n_levels = jnp.exp(log_concentration), sum(levels)
    sums = shapes @ membership(levels, shapes.dtype)
    # A Dirichlet is independent gammas divided by their sum, so its KL is theirs less the sum's.
    both = jnp.concatenate([shapes, sums], axis=1)
    category = np.r_[owners(levels), np.arange(sums.shape[1])]
    prior = (CONCENTRATION * np.r_[np.ones(n_levels), sizes(levels)]).astype(shapes.dtype)[None]
    kl = gamma_kl(both, sums[:, category], prior, prior[:, n_levels + category])
    digamma = jnp.log(both) - log_minus_digamma(both)
    return (
        digamma[:, :n_levels] - digamma[:, n_levels + owners(levels)],
        kl[:, :n_levels].sum(axis=1) - kl[:, n_levels:].sum(axis=1),
    )


def log_mean(log_concentration: _Tables, levels: Levels) -> _Tables:
    """log E θ."""
    return log_concentration - jnp.log(totals(jnp.exp(log_concentration), levels))


def log_uniform(levels: Levels, dtype: np.dtype) -> np.ndarray:
    """(all levels,) the background's log probabilities."""
    return -np.log(sizes(levels))[owners(levels)].astype(dtype)


def draw_tables(key: Array, log_concentration: _Tables, levels: Levels) -> _Tables:
    """log θ, drawn from the posterior."""
    shapes = jnp.exp(log_concentration)
    return log_mean(jax.random.loggamma(key, shapes, dtype=shapes.dtype), levels)


def separation(log_concentration: _Tables, levels: Levels) -> Float[Array, "K K"]:
    """Symmetric KL between components, which for normals is a squared distance."""
    log_p = log_mean(log_concentration, levels)
    cross = jnp.exp(log_p) @ log_p.T
    own = jnp.diagonal(cross)
    return jnp.maximum(own[:, None] + own[None] - cross - cross.T, 0)


def entropy(log_concentration: _Tables, levels: Levels) -> Float[Array, " K"]:
    """The mean entropy of a component's tables."""
    log_p = log_mean(log_concentration, levels)
    return -jnp.sum(jnp.exp(log_p) * log_p, axis=1) / len(sizes(levels))
