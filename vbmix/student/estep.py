"""The E-step: one pass over the blocks that yields additive statistics."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbmix.core.blocks import sum_blocks, sum_devices
from vbmix.core.data import Block, Data
from vbmix.core.levels import one_hot
from vbmix.core.special import LOG_2PI, digamma_gap, log1p, log_gamma_ratio, normalise_with_extra
from vbmix.student import background, categories, products
from vbmix.student.conditioning import Conditioner, complete_rows, dispatch
from vbmix.student.expectations import Expectations
from vbmix.student.state import Statistics, StudentState

if TYPE_CHECKING:
    from vbmix.student.model import StudentMixture

# Below this many rows the product kernels take longer to compile than they save. A complete table
# needs only one of them.
_MANY_ROWS, _MANY_COMPLETE_ROWS = 24_000, 1000


# Statistics, and the weighted sums of the product features of complete rows.
_Sums = tuple[Statistics, Array | None]


class _Weights(NamedTuple):
    """What a block's distances imply, with the row weights multiplied in."""

    responsibility: Array  # (K, rows)
    scaled: Array  # (K, rows) times E u
    sums: tuple[Array, Array, Array, Array]  # the first four fields of Statistics
    level_counts: Array | None

    def statistics(self, first: Array, second: Array) -> Statistics:
        return Statistics(*self.sums, first, second, level_counts=self.level_counts)


def e_step(
    model: "StudentMixture", state: StudentState, expected: Expectations, data: Data
) -> Statistics:
    """Sum the statistics of all rows."""
    return sum_devices(_on_one_device, model, state, expected, data=data)


def _on_one_device(
    model: "StudentMixture", state: StudentState, expected: Expectations, data: Data
) -> Statistics:
    structure, mean, precision = model.structure, state.posterior.mean, expected.precision
    tables = _tables(model, expected, data.n_columns)
    many = _MANY_COMPLETE_ROWS if data.widths == (0,) else _MANY_ROWS
    use_products = data.weights.size >= many and not structure.diagonal
    no_products = None
    if use_products:
        accurate, centring = products.are_accurate(mean, precision), products.centring(mean)
        complete = products.coefficients(centring, precision)
        no_products = jnp.zeros_like(complete)

    def block_statistics(block: Block) -> _Sums:
        values, missing = state.frame.standardise(block)

        def weigh(distance: Array, log_det: Array, gaps: Array) -> _Weights:
            return _weigh(model, state, expected, tables, block, values, gaps, distance, log_det)

        def from_residuals(condition: Conditioner) -> _Sums:
            residual = jnp.where(missing[None], 0, values[None] - mean[:, :, None])
            given = condition(residual, missing, precision)
            weights = weigh(
                given.distance,
                given.log_det,
                missing[:, :1] if condition is complete_rows else missing,
            )
            weighted = weights.scaled[:, None] * given.residual
            second = structure.scatter(weighted, given.residual)
            second += given.covariance_sum(weights.responsibility)
            return weights.statistics(weighted.sum(axis=-1), second), no_products

        def from_products(condition: Conditioner) -> _Sums:
            gaps, features = missing[:, :1], products.features(values)
            if condition is complete_rows:
                # These rows share one map, so their sums are centred once, after the pass.
                weights = weigh(complete @ features, jnp.zeros_like(mean[:, :1]), gaps)
                nothing = jnp.zeros_like(mean), jnp.zeros_like(precision)
                return weights.statistics(*nothing), products.weighted_sums(
                    features, weights.scaled
                )
            # With one pattern, centring and filling a row is one affine map for each component.
            given = condition(jnp.where(gaps[None], 0, centring), gaps, precision)
            distance = products.coefficients(given.residual, precision) @ features
            weights = weigh(distance, given.log_det, gaps)
            first, second = products.moments(
                given.residual, products.weighted_sums(features, weights.scaled)
            )
            second += given.covariance_sum(weights.sums[1][:-1, None])
            return weights.statistics(first, second), no_products

        shortcut = (accurate, from_products) if use_products else None
        return dispatch(
            from_residuals, block, data.widths, diagonal=structure.diagonal, shortcut=shortcut
        )

    sums, product_sums = sum_blocks(block_statistics, data)
    if product_sums is None:
        return sums
    first, second = products.moments(centring, product_sums)
    return sums.replace(first=sums.first + first, second=sums.second + second)


