"""What the search undoes in a trial before it judges it, since no pass would.

A good trial often has a spurious component too, for which the penalty would throw all of it away.
And with many gaps, a component can copy a cluster in all columns but one, where its mean rests on
a single outlier. It then holds only rows that lack that column, and fills them wildly.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from vbmix.core.data.layout import Data
from vbmix.core.numerics.special import LOG_2PI, normalise_with_extra
from vbmix.core.pytree import select
from vbmix.core.runtime.jit import quick_jit
from vbmix.student.search.moves import flip_background
from vbmix.student.search.penalty import spurious, typical_variance
from vbmix.student.settings import Settings
from vbmix.student.state import StudentState

_LEAST_CELLS = 2.5  # that a mean may rest on, unless its column is seldom observed anyway
_LEAST_SHARE = 0.25  # of the cells that the component would have if gaps fell at random


@partial(quick_jit, work="brief")
def repaired(model: Settings, state: StudentState, data: Data) -> tuple[StudentState, Array]:
    """The state after both repairs, and whether either was needed."""
    changed = jnp.asarray(False)
    if state.penalises_spurious:
        dropped = spurious(model, state)
        dropped &= (state.occupied[:-1] & ~dropped).any()
        state = state.replace(active=state.active & ~jnp.append(dropped, False))
        changed = dropped.any()
        state = select(changed & ~state.active[-1], flip_background(state), state)
    if data.widths == (0,) or model.n_components == 1:
        return state, changed
    variance, mean = typical_variance(model, state), state.posterior.mean
    occupied, unsupported = state.occupied[:-1, None], _unsupported(state, variance, data)
    # Each such mean is taken from the component that is nearest in the other columns.
    supported = occupied & ~unsupported
    apart = (mean[:, None] - mean[None]) ** 2 / (variance[:, None] + variance[None])
    distance = jnp.sum(apart, axis=2, where=supported[:, None] & supported[None])
    donor = jnp.argmin(jnp.where(supported[None], distance[:, :, None], jnp.inf), axis=1)
    moves = occupied & unsupported & supported.any(axis=0, keepdims=True)
    mean = jnp.where(moves, jnp.take_along_axis(mean, donor, axis=0), mean)
    # A mean that is there already belongs to a cluster in which the column is not recorded.
    changed |= jnp.any((mean - state.posterior.mean) ** 2 > variance)
    return state.replace(posterior=state.posterior.replace(mean=mean)), changed


def _unsupported(state: StudentState, variance: Array, data: Data) -> Array:
    """(K, d) the means that almost no observed cell supports.

    Normals with independent columns share out the rows well enough, and need no further kernel.
    """
    block, frame, counts = data.at_points().as_one_block(), state.frame, state.counts
    values, missing = frame.standardise(block)
    seen = (~missing).astype(values.dtype)
    residual = jnp.clip(values, -1e6, 1e6)[None] - state.posterior.mean[:, :, None]
    distance = jnp.sum(seen[None] * residual**2 / variance[:, :, None], axis=1)
    log_joint = jnp.log(counts[:-1, None]) - (distance + (jnp.log(variance) + LOG_2PI) @ seen) / 2
    log_flat = jnp.log(counts[-1] + 1) - jnp.log(frame.high - frame.low) @ seen
    held = normalise_with_extra(log_joint, log_flat)[0] * block.weights[None]
    cells, usual = held @ seen.T, seen @ block.weights / block.weights.sum()
    expected = held.sum(axis=1, keepdims=True) * usual[None]
    return (cells < jnp.minimum(_LEAST_CELLS, _LEAST_SHARE * expected)) & (expected > _LEAST_CELLS)
