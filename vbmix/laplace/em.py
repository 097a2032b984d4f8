"""Exact EM: locations are weighted medians, and scales weighted mean absolute deviations."""

import jax.numpy as jnp
from jax import Array, lax

from vbmix.core.data.blocks import map_blocks
from vbmix.core.data.layout import Data
from vbmix.laplace.density import LaplaceDensity
from vbmix.laplace.medians import sort_columns, weighted_medians
from vbmix.laplace.state import LaplaceParameters, LaplaceState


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
