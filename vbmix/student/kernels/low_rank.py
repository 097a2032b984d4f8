"""Condition on a row's observed cells under factor covariances, with one q × q solve."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbmix.core.data.blocks import sum_blocks
from vbmix.core.data.layout import Block, Data
from vbmix.core.types import Missing, PerComponent
from vbmix.student.intervals.updates import Censoring, Truncation
from vbmix.student.kernels.conditioning import Conditional, Conditioner, solve_lanes
from vbmix.student.kernels.filtering import filter_factors
from vbmix.student.kernels.statistics import BlockDistances, BlockWeights, GivenExact, censoring_of
from vbmix.student.state import FactorSums, Statistics, StudentState


class Columns(NamedTuple):
    """What each observed cell brings to a row."""

    loadings: Float[Array, "K d q"]
    precision: Float[Array, "K d"]  # λ
    log_precision: Float[Array, "K d"]
    uncertainty: Float[Array, "K d _"]  # added to the diagonal of P, and its last to the distance


class Scores(NamedTuple):
    """q(f | u) = N(mean, covariance / u) for each component and row."""

    mean: Float[Array, "K q rows"]
    covariance: Float[Array, "K q q rows"]
    distance: PerComponent
    log_det: PerComponent  # log|P| + Σ log λ over the gaps, which is log|Λ_mm| - log|Λ| + Σ log λ
    truncation: Truncation | None = None


def scores(
    columns: Columns,
    residual: Float[Array, "K d rows"],
    missing: Missing,
    censoring: Censoring | None = None,
) -> Scores:
    """P = I + Σ (λ w w' + diag v), b = Σ λ w e, f = P⁻¹ b and δ = Σ λ e² - b' f, over the cells."""
    loadings, precision = jnp.swapaxes(columns.loadings, 1, 2), columns.precision[:, None]
    (left, right), dtype = np.triu_indices(loadings.shape[1]), residual.dtype
    uncertainty = jnp.swapaxes(columns.uncertainty, 1, 2)
    pairs = precision * loadings[:, left] * loadings[:, right]
    diagonal = (left == right).astype(dtype)[None, :, None]
    pairs += uncertainty[:, left] * diagonal
    rest = [uncertainty[:, -1:], columns.log_precision[:, None]]
    sums = jnp.moveaxis(
        _stacked_product(jnp.concatenate([pairs, *rest], axis=1), (~missing).astype(dtype)), 1, 0
    )
    if censoring is not None:
        # An interval cell is in the model as an observed one is, and its value is integrated out.
        shortfall = columns.log_precision - jnp.log(columns.precision)
        own = [uncertainty[:, left] * diagonal, rest[0], shortfall[:, None]]
        censored = censoring.bounds.censored.astype(dtype)
        sums += jnp.moveaxis(_stacked_product(jnp.concatenate(own, axis=1), censored), 1, 0)
    identity = jnp.eye(loadings.shape[1], dtype=dtype)[:, :, None, None]
    pull = jnp.moveaxis((precision * loadings) @ residual, 1, 0)
    covariance, mean, log_det = solve_lanes(unpacked(sums[:-2]) + identity, pull)
    distance = (precision @ residual**2)[:, 0] - jnp.sum(pull * mean, axis=0) + sums[-2]
    found = None
    if censoring is not None:
        mean, covariance, found = filter_factors(
            *columns[:2], mean, covariance, distance, censoring
        )
    return Scores(
        mean=jnp.moveaxis(mean, 0, 1),
        covariance=jnp.moveaxis(covariance, 2, 0),
        distance=distance,
        log_det=log_det + (columns.log_precision.sum(axis=1, keepdims=True) - sums[-1]),
        truncation=found,
    )


def _unseen_cells(columns: Columns, f: Scores) -> tuple[Array, Array, Array]:
    """(K, d, rows) a cell that is not exact is κ w' f plus noise: its mean, its variance, and κ."""
    noise, common = 1 / columns.precision[..., None], columns.loadings @ f.mean
    variance = common_variance(columns.loadings, f)
    if f.truncation is None:
        return common, noise + variance, jnp.ones_like(noise)
    kept = 1 - noise * f.truncation.sites.precision
    return kept * common + noise * f.truncation.sites.pull, kept * (noise + kept * variance), kept


def sum_statistics(
    weigh: Callable[[BlockDistances], BlockWeights],
    latent_scale: GivenExact,
    state: StudentState,
    columns: Columns,
    data: Data,
) -> Statistics:
    """Find each block's factor scores, have the rows weighed, and add up each column's sums."""
    rank = columns.loadings.shape[2]
    left, right = np.triu_indices(rank + 1)

    def of_block(block: Block) -> Statistics:
        values, missing = state.frame.standardise(block)
        residual = jnp.where(missing[None], 0, values[None] - state.posterior.mean[:, :, None])
        f = scores(
            columns, residual, missing, censoring := censoring_of(block, state, latent_scale)
        )
        r, scaled, sums = weigh(BlockDistances(block, values, missing, *f[2:]))
        if censoring is not None:
            censored, (fills, variance, kept) = censoring.bounds.censored, _unseen_cells(columns, f)
            residual, missing = jnp.where(censored[None], fills, residual), missing & ~censored
        g = jnp.concatenate([f.mean, jnp.ones_like(f.mean[:, :1])], axis=1)
        weighted = scaled[:, None] * g
        spread = jnp.pad(f.covariance, ((0, 0), (0, 1), (0, 1), (0, 0)))[:, left, right]
        pairs = weighted[:, left] * g[:, right] + r[:, None] * spread
        gram = _stacked_product(
            jnp.concatenate([pairs, r[:, None]], axis=1), (~missing).astype(r.dtype).T
        )
        cross = jnp.einsum("kln,kdn->kld", weighted, residual)
        squares = pairs[:, np.flatnonzero(left == right)[:-1]].sum(axis=2)
        second = jnp.einsum("kn,kdn->kd", scaled, residual**2)
        if censoring is not None:
            held = r[:, None] * censored[None]
            second += jnp.sum(held * variance, axis=2)
            links = jnp.einsum("kdn,klmn->kdlm", held * kept, f.covariance)
            cross = cross.at[:, :-1].add(jnp.einsum("kdlm,kdm->kld", links, columns.loadings))
        return sums.replace(
            first=cross[:, -1],
            second=second,
            factors=FactorSums(gram[:, :-1], cross[:, :-1], gram[:, -1], squares),
        )

    return sum_blocks(of_block, data)


def at_point(loadings: Float[Array, "K d q"], precision: Float[Array, "K d"]) -> Columns:
    """For parameters that are taken as known."""
    nothing = jnp.zeros((*precision.shape, loadings.shape[2] + 1), precision.dtype)
    return Columns(loadings, precision, jnp.log(precision), nothing)


def conditioner(loadings: Float[Array, "K d q"]) -> Conditioner:
    """As those of conditioning.py. Its `precision` is that of the noise."""

    def condition(
        residual: Array, missing: Array, precision: Array, censoring: Censoring | None = None
    ) -> Conditional:
        f = scores(columns := at_point(loadings, precision), residual, missing, censoring)
        (fills, variance, _), noise = _unseen_cells(columns, f), 1 / precision[..., None]
        return Conditional(
            distance=f.distance,
            log_det=f.log_det,
            residual=jnp.where(missing[None], fills, residual),
            variance=lambda: missing[None] * variance,
            covariance_sum=NotImplemented,
            absorbed=lambda: common_variance(loadings, f) / noise**2,
            scores=f.mean,
            truncation=f.truncation,
        )

    return condition


def common_variance(loadings: Float[Array, "K d q"], f: Scores) -> Float[Array, "K d rows"]:
    """w' P⁻¹ w for each cell."""
    left, right = np.triu_indices(loadings.shape[2])
    twice = np.where(left == right, 1, 2).astype(loadings.dtype)[None, None]
    return (twice * loadings[..., left] * loadings[..., right]) @ f.covariance[:, left, right]


def unpacked(triangles: Float[Array, " pairs *lanes"]) -> Float[Array, "m m *lanes"]:
    """Symmetric matrices from their upper triangles."""
    size = math.isqrt(2 * len(triangles))
    (left, right), position = np.triu_indices(size), np.zeros((size, size), np.int32)
    position[left, right] = position[right, left] = np.arange(len(left))
    return triangles[position]


def _stacked_product(
    left: Float[Array, "K a b"], right: Float[Array, "b c"]
) -> Float[Array, "K a c"]:
    """One wide product, which is faster than K narrow ones."""
    return (left.reshape(-1, left.shape[2]) @ right).reshape(*left.shape[:2], -1)
