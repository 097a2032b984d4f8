"""What the search adds to the ELBO: a bonus for each cluster, and a penalty on spurious ones.

A component that holds only scattered far rows can fit them better than the background does, since
it is cut to their measure, so the bound alone would keep it.
"""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.pytree import is_concrete
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import Scalar
from vbmix.student.prior import n_informative, sparsity_penalty
from vbmix.student.settings import Settings
from vbmix.student.state import StudentState
from vbmix.student.tails import TAILS

_FEW_ROWS, _FEW_SHARE, _MOST_SHARE = 25, 0.1, 0.3
_LONE_ROWS = 2.5  # a component with fewer is a row or two on its own
_WIDE, _REACH = 1.5, 3.0  # in the table's spreads, and in the component's own
_PENALTY = 1e3  # nats a row: more than a component of its own could gain it


def selection_bonus(model: Settings, state: StudentState) -> Scalar:
    """The bonus for the clusters that have enough rows, less the penalty."""
    least = math.log(2 * _dimension(model, state) + 3)
    sizeable = (state.posterior.log_concentration[:-1] > least) & state.active[:-1]
    bonus = bonus_per_cluster(model, state) * sizeable.sum()
    if not state.penalises_spurious:
        return bonus
    rows = spurious_rows(model, state)
    return bonus - _PENALTY * (np.asarray(rows) if is_concrete(rows) else rows)


def bonus_per_cluster(model: Settings, state: StudentState) -> float:
    """Someone who names K expects K clusters, so each one kept earns what pruning charges."""
    if model.prune or not model.learn_prior or model.prior.concentration is not None:
        return 0
    return sparsity_penalty(n_informative(len(state.prior.mean), state.levels))


def _dimension(model: Settings, state: StudentState) -> int:
    return min(model.rank, len(state.prior.mean)) or len(state.prior.mean)


@partial(quick_jit, work="rowless")
def spurious_rows(model: Settings, state: StudentState) -> Array:
    """The rows in the components that are `spurious`."""
    return jnp.sum(state.counts[:-1], where=spurious(model, state))


def typical_variance(model: Settings, state: StudentState) -> Array:
    """(K, d) each component's diagonal, divided by the geometric mean of its latent scale."""
    posterior, counts = state.posterior, state.counts[:-1]
    scale = jnp.exp(posterior.log_mean_precision)
    log_scale = TAILS[model.tails].log_scale_sum(posterior.tail, state.prior.tail, counts, scale)
    variance = model.structure.diagonal_of(model.structure.square(posterior.factor))
    variance += posterior.common_variance()
    return variance * jnp.exp(-log_scale / jnp.maximum(counts, 0.5))[:, None]


def spurious(model: Settings, state: StudentState) -> Array:
    """(K,) the components of a row or two, or of a few that are spread all around the table."""
    posterior, counts, total = state.posterior, state.counts[:-1], state.counts.sum()
    variance = typical_variance(model, state)
    wide = jnp.log(variance).mean(axis=1) > 2 * jnp.log(_WIDE)
    around = jnp.mean(posterior.mean**2 / variance, axis=1) < _REACH**2
    around |= counts < 2 * _dimension(model, state) + 3  # too few rows to show that it has a place
    few = counts < jnp.clip(_FEW_ROWS, _FEW_SHARE * total, _MOST_SHARE * total)
    lone = counts < jnp.minimum(_LONE_ROWS, _FEW_SHARE * total)
    return ((wide & around & few) | lone) & (counts > 0.5)
