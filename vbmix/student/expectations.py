"""Expectations under the posterior and its KL divergence from the prior, once for each pass."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from vbmix.core.special import digamma_gap, gamma_kl
from vbmix.student import categories
from vbmix.student.state import StudentState
from vbmix.student.tails import TAILS, TailMoments

if TYPE_CHECKING:
    from vbmix.student.model import StudentMixture

_MEAN_PRECISION_RANGE = (1e-5, 0.1)


class Expectations(NamedTuple):
    """The posterior as the E-step and M-step read it."""

    log_weight: Array  # (K + 1,) E log a; -inf if inactive
    precision: Array  # E Λ
    log_det: Array  # (K,) E log|Λ|
    distance_offset: Array  # (K,) added to each squared distance: d / η and the blur
    tail: TailMoments
    prior_scale: Array  # (1, ...) S0, given or learned
    prior_mean_precision: Array  # η0, given or learned
    scale_misfit: Array  # (K,) tr(S0 E Λ)
    mean_misfit: Array  # (K,) E (μ - m0)' Λ (μ - m0)
    kl: Array
    log_levels: Array | None  # (K, all levels) E log θ


def expectations(model: "StudentMixture", state: StudentState) -> Expectations:
    """Learned parts of the prior are set here, to the values that maximise the bound."""
    structure, prior, posterior = model.structure, state.prior, state.posterior
    n_columns = posterior.mean.shape[1]
    active = state.active[:-1].astype(posterior.mean.dtype)
    share = active / active.sum()
    mean_precision, dof = jnp.exp(posterior.log_mean_precision), jnp.exp(posterior.log_dof)
    precision, log_det_scale = structure.invert(posterior.factor)

    if prior.scale is None:
        pooled = structure.times(share, precision).sum(axis=0, keepdims=True)
        prior_covariance, log_det_pooled = structure.invert(structure.factor(pooled))
        prior_log_det = -log_det_pooled
    else:
        prior_covariance = prior.scale[None] / prior.dof
        _, prior_log_det = structure.invert(structure.factor(prior_covariance))
    trace = structure.trace(prior_covariance, precision)
    log_det_shortfall, scale_kl = structure.wishart_terms(
        dof, prior.dof, prior_log_det - log_det_scale, trace, n_columns
    )

    offset = posterior.mean - prior.mean[None]
    mean_misfit = structure.trace(structure.outer(offset, offset), precision)
    mean_misfit += n_columns / mean_precision
    prior_mean_precision = prior.mean_precision
    if prior_mean_precision is None:
        prior_mean_precision = jnp.clip(
            max(n_columns, 1) / (share @ mean_misfit), *_MEAN_PRECISION_RANGE
        )
    mean_kl = prior_mean_precision * mean_misfit
    mean_kl = (mean_kl - n_columns * (1 + jnp.log(prior_mean_precision / mean_precision))) / 2

    tail = TAILS[model.tails].moments(posterior.tail, prior.tail, model.shape_method)
    log_weight, weight_kl = _dirichlet(model, state)
    log_levels, own_kl = None, mean_kl + tail.kl
    if posterior.log_levels is not None:
        log_levels, level_kl = categories.expectations(posterior.log_levels, state.levels)
        own_kl += level_kl
    return Expectations(
        log_weight=log_weight,
        precision=precision,
        log_det=log_det_shortfall - log_det_scale,
        distance_offset=n_columns / mean_precision + structure.diagonal_of(precision) @ prior.blur,
        tail=tail,
        prior_scale=prior.dof * prior_covariance,
        prior_mean_precision=prior_mean_precision,
        scale_misfit=prior.dof * trace,
        mean_misfit=mean_misfit,
        kl=weight_kl + active @ own_kl + (share if structure.tied else active) @ scale_kl,
        log_levels=log_levels,
    )


def _dirichlet(model: "StudentMixture", state: StudentState) -> tuple[Array, Array]:
    """E log a and the KL. Pruning takes an inactive component out of the model; otherwise it stays,
    empty, so that losing a cluster earns the bound nothing here."""
    prior = state.prior.concentration
    counted = state.active.at[:-1].set(state.active[:-1] | (not model.prune)).astype(prior.dtype)
    concentration = jnp.exp(state.posterior.log_concentration)
    total, prior_total = counted @ concentration, counted @ prior
    # A Dirichlet is independent gammas divided by their sum, so its KL is theirs less the sum's.
    shapes = jnp.append(concentration, total)
    prior_shapes = jnp.append(prior, prior_total)
    kl = gamma_kl(shapes, total, prior_shapes, prior_total)
    log_share = jnp.log(shapes / total) - digamma_gap(shapes)
    log_weight = jnp.where(state.active, log_share[:-1] - log_share[-1], -jnp.inf)
    return log_weight, counted @ kl[:-1] - kl[-1]
