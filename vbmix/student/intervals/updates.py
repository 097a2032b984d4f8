"""The E-step for interval cells, by assumed-density filtering.

Given a row's exact cells, its others have centres e and scale matrix C, and u ~ Gamma(A, B). Each
interval cell j in turn is then a t, with s² = C_jj B / A and ν = 2A. Its truncation to the interval
has mass P and the moments ω, τ and v of truncated_t.py, and gives

    log ρ += log P                       E log u += ∂ log P / ∂A, at fixed B
    e     += C[:, j] s τ / C_jj          C       -= (1 - v) C[:, j] C[j, :] / C_jj
    E u   *= ω                           A       += (1 - v) / 2

That is exact for one interval in a row. With more, the first cells would be filled without regard
to the later ones, and their columns would come out too narrow. So a second sweep takes each cell
again without its own earlier update, as expectation propagation does. It corrects log ρ too, and
E log u - log E u stays that of the first sweep. The M-step does not change.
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
from vbmix.core.numerics.special import log, log1p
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
    rules: Sequence[Rule] = (match_moments, match_moments)  # one for each sweep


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
    distance: Array  # what it adds to δ, and so to 2B
    offset: Array  # the part of that which does not depend on the other cells
    precision: Array  # of the likelihood, for the cell less its noise
    pull: Array  # precision times mean
    log_constant: Array  # by which the likelihood has the interval's mass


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

    Here the sites are (turns, *lanes), and `rules` has one sweep or two.
    """
    State = tuple[Array, Array, LatentScale]
    given_exact = u
    needed, least = batch_max(censored.sum(axis=0).max()), float(jnp.finfo(mean.dtype).eps) ** 0.5

    def visit(rule: Rule, state: State, turn: Array, old: Site | None) -> tuple[State, Site]:
        mean, covariance, u = state
        cell = project(turn, mean, covariance)
        if old is not None:
            mean, covariance, u = _without(old, cell, state, given_exact)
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
        distance = shift**2 / variance
        offset = distance - _misfit(*likelihood, cell.centre, cell.variance)
        site = Site(cell.centre, s, u.inverse_df, update, distance, offset, *likelihood, 0 * s)
        if old is None:
            constant = update.log_mass - _log_mass(site, cell, u)
            return (mean, covariance, after), site._replace(log_constant=constant)
        # The row's mass gets this interval's, in place of what its likelihood would give.
        new = (mean, covariance, after), *likelihood, update.log_mass - _log_mass(old, cell, u)
        # A cell that is nearly exact needs no second update, and its cavity has lost its digits.
        pinned = old.update.variance_left < least ** (2 / 3)
        state, precision, pull, change = jax.tree.map(
            lambda kept, own: jnp.where(jnp.broadcast_to(pinned, own.shape), kept, own),
            (state, old.precision, old.pull, 0),
            new,
        )
        update = update._replace(log_mass=old.update.log_mass + change)
        return state, site._replace(update=update, precision=precision, pull=pull)

    def sweep(rule: Rule, state: State, sites: Site | None) -> tuple[State, Site]:
        # A row's only interval would get the same update again.
        turns = needed * (needed > 1) if sites and rule is rules[0] else needed

        def if_needed(state: State, own: tuple[Array, Site | None]) -> tuple[State, Site]:
            def skip() -> tuple[State, Site]:
                one, zero = jnp.ones_like(u.mean), zeros_like(u.mean)
                nothing = Site(zero, one, zero, Update(zero, one, one, zero, zero), *[zero] * 5)
                return state, own[1] or nothing

            # A loop of a traced length would have no reverse-mode gradient.
            return lax.cond(own[0] < turns, lambda: visit(rule, state, *own), skip)

        return lax.scan(if_needed, state, (jnp.arange(n_turns), sites))

    state, first = sweep(rules[0], (mean, covariance, u), None)
    sites, own, first_mean = first, first.update, state[2].mean
    for rule in rules[1:]:
        state, sites = sweep(rule, state, sites)
    terms = sites.update.log_mass, own.log_scale_change, first.distance, 1 - own.variance_left
    found = Truncation._make((*(term.sum(axis=0) for term in terms), state[2], sites))
    change = found.log_scale_change + log(state[2].mean / first_mean)
    return *state[:2], found._replace(log_scale_change=change)


def _without(
    site: Site, cell: Projection, state: tuple[Array, Array, LatentScale], given_exact: LatentScale
) -> tuple[Array, Array, LatentScale]:
    """The cavity: the state with one cell's earlier update taken out."""
    mean, covariance, (r, u) = state
    rest = jnp.maximum(1 - site.precision * cell.variance, jnp.finfo(mean.dtype).eps ** 0.6)
    gain, pull = cell.links / rest[None], site.pull - site.precision * cell.centre
    variance = cell.variance / rest
    misfit = _misfit(site.precision, site.pull, cell.centre - variance * pull, variance)
    # A and B, in units of the present A. B cannot be less than the exact cells alone made it.
    least = jnp.where(r > 0, r / jnp.where(r > 0, given_exact.inverse_df, 1), 1) / given_exact.mean
    rate = jnp.maximum(1 / u - r * (site.offset + misfit), least)
    shape = 1 - r * (1 - site.update.variance_left)
    return (
        mean - gain * pull[None],
        covariance + gain[:, None] * (site.precision[None] * cell.links)[None],
        LatentScale(r / shape, shape / rate),
    )


def _log_mass(site: Site, cell: Projection, u: LatentScale) -> Array:
    """The log of the mean of a site's likelihood, where its cell and u are so distributed."""
    added, r = (1 - site.update.variance_left) / 2, jnp.maximum(u.inverse_df, 1e-12)  # to A
    distance = site.offset + _misfit(site.precision, site.pull, cell.centre, cell.variance)
    of_shape = added * (log(u.mean) + (added - 1) * r)
    of_rate = (1 / (2 * r) + added) * log1p(jnp.maximum(r * u.mean * distance, -0.9))
    return site.log_constant + of_shape - of_rate - log1p(site.precision * cell.variance) / 2


def _misfit(precision: Array, pull: Array, centre: Array, variance: Array) -> Array:
    """What a site's likelihood adds to δ where its cell has these moments, up to a constant."""
    squares = centre * (precision * centre - 2 * pull) - pull**2 * variance
    return squares / (1 + precision * variance)


def _more_df(inverse_df: Array, added: Array) -> Array:
    return inverse_df / (1 + inverse_df * added)
