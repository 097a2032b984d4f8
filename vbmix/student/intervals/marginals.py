"""The rules of a prediction's second sweep: for means and spreads, and for draws."""

import jax
import jax.numpy as jnp
from jax import Array

from vbmix.core.types import Key
from vbmix.student.intervals.truncated_t import truncated_quantile, truncated_t
from vbmix.student.intervals.updates import Update


def match_plain_moments(a: Array, b: Array, inverse_df: Array, turn: Array) -> Update:
    """So that the row's other cells get their plain means and, where they have one, variances."""
    t, r = truncated_t(a, b, inverse_df), inverse_df
    inverse_scale = (1 + r * (t.variance + t.mean**2)) / (1 - jnp.minimum(r, 0.5))  # E 1 / u
    left = jnp.minimum(t.variance / inverse_scale, 1)
    after = jnp.minimum(r / (1 + r * (1 - left)), 0.45)
    plain = Update(t.mean, left, 1 / ((1 - 2 * after) * inverse_scale), t.log_mass, 0 * a)
    weighted = plain._replace(variance_left=t.weighted_variance, scale_factor=t.latent_scale)
    return jax.tree.map(lambda *pair: jnp.where(r < 0.4, *pair), plain, weighted)


def draw_within(key: Key, a: Array, b: Array, inverse_df: Array, turn: Array) -> Update:
    """A draw, on which the later cells are conditioned as on an exact one."""
    uniform = jax.random.uniform(jax.random.fold_in(key, turn), a.shape, a.dtype, 1e-7, 1 - 1e-7)
    drawn, zero = truncated_quantile(uniform, a, b, inverse_df), jnp.zeros_like(a)
    return Update(drawn, zero, (1 + inverse_df) / (1 + inverse_df * drawn**2), zero, zero)
