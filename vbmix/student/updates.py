"""The variational updates of the Student mixture. To try another update, change this file.

    z ~ Cat(a)     u | z=k ~ Gamma(α_k, rate β_k)     x | u, z=k ~ N(μ_k, Σ_k / u)
    a ~ Dir(κ0)    Σ ~ IW(γ0, S0)                     μ | Σ ~ N(m0, Σ / η0)

The posterior is factorised as q(z, u, missing cells) q(a) Π q(μ, Σ) q(α, β), and Λ is Σ⁻¹. The
background is component K + 1. tails.py has q(α, β), categorical.py the tables θ of the
categories, covariance.py the algebra of restricted Σ, factors.py what differs for factor
covariances, and intervals/updates.py what interval cells add. All is in standard units.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbmix.core.columns.codes import one_hot
from vbmix.core.data.blocks import sum_devices
from vbmix.core.data.layout import Data
from vbmix.core.model import Info
from vbmix.core.numerics.special import (
    LOG_2PI,
    gamma_kl,
    log1p,
    log_gamma_ratio,
    log_minus_digamma,
    normalise_with_extra,
    positive_root,
)
from vbmix.core.types import Missing, PerComponent
from vbmix.student import background, categorical, factors
from vbmix.student.covariance import Structure
from vbmix.student.factors import FactorExpectations
from vbmix.student.intervals.updates import LatentScale
from vbmix.student.kernels.low_rank import sum_statistics as low_rank_statistics
from vbmix.student.kernels.statistics import BlockDistances, BlockWeights, look_up, sum_statistics
from vbmix.student.prior import WorkingPrior
from vbmix.student.settings import Settings
from vbmix.student.state import Posterior, Statistics, StudentState
from vbmix.student.tails import TAILS, ScaleStatistics, TailMoments

_MEAN_PRECISION_RANGE = (1e-5, 0.1)


class Expectations(NamedTuple):
    """The posterior as the E-step and M-step read it."""

    log_weight: Float[Array, " slots"]  # E log a; -inf if inactive
    precision: Float[Array, "K ..."]  # E Λ = γ S⁻¹
    log_det: Float[Array, " K"]  # E log|Λ|
    distance_offset: Float[Array, " K"]  # d / η, and what the variance floor adds to δ
    tail: TailMoments  # E α and E β
    log_constant: Float[Array, "K counts"]  # of log ρ, for each number of observed cells
    mean_log_scale: Float[Array, "K counts"]  # likewise E log u, for a row at the centre
    log_levels: Float[Array, "K levels"] | None  # E log θ
    prior_scale: Float[Array, "1 ..."]  # S0, given or learned
    prior_mean_precision: Float[Array, ""]  # η0, given or learned
    scale_misfit: Float[Array, " K"]  # tr(S0 E Λ)
    mean_misfit: Float[Array, " K"]  # E (μ - m0)' Λ (μ - m0)
    kl: Float[Array, ""]  # KL(q ‖ prior) of a, μ, Σ, α, β and θ
    factors: FactorExpectations | None


def iteration(model: Settings, state: StudentState, data: Data) -> tuple[StudentState, Info]:
    """One pass of variational EM: the next state, and the ELBO of the state passed in."""
    expected = expectations(model, state)
    return update(model, state, expected, e_step(model, state, expected, data))


def update(
    model: Settings, state: StudentState, expected: Expectations, sums: Statistics
) -> tuple[StudentState, Info]:
    """What follows the E-step, which a stream adds up over its chunks first."""
    return state.replace(posterior=m_step(model, state, expected, sums)), Info(elbo(expected, sums))


def elbo(expected: Expectations, sums: Statistics) -> Float[Array, ""]:
    """ELBO = Σ_rows log Σ_k ρ_k - KL(q ‖ prior), which holds right after an E-step."""
    return sums.log_evidence - expected.kl


def expectations(model: Settings, state: StudentState) -> Expectations:
    """E log a, E Λ, E log|Λ|, the moments of α and β, and the KL of each factor of q.

    A learned S0 or η0 is set here, to the value that maximises the ELBO.
    """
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
    mean_variance, log_mean_precision = n_columns / mean_precision, posterior.log_mean_precision
    log_det = log_det_shortfall - log_det_scale
    distance_offset = mean_variance + structure.diagonal_of(precision) @ prior.variance_floor
    low_rank = None
    if posterior.factors is not None:  # each column has an η and a γ of its own
        low_rank = factors.expectations(posterior, prior, prior.dof * prior_covariance)
        own = posterior.factors.log_variance[..., -1]
        mean_variance, log_mean_precision = jnp.exp(own).sum(axis=1), -own.mean(axis=1)
        log_det, scale_kl = low_rank.columns.log_precision.sum(axis=1), low_rank.kl
        distance_offset = jnp.zeros_like(distance_offset)
    mean_misfit += mean_variance
    prior_mean_precision = prior.mean_precision
    if prior_mean_precision is None:
        prior_mean_precision = jnp.clip(
            max(n_columns, 1) / (share @ mean_misfit), *_MEAN_PRECISION_RANGE
        )
    mean_kl = prior_mean_precision * mean_misfit
    mean_kl = (mean_kl - n_columns * (1 + jnp.log(prior_mean_precision) - log_mean_precision)) / 2

    tail = TAILS[model.tails].moments(posterior.tail, prior.tail, model.shape_method)
    log_weight, weight_kl = _dirichlet(model, state)
    log_levels, own_kl = None, mean_kl + tail.kl
    if posterior.log_levels is not None:
        log_levels, level_kl = categorical.expectations(posterior.log_levels, state.levels)
        own_kl += level_kl
    log_constant, mean_log_scale = _constants(model, tail, log_det, n_columns)
    return Expectations(
        log_weight=log_weight,
        precision=precision,
        log_det=log_det,
        distance_offset=distance_offset,
        tail=tail,
        log_constant=log_constant,
        mean_log_scale=mean_log_scale,
        log_levels=log_levels,
        prior_scale=prior.dof * prior_covariance,
        prior_mean_precision=prior_mean_precision,
        scale_misfit=prior.dof * trace,
        mean_misfit=mean_misfit,
        kl=weight_kl + active @ own_kl + (share if structure.tied else active) @ scale_kl,
        factors=low_rank,
    )


def e_step(model: Settings, state: StudentState, expected: Expectations, data: Data) -> Statistics:
    """N = Σ r, W = Σ r E u, L = Σ r E log u, and the first two moments of e = x - m, over rows.

    The kernel fills a row's missing cells with e_m = -Λ_mm⁻¹ Λ_mo e_o and finds δ = e' Λ e. From
    the weights of `responsibilities`, it then sums r E u e and r (E u e e' + Λ_mm⁻¹).
    """

    def on_device(
        model: Settings, state: StudentState, expected: Expectations, own: Data
    ) -> Statistics:
        weigh = partial(responsibilities, model, state, expected)
        given_exact = partial(latent_scale, model, expected)
        if expected.factors is not None:
            return low_rank_statistics(weigh, given_exact, state, expected.factors.columns, own)
        return sum_statistics(weigh, given_exact, model.structure, state, expected.precision, own)

    state.frame.assert_columns(data.n_columns)
    return sum_devices(on_device, model, state, expected, data=data)


def responsibilities(
    model: Settings, state: StudentState, expected: Expectations, rows: BlockDistances
) -> BlockWeights:
    """r = ρ / Σ_k ρ_k for one block, times the rows' own weights, and the sums that need only r."""
    weights, codes, labels = rows.block.weights, rows.block.codes, rows.block.labels
    log_clusters, scale, log_scale = log_rho(model, expected, rows)
    bounds = None
    if (intervals := rows.truncation) is not None:
        log_clusters += intervals.log_mass
        scale, log_scale = intervals.latent_scale.mean, log_scale + intervals.log_scale_change
        bounds = state.frame.standardise_bounds(rows.block)
    log_background = jnp.full_like(weights, -jnp.inf)
    if model.background:
        cells = state.frame, rows.values, rows.missing
        flat = background.log_density(*cells, state.wide_background, bounds)
        log_background = expected.log_weight[-1] + flat
    seen = None
    if codes is not None and expected.log_levels is not None:
        seen = one_hot(codes, state.levels)
        log_clusters += expected.log_levels @ seen
        log_background += categorical.log_uniform(state.levels, seen.dtype) @ seen
    if labels is not None:
        log_clusters = jnp.where(model.admits(labels), log_clusters, -jnp.inf)
        # The background draws its labels uniformly.
        n_classes = -(-model.n_usable // model.components_per_class)
        log_background -= (labels >= 0) * jnp.log(jnp.asarray(n_classes, weights.dtype))

    r, background_r, log_total = normalise_with_extra(log_clusters, log_background)
    r *= weights[None]
    scaled = r * scale
    sums = Statistics(
        log_evidence=weights @ (log_total + state.frame.log_jacobian(rows.missing)),
        count=jnp.append(r.sum(axis=1), weights @ background_r),
        scale=scaled.sum(axis=1),
        log_scale=jnp.sum(r * log_scale, axis=1),
        first=jnp.zeros_like(state.posterior.mean),
        second=jnp.zeros_like(expected.precision),
        level_counts=None if seen is None else r @ seen.T,
    )
    return BlockWeights(r, scaled, sums)


def log_rho(
    model: Settings, expected: Expectations, rows: BlockDistances
) -> tuple[PerComponent, PerComponent, PerComponent]:
    """log ρ of a row's d_o observed numbers, with E u and E log u under q(u) = Gamma(A, B).

    A = E α + d_o / 2        B = E β + (δ + d / η) / 2
    log ρ = E log a + (E log|Λ| - log|Λ_mm| - d_o log 2π) / 2
            + E[α log β] - E lnΓ(α) + lnΓ(A) - A log B

    Gaussian tails have u = 1, and -(δ + d / η) / 2 for the second line.
    """
    n_observed = jnp.sum(~rows.missing, axis=0, dtype=rows.distance.dtype)
    constant = look_up(expected.log_constant, n_observed) + expected.log_weight[:-1, None]
    distance = jnp.maximum(rows.distance, 0) + expected.distance_offset[:, None]
    if model.tails == "gaussian":
        one = jnp.ones_like(distance)
        return constant - (rows.log_det + distance) / 2, one, 0 * one
    shape = expected.tail.alpha[:, None] + n_observed[None] / 2  # A
    inverse_rate = (1 / expected.tail.beta)[:, None]
    excess = distance * (inverse_rate / 2)  # B / E β - 1
    log_excess = log1p(excess)
    return (
        constant - rows.log_det / 2 - shape * log_excess,
        shape * inverse_rate / (1 + excess),  # A / B
        look_up(expected.mean_log_scale, n_observed) - log_excess,  # ψ(A) - log B
    )


def latent_scale(
    model: Settings, expected: Expectations, missing: Missing, distance: PerComponent
) -> LatentScale:
    """The same q(u), which a row's interval cells then update."""
    if model.tails == "gaussian":
        return LatentScale(jnp.zeros_like(distance), jnp.ones_like(distance))
    shape = expected.tail.alpha[:, None] + jnp.sum(~missing, axis=0, dtype=distance.dtype)[None] / 2
    distance = jnp.maximum(distance, 0) + expected.distance_offset[:, None]
    return LatentScale(1 / (2 * shape), shape / (expected.tail.beta[:, None] + distance / 2))


def m_step(
    model: Settings, state: StudentState, expected: Expectations, sums: Statistics
) -> Posterior:
    """The q of the parameters that maximises the ELBO, given the E-step's sums."""
    structure, prior, tails = model.structure, state.prior, TAILS[model.tails]
    count, prior_scale = sums.count[:-1], expected.prior_scale
    if sums.factors is None:
        floor = structure.times(sums.scale, structure.from_diagonal(prior.variance_floor[None]))
        sums = sums.replace(second=sums.second + floor)
    on_u = jnp.ones_like(count)
    if model.tails != "gaussian":
        on_u, common = parameter_expansion(model, state, expected, sums)
        prior_scale *= common
        sums = sums.replace(
            scale=on_u * sums.scale,
            log_scale=sums.log_scale + count * jnp.log(on_u),
            first=on_u[:, None] * sums.first,
            second=structure.times(on_u, sums.second),
        )
    tail = tails.update(
        prior.tail, expected.tail, ScaleStatistics(count, sums.scale, sums.log_scale)
    )
    priors, centres = (prior, prior_scale, expected.prior_mean_precision), state.posterior.mean
    posterior = conjugate_update(structure, *priors, centres, sums, tail)
    if sums.factors is None or expected.factors is None:
        return posterior
    own, relevance = factors.rescaled(sums.factors, count, expected.factors.relevance, on_u)
    return factors.m_step(posterior, *priors, relevance, centres, sums.replace(factors=own))


def conjugate_update(
    structure: Structure,
    prior: WorkingPrior,
    prior_scale: Float[Array, "1 ..."],
    prior_mean_precision: Float[Array, ""],
    centres: Float[Array, "K d"],
    sums: Statistics,
    tail: Float[Array, "K _"],
) -> Posterior:
    """q(a) = Dir(κ) and q(μ, Σ) = NIW(m, η, S, γ), from moments s1 and s2 about `centres` c.

    κ = κ0 + N      η = η0 + W      γ = γ0 + N      t = s1 + η0 (m0 - c)
    m = c + t / η   S = S0 + s2 + η0 (m0 - c)(m0 - c)' - t t' / η
    """
    to_prior = prior.mean[None] - centres
    mean_precision = prior_mean_precision + sums.scale
    pull = sums.first + prior_mean_precision * to_prior
    shift = pull / mean_precision[:, None]
    scatter = sums.second + prior_mean_precision * structure.outer(to_prior, to_prior)
    scatter = structure.share(structure.restrict(scatter - structure.outer(pull, shift)))
    dof = prior.dof + structure.share(sums.count[:-1])
    return Posterior(
        log_concentration=jnp.log(prior.concentration + sums.count),
        mean=centres + shift,
        log_mean_precision=jnp.log(mean_precision),
        factor=structure.factor(structure.times(1 / dof, prior_scale + scatter)),
        log_dof=jnp.log(dof),
        tail=tail,
        log_levels=None if sums.level_counts is None else categorical.posterior(sums.level_counts),
    )


def parameter_expansion(
    model: Settings, state: StudentState, expected: Expectations, sums: Statistics
) -> tuple[Array, Array | float]:
    """The best factor on each component's u and Σ, and the best one on a learned S0.

    The likelihood sees only Σ / u, so plain updates creep along that ridge. This
    jumps along it; the fixed point is the same and the bound still rises.
    """
    structure, prior, tails = model.structure, state.prior, TAILS[model.tails]
    n_columns = len(prior.mean)
    active = state.active[:-1].astype(prior.mean.dtype)
    # The bound changes by -(inverse / c + logarithmic log c + linear c).
    inverse, logarithmic, linear = tails.rescaling_terms(
        prior.tail, expected.tail, ScaleStatistics(sums.count[:-1], sums.scale, sums.log_scale)
    )
    inverse = structure.share(
        active * (inverse + expected.prior_mean_precision * expected.mean_misfit / 2)
    )
    logarithmic = structure.share(active * (logarithmic + n_columns / 2))
    linear = structure.share(linear)

    common: Array | float = 1.0
    if prior.scale is None and tails.has_free_rate:
        common = inverse.sum() / logarithmic.sum()
    inverse += common * expected.scale_misfit / 2
    logarithmic += prior.dof * n_columns / 2
    return positive_root(linear, logarithmic, inverse), common


def _constants(
    model: Settings, tail: TailMoments, log_det: Float[Array, " K"], n_columns: int
) -> tuple[Float[Array, "K counts"], Float[Array, "K counts"]]:
    """The terms of log ρ and of E log u that depend on a row only through d_o, from 0 to d."""
    alpha, beta = tail.alpha[:, None], tail.beta[:, None]
    half = jnp.arange(n_columns + 1, dtype=alpha.dtype)[None] / 2
    constant = log_det[:, None] / 2 - half * LOG_2PI
    if model.tails == "gaussian":
        return constant, jnp.zeros_like(constant)
    constant += tail.jensen[:, None] + log_gamma_ratio(alpha, half)
    log_scale = jnp.log((alpha + half) / beta) - log_minus_digamma(alpha + half)
    return constant + half * jnp.log(alpha / beta), log_scale


def _dirichlet(model: Settings, state: StudentState) -> tuple[Array, Array]:
    """E log a and the KL. Pruning takes an inactive component out of the model; otherwise it stays,
    empty, so that losing a cluster earns the bound nothing here."""
    prior = state.prior.concentration
    counted = state.active[:-1] | (model.spare(state.active[:-1]) & (not model.prune))
    counted = state.active.at[:-1].set(counted).astype(prior.dtype)
    concentration = jnp.exp(state.posterior.log_concentration)
    total, prior_total = counted @ concentration, counted @ prior
    # A Dirichlet is independent gammas divided by their sum, so its KL is theirs less the sum's.
    shapes = jnp.append(concentration, total)
    prior_shapes = jnp.append(prior, prior_total)
    kl = gamma_kl(shapes, total, prior_shapes, prior_total)
    log_share = jnp.log(shapes / total) - log_minus_digamma(shapes)
    log_weight = jnp.where(state.active, log_share[:-1] - log_share[-1], -jnp.inf)
    return log_weight, counted @ kl[:-1] - kl[-1]
