"""The M-step: conjugate updates, after a rescaling that removes the slowest direction."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from vbmix.student import categories
from vbmix.student.covariance import Structure
from vbmix.student.expectations import Expectations
from vbmix.student.prior import WorkingPrior
from vbmix.student.state import Posterior, Statistics, StudentState
from vbmix.student.tails import TAILS, ScaleStatistics

if TYPE_CHECKING:
    from vbmix.student.model import StudentMixture


def m_step(
    model: "StudentMixture", state: StudentState, expected: Expectations, sums: Statistics
) -> Posterior:
    """The posterior that maximises the bound, given the statistics."""
    structure, prior, tails = model.structure, state.prior, TAILS[model.tails]
    count, prior_scale = sums.count[:-1], expected.prior_scale
    blur = structure.times(sums.scale, structure.from_diagonal(prior.blur[None]))
    sums = sums.replace(second=sums.second + blur)
    if model.tails != "gaussian":
        factor, common = _rescaling(model, state, expected, sums)
        prior_scale *= common
        sums = sums.replace(
            scale=factor * sums.scale,
            log_scale=sums.log_scale + count * jnp.log(factor),
            first=factor[:, None] * sums.first,
            second=structure.times(factor, sums.second),
        )
    tail = tails.update(
        prior.tail, expected.tail, ScaleStatistics(count, sums.scale, sums.log_scale)
    )
    return conjugate_update(
        structure,
        prior,
        prior_scale,
        expected.prior_mean_precision,
        state.posterior.mean,
        sums,
        tail,
    )


def conjugate_update(
    structure: Structure,
    prior: WorkingPrior,
    prior_scale: Array,
    prior_mean_precision: Array,
    centres: Array,
    sums: Statistics,
    tail: Array,
) -> Posterior:
    """The Dirichlet and normal-inverse-Wishart posteriors, from sums taken about `centres`."""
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
        log_levels=None if sums.level_counts is None else categories.posterior(sums.level_counts),
    )


def _rescaling(
    model: "StudentMixture", state: StudentState, expected: Expectations, sums: Statistics
) -> tuple[Array, Array | float]:
    """The best factor on each component's u and Σ, and the best one on a learned S0.

    The likelihood sees only Σ / u, so plain updates creep along that ridge. This parameter
    expansion jumps along it; the fixed point is the same and the bound still rises.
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
    return _positive_root(linear, logarithmic, inverse), common


@jax.custom_jvp
def _positive_root(a: Array, b: Array, c: Array) -> Array:
    """Of a x² + b x = c, in whichever form does not cancel."""
    total = jnp.hypot(b, 2 * jnp.sqrt(a) * jnp.sqrt(c)) + jnp.abs(b)
    return jnp.where(b > 0, 2 * c / total, total / (2 * a))


@_positive_root.defjvp
def _root_and_change(inputs: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    # The formula's own derivative is NaN where a is zero.
    (a, b, _), root = inputs, _positive_root(*inputs)
    return root, (changes[2] - root * (changes[1] + root * changes[0])) / (2 * a * root + b)
