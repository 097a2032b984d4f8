"""Exact EM for a GTM with gaps. The map, the noise variance and the df are maximised in turn."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from vbmix.core.data.blocks import sum_blocks, sum_devices
from vbmix.core.data.layout import Block, Data
from vbmix.core.numerics.special import log, log_minus_digamma
from vbmix.gtm.density import density_of, is_complete
from vbmix.gtm.lattice import Lattice
from vbmix.gtm.state import DF_BOUNDS, GTMParameters, GTMState, Statistics

if TYPE_CHECKING:
    from vbmix.gtm.model import GTM

_DF_STEPS = 24


def e_step(model: "GTM", state: GTMState, data: Data) -> Statistics:
    """Add up what the M-step needs. Missing cells are integrated out, never filled in."""
    return sum_devices(_on_one_device, model, state, data=data)


def _on_one_device(model: "GTM", state: GTMState, data: Data) -> Statistics:
    density = density_of(model, state)
    if model.learn_df and density.df is not None:
        cells = jnp.arange(data.n_columns + 1, dtype=data.dtype)[None]
        jensen_gap = log_minus_digamma((density.df + cells) / 2)  # log E u - E log u

    def of_block(block: Block) -> Statistics:
        rows = density.evaluate(block, data.widths)
        scale = density.latent_scale(rows)
        held = rows.responsibility * block.weights[None]
        pull = held * scale
        moment = pull @ rows.values.T
        if is_complete(data.widths):
            column_pull = jnp.broadcast_to(pull.sum(axis=1, keepdims=True), moment.shape)
        else:
            column_pull = pull @ rows.observed.T
        centres = density.centres
        squared_error = rows.values**2 @ pull.sum(axis=0)
        squared_error += jnp.sum(centres * (column_pull * centres - 2 * moment), axis=0)
        occupancy = scale_spread = None
        if model.learn_df:
            spread = scale - 1 - log(scale) + jensen_gap[:, rows.n_observed.astype(jnp.int32)]
            occupancy, scale_spread = held.sum(axis=1), jnp.sum(held * spread, axis=1)
        return Statistics(
            log_likelihood=rows.log_density @ block.weights,
            n_cells=rows.observed @ block.weights,
            pull=column_pull,
            moment=moment,
            squared_error=squared_error,
            occupancy=occupancy,
            scale_spread=scale_spread,
        )

    return sum_blocks(of_block, data)


def m_step(model: "GTM", state: GTMState, sums: Statistics) -> tuple[GTMState, Array]:
    """The next state, and the objective of this one."""
    old = state.parameters
    dtype = old.coefficients.dtype
    lattice, decay = model.lattice(dtype), jnp.asarray(model.weight_decay, dtype)
    residual = sums.moment - sums.pull * (lattice.design @ old.coefficients)
    ridge = decay * jnp.exp(old.log_variance)
    change = _map_change(lattice, old.coefficients, sums.pull, residual, ridge)

    shift = lattice.design @ change
    squared_error = sums.squared_error + jnp.sum(shift * (sums.pull * shift - 2 * residual), axis=0)
    n_cells = _pool(sums.n_cells, old.log_variance)
    variance = _pool(squared_error, old.log_variance) / jnp.where(n_cells > 0, n_cells, 1)
    log_variance = jnp.log(jnp.maximum(variance, state.min_variance))
    new = GTMParameters(
        coefficients=old.coefficients + change,
        log_variance=jnp.where(n_cells > 0, log_variance, old.log_variance),
        log_df=None if old.log_df is None else _best_log_df(old.log_df, sums),
    )
    objective = sums.log_likelihood - decay / 2 * jnp.sum(old.coefficients**2)
    return state.replace(parameters=new), objective


def _pool(totals: Array, parameter: Array) -> Array:
    """`totals` for each node or column, added up if those all share the (1,) `parameter`."""
    return totals.reshape(len(parameter), -1).sum(axis=1)


def _map_change(
    lattice: Lattice, coefficients: Array, pull: Array, residual: Array, ridge: Array
) -> Array:
    """(M, d) the step to each column's ridge regression on the basis.

    Overlapping bumps are nearly collinear, too nearly for float32, so the system is solved in the
    whitened basis.
    """
    basis, whitener = jnp.asarray(lattice.whitened), lattice.whitener
    size, precision = basis.shape[1], jnp.finfo(basis.dtype)
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    curvature = (pull.T @ products).reshape(-1, size, size)
    # Empty regions of the grid can leave the system singular. Damping the step, rather than the
    # coefficients, cures that without moving the optimum or letting the objective fall.
    damping = 8 * precision.eps * jnp.trace(curvature, axis1=1, axis2=2) + precision.tiny**0.5
    diagonal = ridge[:, None] * (whitener**2).sum(axis=0)[None] + damping[:, None]
    curvature += diagonal[:, :, None] * jnp.eye(size, dtype=basis.dtype)[None]
    gradient = residual.T @ basis - ridge[:, None] * (coefficients.T @ whitener)
    step = cho_solve((jnp.linalg.cholesky(curvature), True), gradient[:, :, None])
    return jnp.matmul(whitener, step[:, :, 0].T)


def _best_log_df(log_df: Array, sums: Statistics) -> Array:
    """Solve log(ν / 2) - ψ(ν / 2) = the mean of E[u - 1 - log u], within the bounds on ν."""
    assert sums.occupancy is not None and sums.scale_spread is not None
    occupancy, spread = _pool(sums.occupancy, log_df), _pool(sums.scale_spread, log_df)
    used = spread > jnp.finfo(spread.dtype).tiny ** 0.5
    inverse_target = occupancy / jnp.where(used, spread, 1)

    def refine(_: int, df: Array) -> Array:
        # The left side is nearly proportional to 1 / ν, so each round gains most of a digit.
        return jnp.clip(df * log_minus_digamma(df / 2) * inverse_target, *DF_BOUNDS)

    return jnp.where(used, jnp.log(lax.fori_loop(0, _DF_STEPS, refine, jnp.exp(log_df))), log_df)
