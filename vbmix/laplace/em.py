"""Exact EM: locations are weighted medians, and scales weighted mean absolute deviations."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbmix.core.data.blocks import map_blocks
from vbmix.core.data.layout import Data, to_device
from vbmix.core.pytree import array_module, is_concrete
from vbmix.laplace.density import LaplaceDensity
from vbmix.laplace.state import LaplaceParameters, LaplaceState

_CHUNK = 64


class SortedData(Data):
    """`Data` that knows the order of each column."""

    order: Array | None = (
        None  # (d, rows) positions in `as_one_block()`, by rising value, gaps last
    )


def sort_columns(data: Data) -> SortedData:
    """Add the order of each column to `data` and its pilot, unless it is there already."""
    if isinstance(data, SortedData):
        return data
    xp = array_module(is_concrete(data.values))
    columns = xp.moveaxis(xp.asarray(data.values), 1, 0).reshape(data.n_columns, -1)
    added = {
        "order": xp.argsort(columns, axis=1).astype(np.int32),
        "pilot": None if data.pilot is None else sort_columns(data.pilot),
    }
    return to_device(SortedData(**vars(data) | added))  # type: ignore[return-value]


def weighted_medians(values: Array, observed: Array, order: Array, weights: Array) -> Array:
    """(K,) medians of the observed cells of one (rows,) column, for (rows, K) weights.

    The search is in two levels, first for a chunk of the sorted column and then within it, since a
    plain sum is several times cheaper than a running one.
    """
    n_rows, n_components = weights.shape
    chunks = order.reshape(-1, math.gcd(n_rows, _CHUNK))
    chunk_weights = jnp.sum(weights[chunks] * observed[chunks][:, :, None], axis=1)
    running = jnp.cumsum(chunk_weights, axis=0)

    # If the weight splits evenly, all points between two cells are medians. Looking just short of
    # half and just past it finds both cells, so that rounding cannot choose between them.
    nudge = 32 * float(jnp.finfo(weights.dtype).eps)
    targets = jnp.asarray([0.5 - nudge, 0.5 + nudge], weights.dtype)[:, None] * running[-1][None]
    chunk = jnp.argmax(running[None] >= targets[:, None], axis=1)  # (2, K)
    component = np.arange(n_components)[None]
    remainder = targets - jnp.where(chunk > 0, running[chunk - 1, component], 0)

    rows = chunks[chunk]
    within = jnp.cumsum(weights[rows, component[:, :, None]] * observed[rows], axis=2)
    place = jnp.sum(within[:, :, :-1] < remainder[:, :, None], axis=2)
    return values[chunks[chunk, place]].mean(axis=0)


def em_step(state: LaplaceState, data: Data) -> tuple[LaplaceState, Array]:
    """The next state, and the log likelihood of this one."""
    old, table = state.parameters, data.as_one_block()
    density = LaplaceDensity(state.frame, old)
    responsibility, log_density = map_blocks(lambda block, _: density.posterior(block), data)
    held = responsibility * table.weights[:, None]  # (rows, K)
    values, missing = state.frame.standardise(table)
    tiny = float(jnp.finfo(held.dtype).tiny) ** 0.5

    def fit_column(column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        cells, observed, order = column
        medians = weighted_medians(cells, observed, order, held)
        return medians, observed @ (held * jnp.abs(cells[:, None] - medians[None]))

    observed = (~missing).astype(held.dtype)
    medians, deviations = lax.map(fit_column, (values, observed, sort_columns(data).order))
    counts = (observed @ held).T
    # A component that sees nothing of a column has no reason to move in it.
    seen = counts > tiny * data.total_weight
    scales = jnp.maximum(deviations.T / jnp.where(seen, counts, 1), state.min_scale[None])
    new = LaplaceParameters(
        logits=jnp.log(jnp.maximum(held.sum(axis=0) / data.total_weight, tiny)),
        locations=jnp.where(seen, medians.T, old.locations),
        log_scales=jnp.where(seen, jnp.log(scales), old.log_scales),
    )
    return state.replace(parameters=new), log_density @ table.weights
