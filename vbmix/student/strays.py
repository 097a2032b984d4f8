"""Components that hold only scattered far rows. The search must not count them as clusters.

Such a component can fit its few rows better than the background does, since it is cut to their
measure, so the bound alone would keep it.
"""

from functools import partial
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from vbmix.core.compiling import quick_jit
from vbmix.student.state import StudentState
from vbmix.student.tails import TAILS

if TYPE_CHECKING:
    from vbmix.student.model import StudentMixture

_FEW_ROWS, _FEW_SHARE, _MOST_SHARE = 25, 0.1, 0.3
_LEAST_ROWS = 2.5
_WIDE, _REACH = 1.5, 3.0  # in the table's spreads, and in the component's own


@partial(quick_jit, work="rowless")
def stray_rows(model: "StudentMixture", state: StudentState) -> Array:
    """The rows in components of a row or two, or of a few that are spread all around the table."""
    posterior, counts, total = state.posterior, state.counts[:-1], state.counts.sum()
    scale = jnp.exp(posterior.log_mean_precision)
    log_scale = TAILS[model.tails].log_scale_sum(posterior.tail, state.prior.tail, counts, scale)
    # A typical row's variance is the matrix divided by the geometric mean of the latent scale.
    variance = model.structure.diagonal_of(model.structure.square(posterior.factor))
    variance *= jnp.exp(-log_scale / jnp.maximum(counts, 0.5))[:, None]

    wide = jnp.log(variance).mean(axis=1) > 2 * jnp.log(_WIDE)
    around = jnp.mean(posterior.mean**2 / variance, axis=1) < _REACH**2
    around |= counts < 2 * variance.shape[1] + 3  # too few rows to show that it has a place
    few = counts < jnp.clip(_FEW_ROWS, _FEW_SHARE * total, _MOST_SHARE * total)
    lone = counts < jnp.minimum(_LEAST_ROWS, _FEW_SHARE * total)
    return jnp.sum(counts, where=((wide & around & few) | lone) & (counts > 0.5))
