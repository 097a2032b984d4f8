"""Draws of the parameters, which multiple imputation needs to be proper.

The variational posterior counts missing cells as seen, and a learned prior as further evidence, so
it is too narrow. Here each column is a regression on the columns that are observed more often, and
is worth only the rows that have it. That is exact if the gaps are nested.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from vbmix.core.columns.codes import membership
from vbmix.core.runtime.jit import quick_jit
from vbmix.student import categorical
from vbmix.student.predict.predictive import Predictive
from vbmix.student.state import StudentState


@partial(quick_jit, work="rowless")
def draw_parameters(mixture: Predictive, state: StudentState, key: Array) -> Predictive:
    """Draw the weights, means, scale matrices and tables of levels; df stays as it is."""
    keys = jax.random.split(key, 4)
    gaps = state.missing_share if state.column_gaps is None else state.column_gaps
    seen = jnp.broadcast_to(1 - gaps, mixture.mean.shape[1:])
    mixture = mixture.replace(factor=_draw_factor(mixture, state, seen, keys[0]))
    mixture = mixture.replace(mean=_draw_mean(mixture, state, seen, keys[1]))
    if mixture.loadings is not None and (own := state.posterior.factors) is not None:
        noise = jax.random.normal(jax.random.fold_in(key, 4), own.loadings.shape, seen.dtype)
        sd = mixture.factor[..., None] * jnp.exp(own.log_variance[..., :-1] / 2)
        mixture = mixture.replace(loadings=mixture.loadings + sd * noise)
    if (log_levels := state.posterior.log_levels) is not None:
        tables = categorical.draw_tables(keys[2], log_levels, state.levels)
        mixture = mixture.replace(log_levels=tables)
        cells = categorical.counts(log_levels).sum(axis=0) @ membership(state.levels, seen.dtype)
        seen = jnp.append(seen, jnp.where(cells > 0.5, cells / state.counts[:-1].sum(), 1))
    return _draw_weights(mixture, state, seen.min(), keys[3])


def _draw_weights(mixture: Predictive, state: StudentState, seen: Array, key: Array) -> Predictive:
    """Weights matter only to rows that lack what tells the clusters apart: at worst, one column."""
    concentration = jnp.exp(state.posterior.log_concentration)
    weights = jax.random.gamma(key, jnp.maximum(seen * concentration, 0.5), dtype=seen.dtype)
    held = jnp.where(mixture.weights > 0, weights[:-1], 0)
    in_background = jnp.where(mixture.background_weight > 0, weights[-1], 0)
    return mixture.replace(
        weights=held / held.sum(), background_weight=in_background / (in_background + held.sum())
    )


def _draw_factor(mixture: Predictive, state: StudentState, seen: Array, key: Array) -> Array:
    """Bartlett's decomposition, with degrees of freedom of its own for each entry.

    It is scaled so that the drawn matrices average the fitted one. Otherwise the completed tables
    would be wider than the observed one, the more so the smaller the components.
    """
    structure, prior, (_, n_columns) = mixture.structure, state.prior, mixture.mean.shape
    keys, dtype = jax.random.split(key), mixture.mean.dtype
    rows = structure.share(state.counts[:-1])
    # A learned scale is evidence only as far as it was learned from other components.
    borrowed = prior.dof * (1 if prior.scale is not None else 1 - rows / state.counts[:-1].sum())

    def dof(share: Array) -> Array:
        own = jnp.tensordot(rows, share, 0) + jnp.reshape(borrowed, (-1,) + (1,) * share.ndim)
        return jnp.maximum(own, structure.order(n_columns) + 4)

    if structure.diagonal:
        shapes = dof(seen).sum(axis=1, keepdims=True) / 2 if structure.isotropic else dof(seen) / 2
        return mixture.factor * jnp.sqrt(
            (shapes - 1) / jax.random.gamma(keys[0], shapes, dtype=dtype)
        )

    order = jnp.argsort(-seen)
    shapes = (dof(seen[order]) - jnp.arange(n_columns, dtype=dtype)[None]) / 2
    variances = jnp.tril(1 / dof(jnp.outer(seen[order], seen[order])), -1)
    squares = jax.random.gamma(keys[0], shapes, dtype=dtype) / (shapes - 1)
    bartlett = structure.from_diagonal(jnp.sqrt(squares * (1 + variances.sum(axis=2))))
    bartlett += jnp.sqrt(variances) * jax.random.normal(keys[1], variances.shape, dtype)
    if structure.tied:
        bartlett = jnp.broadcast_to(bartlett[:1], bartlett.shape)
    identity = structure.from_diagonal(jnp.ones_like(mixture.mean))
    inverse = jax.scipy.linalg.solve_triangular(bartlett, identity, lower=True)
    drawn = _triangular(mixture.factor[:, order]) @ inverse
    return _triangular(drawn[:, jnp.argsort(order)])


def _draw_mean(mixture: Predictive, state: StudentState, seen: Array, key: Array) -> Array:
    order, given = jnp.argsort(-seen), state.prior.mean_precision
    rows = state.counts[:-1, None] * seen[None, order] + (0 if given is None else given)
    noise = jax.random.normal(key, rows.shape, rows.dtype) / jnp.sqrt(jnp.maximum(rows, 1))
    if mixture.structure.diagonal:
        mean = mixture.mean + mixture.factor * noise[:, jnp.argsort(order)]
        if mixture.loadings is None:
            return mean
        shift = jax.random.normal(
            jax.random.fold_in(key, 1), mixture.loadings.shape[::2], rows.dtype
        )
        shift /= jnp.sqrt(jnp.maximum(state.counts[:-1, None], 1))
        return mean + jnp.einsum("kdq,kq->kd", mixture.loadings, shift)
    factor = _triangular(mixture.factor[:, order])
    return mixture.mean + (factor @ noise[:, :, None])[:, jnp.argsort(order), 0]


def _triangular(root: Array) -> Array:
    """The Cholesky factor of root rootᵀ, without the loss of digits from forming it."""
    if not root.size:
        return root
    lower = jnp.swapaxes(jnp.linalg.qr(jnp.swapaxes(root, 1, 2), mode="r"), 1, 2)
    return lower * jnp.sign(jnp.einsum("kii->ki", lower))[:, None]
