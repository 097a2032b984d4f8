"""Stochastic variational inference, for rows that are seen once.

From Hoffman, Blei, Wang and Paisley, "Stochastic variational inference". The natural parameters
are linear in the statistics, so blending statistics is the natural-gradient step.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.data.layout import Data
from vbmix.core.pytree import select
from vbmix.core.run import Run, Status
from vbmix.core.runtime.jit import quick_jit
from vbmix.student import categorical
from vbmix.student.settings import Settings
from vbmix.student.state import FactorSums, Statistics, StudentState
from vbmix.student.tails import TAILS
from vbmix.student.updates import Expectations, e_step, expectations, m_step

# Smaller batches share the step of one this long. Alone, each would push out far more rows than it
# brings, and the fit would remember only its last few hundred.
_LEAST_STRIDE = 2048


@partial(quick_jit, work="hot")
def stochastic_step(
    model: Settings,
    state: StudentState,
    data: Data,
    forgetting: Array | float,
    trace: Array,
    status: Array,
) -> Run:
    """Blend one batch, scaled up to all the rows seen so far, into the posterior."""
    model = model.suited_to(state)
    expected = expectations(model, state)
    old, new = _implied_statistics(model, state, expected), e_step(model, state, expected, data)
    seen = old.count.sum()
    batch = jnp.maximum(data.total_weight, 1e-20)
    total = seen + batch
    stride = jnp.minimum(jnp.maximum(batch, _LEAST_STRIDE), total)
    step = (batch / stride * (stride / total) ** forgetting).astype(batch.dtype)
    blend = jax.tree.map(lambda a, b: total * ((1 - step) / seen * a + step / batch * b), old, new)
    objective = total / batch * new.log_evidence - expected.kl
    updated = state.replace(posterior=m_step(model, state, expected, blend))
    finite = jnp.isfinite(objective) & jnp.isfinite(updated.posterior.factor).all()
    status = jnp.where(status == Status.NON_FINITE.value, Status.MAX_ITER.value, status)
    return Run(
        state=select(finite, updated, state),
        objective=objective,
        trace=jnp.full_like(trace, jnp.nan).at[0].set(objective),
        n_iter=jnp.ones((), jnp.int32),
        status=jnp.where(finite, status, Status.NON_FINITE.value),
    )


def _implied_statistics(model: Settings, state: StudentState, expected: Expectations) -> Statistics:
    """The statistics from which the M-step would make the present posterior."""
    structure, prior, posterior = model.structure, state.prior, state.posterior
    counts, active = state.counts, state.active[:-1].astype(posterior.mean.dtype)
    prior_precision = expected.prior_mean_precision
    scale = active * jnp.maximum(jnp.exp(posterior.log_mean_precision) - prior_precision, 0)
    offset = active[:, None] * (posterior.mean - prior.mean[None])
    scatter = structure.times(jnp.exp(posterior.log_dof), structure.square(posterior.factor))
    share = active / active.sum() if structure.tied else active
    second = structure.times(share, scatter - expected.prior_scale)
    second -= prior_precision * structure.outer(offset, offset)
    second -= structure.times(scale, structure.from_diagonal(prior.variance_floor[None]))
    log_scale = TAILS[model.tails].log_scale_sum(posterior.tail, prior.tail, counts[:-1], scale)
    first, own = prior_precision * offset, None
    if posterior.factors is not None and expected.factors is not None:
        own, second = _implied_factor_sums(state, expected, expected.factors.relevance)
    return Statistics(
        jnp.zeros_like(counts[0]),
        counts,
        scale,
        active * log_scale,
        first,
        second,
        factors=own,
        level_counts=None
        if posterior.log_levels is None
        else active[:, None] * categorical.counts(posterior.log_levels),
    )


def _implied_factor_sums(
    state: StudentState, expected: Expectations, relevance: Array
) -> tuple[FactorSums, Array]:
    """The same for the factors, and Σ r E u e². The posterior keeps only the diagonal of Σ g g'."""
    prior, posterior, own = state.prior, state.posterior, state.posterior.factors
    assert own is not None
    active, counts = state.active[:-1, None].astype(relevance.dtype), state.counts[:-1, None]
    ridge = jnp.pad(1 / relevance, ((0, 0), (0, 1)), constant_values=expected.prior_mean_precision)
    whole = jnp.exp(-own.log_variance).mT
    left, right = np.triu_indices(whole.shape[1])
    diagonal = jnp.maximum(whole - ridge[..., None], 0)
    gram = (
        active[..., None] * diagonal[:, left] * (left == right).astype(whole.dtype)[None, :, None]
    )
    cross, dof = active[..., None] * whole[:, :-1] * own.loadings.mT, jnp.exp(own.log_dof)
    second = (
        dof * posterior.factor**2 - expected.prior_scale + jnp.sum(cross * own.loadings.mT, axis=1)
    )
    second -= expected.prior_mean_precision * (posterior.mean - prior.mean[None]) ** 2
    second -= prior.variance_floor[None] * diagonal[:, -1]
    cells = active * jnp.maximum(dof - prior.dof, 0)
    scores = jnp.broadcast_to(counts, relevance.shape)
    return FactorSums(gram, cross, cells, scores), active * second
