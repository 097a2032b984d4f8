"""Draws from the variational posterior q, exactly as it is factorised."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbmix.core.columns.codes import by_category
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import Key
from vbmix.student import categorical
from vbmix.student.covariance import Structure
from vbmix.student.settings import Settings
from vbmix.student.state import Posterior, StudentState
from vbmix.student.tails import TAILS


class PosteriorDraws(NamedTuple):
    """What `sample_posterior` returns, in the units of x. Each array has a leading axis of n.

    Attributes:
        weights: (n, K) the shares of the clusters.
        means: (n, K, d) their centres.
        scales: (n, K, d, d) their scale matrices, (β / α) Σ.
        df: (n, K) 2 α; infinite for Gaussian tails.
        alpha: (n, K) the shape α of the latent scale's gamma distribution.
        beta: (n, K) its rate β.
        background_weight: (n,) the share of the background.
        level_probabilities: for each category, (n, K, levels).
    """

    weights: Array
    means: Array
    scales: Array
    df: Array
    alpha: Array
    beta: Array
    background_weight: Array
    level_probabilities: tuple[Array, ...]


@partial(quick_jit, static_argnums=3, work="short")
def sample_posterior(model: Settings, state: StudentState, key: Key, n: int) -> PosteriorDraws:
    """`n` draws. As in the fit's own parameters, an emptied component has no weight."""
    model, posterior, keys = model.suited_to(state), state.posterior, jax.random.split(key, 4)
    dtype, spread = posterior.mean.dtype, state.frame.spread
    alpha, beta = TAILS[model.tails].draw(posterior.tail, state.prior.tail, keys[0], n)
    draw = _with_factors if model.rank else partial(_normal_inverse_wishart, model.structure)
    means, sigma = jax.vmap(partial(draw, posterior))(jax.random.split(keys[1], n))
    scales = (beta / alpha)[..., None, None] * sigma * jnp.outer(spread, spread)[None, None]
    if model.tails == "gaussian":
        alpha = beta = jnp.full_like(alpha, jnp.inf)

    concentration = jnp.exp(posterior.log_concentration)[None]
    shares = jax.random.loggamma(keys[2], concentration, (n, concentration.size), dtype)
    shares = jnp.where(state.occupied[None], shares, -jnp.inf)
    tables: tuple[Array, ...] = ()
    if posterior.log_levels is not None:
        each = jnp.broadcast_to(posterior.log_levels, (n, *posterior.log_levels.shape))
        tables = by_category(
            jnp.exp(categorical.draw_tables(keys[3], each, state.levels)), state.levels
        )
    return PosteriorDraws(
        weights=jax.nn.softmax(shares[:, :-1]),
        means=state.frame.to_original(means),
        scales=scales,
        df=2 * alpha,
        alpha=alpha,
        beta=beta,
        background_weight=jax.nn.softmax(shares)[:, -1],
        level_probabilities=tables,
    )


def _normal_inverse_wishart(
    structure: Structure, posterior: Posterior, key: Key
) -> tuple[Array, Array]:
    """μ and Σ, by Bartlett's decomposition of the Wishart."""
    keys, mean, dof = jax.random.split(key, 3), posterior.mean, jnp.exp(posterior.log_dof)
    shapes = structure.gamma_shapes(dof, mean.shape[1])
    ratios = jax.random.gamma(keys[0], shapes, dtype=mean.dtype) / shapes[:, :1]
    if structure.diagonal:
        root = structure.dense(posterior.factor / jnp.sqrt(ratios))
    else:
        normals = jax.random.normal(keys[1], posterior.factor.shape, mean.dtype)
        bartlett = structure.from_diagonal(jnp.sqrt(ratios))
        bartlett += jnp.tril(normals, -1) / jnp.sqrt(dof)[:, None, None]
        root = jax.scipy.linalg.solve_triangular(bartlett, posterior.factor.mT, lower=True).mT
    if structure.tied:
        root = jnp.broadcast_to(root[:1], root.shape)
    noise = jax.random.normal(keys[2], (*mean.shape, 1), mean.dtype)
    shift = (root @ noise)[..., 0] * jnp.exp(-posterior.log_mean_precision / 2)[:, None]
    return mean + shift, root @ root.mT


def _with_factors(posterior: Posterior, key: Key) -> tuple[Array, Array]:
    """μ and W W' + Ψ: each column's noise, and then its coefficients given that."""
    own = posterior.factors
    assert own is not None
    keys, shapes = jax.random.split(key), jnp.exp(own.log_dof) / 2
    noise = posterior.factor**2 * shapes / jax.random.gamma(keys[0], shapes, dtype=shapes.dtype)
    shift = jax.random.normal(keys[1], own.log_variance.shape, shapes.dtype)
    shift *= jnp.sqrt(noise[..., None] * jnp.exp(own.log_variance))
    loadings = own.loadings + shift[..., :-1]
    return posterior.mean + shift[..., -1], loadings @ loadings.mT + Structure().from_diagonal(
        noise
    )