def _tables(model: "StudentMixture", expected: Expectations, n_columns: int) -> tuple[Array, Array]:
    """(K, d + 1) constants of log ρ and of E log u, for each number of observed cells."""
    alpha, beta = expected.tail.alpha[:, None], expected.tail.beta[:, None]
    half = jnp.arange(n_columns + 1, dtype=alpha.dtype)[None] / 2
    constant = expected.log_det[:, None] / 2 - half * LOG_2PI
    if model.tails == "gaussian":
        return constant, jnp.zeros_like(constant)
    constant += expected.tail.jensen[:, None] + log_gamma_ratio(alpha, half)
    log_scale = jnp.log((alpha + half) / beta) - digamma_gap(alpha + half)
    return constant + half * jnp.log(alpha / beta), log_scale


def _weigh(
    model: "StudentMixture",
    state: StudentState,
    expected: Expectations,
    tables: tuple[Array, Array],
    block: Block,
    values: Array,
    missing: Array,
    distance: Array,
    log_det: Array,
) -> _Weights:
    n_observed = jnp.sum(~missing, axis=0, dtype=values.dtype)
    constant, log_scale = (_look_up(table, n_observed) for table in tables)
    constant += expected.log_weight[:-1, None]
    distance = jnp.maximum(distance, 0) + expected.distance_offset[:, None]
    if model.tails == "gaussian":
        log_rho, scale = constant - (log_det + distance) / 2, jnp.ones_like(distance)
    else:
        shape = expected.tail.alpha[:, None] + n_observed[None] / 2
        inverse_rate = (1 / expected.tail.beta)[:, None]
        excess = distance * (inverse_rate / 2)
        log_excess = log1p(excess)
        log_rho = constant - log_det / 2 - shape * log_excess
        scale, log_scale = shape * inverse_rate / (1 + excess), log_scale - log_excess

    log_background = jnp.full_like(block.weights, -jnp.inf)
    if model.background:
        flat = background.log_density(state.frame, values, missing, state.wide_background)
        log_background = expected.log_weight[-1] + flat
    seen = None
    if block.codes is not None and expected.log_levels is not None:
        seen = one_hot(block.codes, state.levels)
        log_rho += expected.log_levels @ seen
        log_background += categories.log_uniform(state.levels, seen.dtype) @ seen
    if block.labels is not None:
        log_rho = jnp.where(model.admits(block.labels), log_rho, -jnp.inf)
        # The background draws its labels uniformly.
        log_background -= (block.labels >= 0) * np.log(model.n_classes, dtype=values.dtype)

    responsibility, background_share, log_total = normalise_with_extra(log_rho, log_background)
    responsibility *= block.weights[None]
    scaled = responsibility * scale
    sums = (
        block.weights @ (log_total + state.frame.log_jacobian(missing)),
        jnp.append(responsibility.sum(axis=1), block.weights @ background_share),
        scaled.sum(axis=1),
        jnp.sum(responsibility * log_scale, axis=1),
    )
    level_counts = None if seen is None else responsibility @ seen.T
    return _Weights(responsibility, scaled, sums, level_counts)


def _look_up(table: Array, n_observed: Array) -> Array:
    """table[:, n_observed], without a gather, which stops XLA vectorising all it fuses with."""
    if len(n_observed) == 1:
        return lax.dynamic_index_in_dim(table, n_observed[0].astype(int), axis=1)
    counts = jnp.arange(table.shape[1], dtype=table.dtype)
    return table @ (counts[:, None] == n_observed[None]).astype(table.dtype)
