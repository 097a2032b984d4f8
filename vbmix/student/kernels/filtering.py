"""Hand each row's interval cells to `filter_cells`, in turn, under each kind of covariance."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbmix.student.intervals.updates import Censoring, Projection, Truncation, filter_cells


def filter_factors(
    loadings: Float[Array, "K d q"],
    precision: Float[Array, "K d"],
    scores: Float[Array, "q K rows"],
    covariance: Float[Array, "q q K rows"],
    distance: Array,
    censoring: Censoring,
) -> tuple[Array, Array, Truncation]:
    """Filter the scores f, of which a cell is w' f plus its own noise. No other cell has a site."""
    censored, lower, upper = censoring.bounds
    rank = jnp.where(censored, jnp.cumsum(censored, axis=0, dtype=np.int32) - 1, -1)

    def project(turn: Array, scores: Array, covariance: Array) -> Projection:
        column, used = jnp.argmax(rank == turn, axis=0), jnp.any(rank == turn, axis=0)
        own, mean = jnp.moveaxis(loadings, 2, 0)[:, :, column], censoring.mean[:, column]
        links = jnp.sum(covariance * own[None], axis=1)
        ends = (jnp.take_along_axis(end, column[None], axis=0) - mean for end in (lower, upper))
        moments = jnp.sum(own * scores, axis=0), jnp.sum(own * links, axis=0)
        return Projection._make((links, *moments, 1 / precision[:, column], *ends, used[None]))

    u = censoring.latent_scale(distance)
    *gaussian, found = filter_cells(
        project, scores, covariance, u, censored, len(censored), censoring.rules
    )

    def to_columns(per_turn: Array) -> Array:
        return censored[None] * take_rows(jnp.swapaxes(per_turn, 0, 1), jnp.maximum(rank, 0))

    return gaussian[0], gaussian[1], found._replace(sites=jax.tree.map(to_columns, found.sites))


def filter_slots(
    swept: Float[Array, "m m lanes"],
    solved: Float[Array, "m lanes"],
    column: Array,
    root: Float[Array, "K d"],
    distance: Array,
    censoring: Censoring,
) -> tuple[Array, Array, Truncation]:
    """Filter a row's swept block of gaps, whose first slots hold the interval cells.

    It holds -C and -e in units of 1 / `root`. The sites come back as (K, slots, rows).
    """
    censored, lower, upper = censoring.bounds
    n_censored, (n_components, n_rows) = censored.sum(axis=0), distance.shape

    def project(turn: Array, mean: Array, covariance: Array) -> Projection:
        own, links = jnp.maximum(column[turn], 0), covariance[turn]
        ends = (jnp.take_along_axis(end, own[None], axis=0).T for end in (lower, upper))
        ends = (((end - censoring.mean.T[own]) * root.T[own]).reshape(-1) for end in ends)
        used, noise = jnp.repeat(turn < n_censored, n_components), jnp.zeros_like(mean[0])
        return Projection._make((links, mean[turn], links[turn], noise, *ends, used))

    def from_lanes(lanes: Array) -> Array:
        return jnp.moveaxis(lanes.reshape(*lanes.shape[:-1], n_rows, n_components), -1, 0)

    u = jax.tree.map(lambda own: own.T.reshape(-1), censoring.latent_scale(distance))
    mean, covariance, found = filter_cells(
        project, -solved, -swept, u, censored, len(column), censoring.rules
    )
    return -covariance, -mean, jax.tree.map(from_lanes, found)


def take_rows(values: Array, index: Array) -> Array:
    """values[k, index[i, n], n]."""
    return jnp.take_along_axis(values, index[None], axis=1, mode="promise_in_bounds")
