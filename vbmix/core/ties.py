"""How sharp a fit may get before it describes ties rather than clusters."""

import math

import jax.numpy as jnp
from jax import Array, lax

from vbmix.core.data import Block
from vbmix.core.frame import IQR_OF_NORMAL, Frame
from vbmix.core.types import ArrayT

_SCALE_PER_TIED_SHARE = 0.1
_LEAST_PILE, _MOST_PILES = 5, 50
_STANDS_OUT = 3  # standard errors of a difference of counts


def is_pile(count: ArrayT, total: ArrayT | float) -> ArrayT:
    """Whether a value that fills `count` of a column's `total` cells repeats beyond chance."""
    return (count >= _LEAST_PILE) & (count * _MOST_PILES >= total)


def finest_scale(frame: Frame, block: Block) -> Array:
    """(d,) the smallest scale that each column can support, in standard units.

    It is half the step of a rounded column. A spike within a continuous column, such as many exact
    zeros, has no step, so the scale also grows with the share of the commonest value.
    """
    counts = _tally(block)[1]
    total = counts.sum(axis=1)
    commonest = counts.max(axis=1) / jnp.where(total > 0, total, 1)
    return jnp.maximum(frame.resolution / 2, _SCALE_PER_TIED_SHARE * commonest)


def pile_variance(frame: Frame, block: Block, least_share: float = 0) -> Array:
    """(d,) what piles of one value add to the variance of rounding, in standard units.

    A pile stands for a cell as wide as a smooth density would need to hold its rows, and a cell of
    width w has an error of variance w² / 12. This is the mean of that over a column's cells.
    Piles of under `least_share` of them are passed over.
    """
    values, counts = _tally(block)
    total, distinct = counts.sum(axis=1, keepdims=True), counts > 0
    shift = ((frame.origin - block.origin) + frame.centre)[:, None]
    values = jnp.where(distinct, values - shift, 0) / frame.spread[:, None]

    rank = (jnp.cumsum(distinct, axis=1) - 1).astype(values.dtype)
    n_distinct = rank[:, -1:] + 1

    def quantile(share: float) -> Array:
        nearness = jnp.maximum(1 - jnp.abs(rank - share * (n_distinct - 1)), 0)
        return jnp.sum(values * nearness, axis=1, keepdims=True)

    lower, upper = quantile(0.25), quantile(0.75)
    bandwidth = jnp.where(upper > lower, upper - lower, 1) / (2 * IQR_OF_NORMAL)

    def excess(pile: tuple[Array, Array]) -> Array:
        count, value = pile[0][:, None], pile[1][:, None]
        kernel = jnp.exp(-(((values - value) / bandwidth) ** 2) / 2)
        smooth = jnp.sum(counts * kernel, axis=1, keepdims=True)
        width = math.sqrt(2 * math.pi) * bandwidth * count / jnp.where(smooth > 0, smooth, 1)
        wider = jnp.maximum(width**2 - frame.resolution[:, None] ** 2, 0)
        counted = is_pile(count, total) & (count >= least_share * total) & (n_distinct > 2)
        # The mode of a narrow cluster repeats too, but so do the values next to it.
        reach = jnp.maximum(1.5 * frame.resolution[:, None], width / 2)
        adjacent = (values != value) & (jnp.abs(values - value) < reach)
        beside = jnp.max(counts, axis=1, where=adjacent, initial=0, keepdims=True)
        counted &= count - beside > _STANDS_OUT * jnp.sqrt(count + beside)
        return jnp.where(counted, count / total * wider, 0)[:, 0]

    largest, places = lax.top_k(counts, min(_MOST_PILES, counts.shape[1]))
    piles = largest.T, jnp.take_along_axis(values, places, axis=1).T
    return lax.map(excess, piles).sum(axis=0) / 12


def _tally(block: Block) -> tuple[Array, Array]:
    """Each column sorted, and the weight of each run of one value, placed at the run's end."""
    observed_weights = jnp.where(jnp.isnan(block.values), 0, block.weights[None])
    values, weights = lax.sort(
        (jnp.where(observed_weights > 0, block.values, jnp.inf), observed_weights), num_keys=1
    )
    cumulative = jnp.cumsum(weights, axis=1)
    opens_run = values != jnp.roll(values, 1, axis=1)
    before_run = lax.cummax(jnp.where(opens_run, cumulative - weights, 0), axis=1)
    closes_run = jnp.roll(opens_run, -1, axis=1).at[:, -1].set(True)
    return values, jnp.where(closes_run & (weights > 0), cumulative - before_run, 0)
