"""The E-step for interval cells, by assumed-density filtering.

Given a row's exact cells, its others have centres e and scale matrix C, and u ~ Gamma(A, B). Each
interval cell j in turn is then a t, with s² = C_jj B / A and ν = 2A. Its truncation to the interval
has mass P and the moments ω, τ and v of truncated_t.py, and gives

    log ρ += log P                       E log u += ∂ log P / ∂A, at fixed B
    e     += C[:, j] s τ / C_jj          C       -= (1 - v) C[:, j] C[j, :] / C_jj
    E u   *= ω                           A       += (1 - v) / 2

That is exact for one interval in a row, and approximate for more. The M-step does not change.
Predictions sweep the cells again, each without its own earlier update, as expectation propagation
does. So every cell then sees all the others.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from vbmix.core.data.blocks import batch_max
from vbmix.core.data.frame import Bounds
from vbmix.core.pytree import zeros_like
from vbmix.core.types import PerComponent
from vbmix.student.intervals.truncated_t import truncated_t


class LatentScale(NamedTuple):
    """The gamma distribution of u."""

    inverse_df: Array  # 1 / 2A; 0 for Gaussian tails
    mean: Array  # A / B


class Update(NamedTuple):
    """What one cell's interval does, in units of s."""

    shift: Array  # τ
    variance_left: Array  # v
    scale_factor: Array  # ω
    log_mass: Array  # log P
    log_scale_change: Array  # of E log u


# From a, b, 1 / ν and the cell's turn.
Rule = Callable[[Array, Array, Array, Array], Update]


def match_moments(a: Array, b: Array, inverse_df: Array, turn: Array) -> Update:
    """The moments weighted by u, which the statistics need."""
    # At fixed B, raising A by a share of itself raises a and b by half that share.
    moments = partial(truncated_t, weighted_only=True)
    t, change = jax.jvp(moments, (a, b, inverse_df), (a / 2, b / 2, -inverse_df))
    by_shape = 2 * inverse_df * change.log_mass
    return Update(t.weighted_mean, t.weighted_variance, t.latent_scale, t.log_mass, by_shape)


class Censoring(NamedTuple):
    """What a kernel is told of a block's interval cells."""

    bounds: Bounds
    mean: Float[Array, "K d"]  # from which its residuals are taken
    latent_scale: Callable[[PerComponent], LatentScale]  # given the exact cells' distances δ
    rules: Sequence[Rule] = (match_moments,)  # one for each sweep


class Projection(NamedTuple):
    """A cell as a linear function of the Gaussian that is filtered, plus noise of its own."""

    links: Float[Array, " m *lanes"]  # C[:, j]
    centre: Array
    variance: Array  # without the noise
    noise: Array
    lower: Array
    upper: Array
    censored: Array  # false in a row whose interval cells have all had their turn


class Site(NamedTuple):
    """One cell in one sweep: the t that it had, its update, and that as a Gaussian likelihood."""

    centre: Array
    scale: Array  # s
    inverse_df: Array
    update: Update
    distance: Array  # what it adds to δ
    precision: Array  # of the likelihood, for the cell less its noise
    pull: Array  # precision times mean


class Truncation(NamedTuple):
    """What a kernel answers. Sums over a row's cells are (K, rows), and sites (K, d, rows)."""

    log_mass: Array
    log_scale_change: Array
    distance: Array  # what the intervals add to δ
    n_cells: Array  # and the exact cells that they are worth, Σ (1 - v)
    latent_scale: LatentScale
    sites: Site  # of the last sweep


def filter_cells(
    project: Callable[[Array, Array, Array], Projection],
    mean: Float[Array, " m *lanes"],
    covariance: Float[Array, "m m *lanes"],
    u: LatentScale,
    censored: Bool[Array, "d rows"],
    n_turns: int,
    rules: Sequence[Rule],
) -> tuple[Array, Array, Truncation]:
    """The Gaussian after all sweeps. `project(turn, mean, covariance)` gives each row's next cell.

    Here the sites are (turns, *lanes), and the sums are those of the first sweep.
    """
    State = tuple[Array, Array, LatentScale]
    needed, least = batch_max(censored.sum(axis=0).max()), float(jnp.finfo(mean.dtype).eps) ** 0.5

    def visit(rule: Rule, state: State, turn: Array, old: Site | None) -> tuple[State, Site]:
        mean, covariance, u = state
        cell = project(turn, mean, covariance)
        if old is not None:
            mean, covariance, u = _without(old, cell, state)
            cell = project(turn, mean, covariance)
        variance = jnp.where(cell.censored, jnp.maximum(cell.variance + cell.noise, 1e-30), 1)
        s = jnp.sqrt(variance / u.mean)
        a, b = ((end - cell.centre) / s for end in (cell.lower, cell.upper))
        found = zip(rule(a, b, u.inverse_df, turn), (0, 1, 1, 0, 0), strict=True)
        update = Update(*(jnp.where(cell.censored, *pair) for pair in found))

        shift, v = s * update.shift, jnp.maximum(update.variance_left, least)
        gain = cell.links / variance[None]
        mean += gain * shift[None]
        covariance -= gain[:, None] * ((1 - v)[None] * cell.links)[None]
        after = LatentScale(_more_df(u.inverse_df, 1 - v), u.mean * update.scale_factor)

        inverse = 1 / (v * variance + (1 - v) * cell.noise)
        likelihood = (1 - v) * inverse, ((1 - v) * cell.centre + shift) * inverse
        site = Site(cell.centre, s, u.inverse_df, update, shift**2 / variance, *likelihood)
        return (mean, covariance, after), site

    def sweep(rule: Rule, state: State, sites: Site | None) -> tuple[State, Site]:
        def if_needed(state: State, own: tuple[Array, Site | None]) -> tuple[State, Site]:
            def skip() -> tuple[State, Site]:
                one, zero = jnp.ones_like(u.mean), zeros_like(u.mean)
                return state, Site(zero, one, zero, Update(zero, one, one, zero, zero), *[zero] * 3)

            # A loop of a traced length would have no reverse-mode gradient.
            return lax.cond(own[0] < needed, lambda: visit(rule, state, *own), skip)

        return lax.scan(if_needed, state, (jnp.arange(n_turns), sites))

    state, first = sweep(rules[0], (mean, covariance, u), None)
    sites, own = first, first.update
    for rule in rules[1:]:
        state, sites = sweep(rule, state, sites)
    terms = own.log_mass, own.log_scale_change, first.distance, 1 - own.variance_left
    return *state[:2], Truncation._make((*(term.sum(axis=0) for term in terms), state[2], sites))


def _without(
    site: Site, cell: Projection, state: tuple[Array, Array, LatentScale]
) -> tuple[Array, Array, LatentScale]:
    """The cavity: the state with one cell's earlier update taken out."""
    mean, covariance, u = state
    rest = jnp.maximum(1 - site.precision * cell.variance, jnp.finfo(mean.dtype).eps ** 0.6)
    gain = cell.links / rest[None]
    return (
        mean - gain * (site.pull - site.precision * cell.centre)[None],
        covariance + gain[:, None] * (site.precision[None] * cell.links)[None],
        LatentScale(
            _more_df(u.inverse_df, site.update.variance_left - 1),
            u.mean / site.update.scale_factor,
        ),
    )


def _more_df(inverse_df: Array, added: Array) -> Array:
    return inverse_df / (1 + inverse_df * added)
