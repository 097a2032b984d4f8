"""The sums of the E-step over one device's blocks, each by the cheapest route that suits it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from vbmix.core.data.blocks import sum_blocks
from vbmix.core.data.layout import Block, Data
from vbmix.core.types import Missing, PerComponent, Values
from vbmix.student.covariance import Structure
from vbmix.student.intervals.updates import Censoring, LatentScale, Truncation
from vbmix.student.kernels import products
from vbmix.student.kernels.conditioning import Conditioner, complete_rows, dispatch
from vbmix.student.state import Statistics, StudentState

# Below this many rows the product kernels take longer to compile than they save. A complete table
# needs only one of them.
_MANY_ROWS, _MANY_COMPLETE_ROWS = 24_000, 1000

# Statistics, and the weighted sums of the product features of complete rows.
_Sums = tuple[Statistics, Array | None]


class BlockDistances(NamedTuple):
    """What the kernel tells the updates. An axis of rows is 1 long where all rows share a value."""

    block: Block
    values: Values
    missing: Bool[Array, "d _"]
    distance: PerComponent  # δ
    log_det: Float[Array, "K _"]  # log|Λ_mm|
    truncation: Truncation | None = None  # what the block's interval cells add


class BlockWeights(NamedTuple):
    """What the updates answer, with the rows' own weights multiplied in."""

    responsibility: PerComponent
    scaled: PerComponent  # times E u
    sums: Statistics  # the kernel fills in `first` and `second`


# q(u) given the exact cells, from their mask and their distances.
GivenExact = Callable[[Missing, PerComponent], LatentScale]


def censoring_of(block: Block, state: StudentState, latent_scale: GivenExact) -> Censoring | None:
    """None if the table has no interval cells."""
    if (bounds := state.frame.standardise_bounds(block)) is None:
        return None
    return Censoring(bounds, state.posterior.mean, partial(latent_scale, jnp.isnan(block.values)))


def sum_statistics(
    weigh: Callable[[BlockDistances], BlockWeights],
    latent_scale: GivenExact,
    structure: Structure,
    state: StudentState,
    precision: Float[Array, "K ..."],
    data: Data,
) -> Statistics:
    """Find each block's distances, have them weighed, and add up the weighted moments."""
    mean = state.posterior.mean
    many = _MANY_COMPLETE_ROWS if data.widths == (0,) else _MANY_ROWS
    use_products = data.weights.size >= many and not structure.diagonal
    no_products = None
    if use_products:
        accurate, centring = products.are_accurate(mean, precision), products.centring(mean)
        complete = products.coefficients(centring, precision)
        no_products = jnp.zeros_like(complete)

    def of_block(block: Block) -> _Sums:
        values, missing = state.frame.standardise(block)

        def from_residuals(condition: Conditioner) -> _Sums:
            residual = jnp.where(missing[None], 0, values[None] - mean[:, :, None])
            given = condition(
                residual, missing, precision, censoring_of(block, state, latent_scale)
            )
            gaps = missing[:, :1] if condition is complete_rows else missing
            r, scaled, sums = weigh(
                BlockDistances(block, values, gaps, given.distance, given.log_det, given.truncation)
            )
            weighted = scaled[:, None] * given.residual
            second = structure.scatter(weighted, given.residual) + given.covariance_sum(r)
            return sums.replace(first=weighted.sum(axis=-1), second=second), no_products

        def from_products(condition: Conditioner) -> _Sums:
            gaps, features = missing[:, :1], products.features(values)
            if condition is complete_rows:
                # These rows share one map, so their sums are centred once, after the pass.
                distance, log_det = complete @ features, jnp.zeros_like(mean[:, :1])
                _, scaled, sums = weigh(BlockDistances(block, values, gaps, distance, log_det))
                return sums, products.weighted_sums(features, scaled)
            # With one pattern, centring and filling a row is one affine map for each component.
            given = condition(jnp.where(gaps[None], 0, centring), gaps, precision)
            distance = products.coefficients(given.residual, precision) @ features
            _, scaled, sums = weigh(BlockDistances(block, values, gaps, distance, given.log_det))
            first, second = products.moments(
                given.residual, products.weighted_sums(features, scaled)
            )
            second += given.covariance_sum(sums.count[:-1, None])
            return sums.replace(first=first, second=second), no_products

        shortcut = (accurate, from_products) if use_products else None
        return dispatch(
            from_residuals, block, data.widths, diagonal=structure.diagonal, shortcut=shortcut
        )

    sums, product_sums = sum_blocks(of_block, data)
    if product_sums is None:
        return sums
    first, second = products.moments(centring, product_sums)
    return sums.replace(first=sums.first + first, second=sums.second + second)


def look_up(table: Float[Array, "K counts"], n_observed: Float[Array, " rows"]) -> PerComponent:
    """table[:, n_observed], without a gather, which stops XLA vectorising all it fuses with."""
    if len(n_observed) == 1:
        return lax.dynamic_index_in_dim(table, n_observed[0].astype(int), axis=1)
    counts = jnp.arange(table.shape[1], dtype=table.dtype)
    return table @ (counts[:, None] == n_observed[None]).astype(table.dtype)
