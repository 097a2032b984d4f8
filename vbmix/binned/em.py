"""EM for the bin-marginal composite likelihood, in units of one bin.

The objective is written as its shortfall from a perfect fit, half the deviance. That is of the
order of the number of bins however many rows there are, so float32 resolves it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vbmix.core.numerics.special import LOG_2PI

# The log weight of a component that is not in use. It is finite so that differences are.
ABSENT = -1e30
MIN_VARIANCE = 1 / 12  # that of a uniform draw from one bin
# In lengths of the grid. The counts cannot place a component that lies in an open-ended bin.
REACH = 1.5


class Mixture(NamedTuple):
    """Components of one `group` in a column share their Gaussian there."""

    log_weight: Array  # (K,)
    mean: Array  # (K, d)
    sd: Array  # (K, d)
    group: Array  # (K, d) the number of one of the group's members

    def pool(self, values: Array) -> Array:
        """Give each component the sum of (K, d) `values` over its group."""
        return jnp.sum(jnp.where(self.group[:, None] == self.group[None], values[None], 0), axis=1)

    def reordered(self, order: Array) -> "Mixture":
        """With component `order[k]` in place k."""
        log_weight, mean, sd, group = (field[order] for field in self)
        group = jnp.argmax(group[:, None] == group[None], axis=1).astype(group.dtype)
        return Mixture(log_weight, mean, sd, group)

    @property
    def leads(self) -> Array:
        """(K, d) true for one member of each group."""
        return self.group == jnp.arange(len(self.group))[:, None]


class Moments(NamedTuple):
    """(K, d) sums over a component's cells of 1, z and z², with z = (x - mean) / sd."""

    mass: Array
    first: Array
    second: Array


def cuts(n_bins: int, dtype: jnp.dtype) -> Array:
    """The edges between the bins."""
    return jnp.arange(n_bins - 1, dtype=dtype) - (n_bins / 2 - 1)


def bin_integrals(mean: Array, sd: Array, n_bins: int) -> tuple[Array, Array, Array]:
    """(..., n_bins) each bin's log mass under a Gaussian, and the means of z and z² within it."""
    z = (cuts(n_bins, mean.dtype).reshape((1,) * mean.ndim + (-1,)) - mean[..., None]) / sd[
        ..., None
    ]

    def edges(values: Array, first: float, last: float) -> tuple[Array, Array]:
        widths = [(0, 0)] * mean.ndim
        return (
            jnp.pad(values, [*widths, (1, 0)], constant_values=first),
            jnp.pad(values, [*widths, (0, 1)], constant_values=last),
        )

    # Differences are taken between the small tails, which keep their digits far from the mean.
    tails = edges(_log_tail(jnp.abs(z)), -jnp.inf, -jnp.inf)
    near, far = jnp.maximum(*tails), jnp.minimum(*tails)
    below, above = edges(z, -1, 1)  # at an open end only the sign matters
    between = -jnp.expm1(far - near)
    holds_mean = (below < 0) & (above > 0)
    log_mass = jnp.where(holds_mean, 0, near) + jnp.log(
        jnp.where(holds_mean, 1 - jnp.exp(near) * (2 - between), between)
    )
    lower, upper = (
        jnp.exp(log_density - log_mass)
        for log_density in edges(-(z**2 + LOG_2PI) / 2, -jnp.inf, -jnp.inf)
    )
    return log_mass, lower - upper, 1 + below * lower - above * upper


def _log_tail(z: Array) -> Array:
    """log Φ(-z) for z ≥ 0; a much smaller program than `log_ndtr`."""
    underflows = z > (35 if z.dtype == jnp.float64 else 12)
    u = 1 / z**2
    series = (1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u)))) / z
    factor = jnp.where(underflows, series, lax.erfc(z / math.sqrt(2)) / 2)
    return jnp.log(factor) - jnp.where(underflows, (z**2 + LOG_2PI) / 2, 0)


def shortfall(log_mass: Array, counts: Array) -> tuple[Array, Array]:
    """Half the deviance, summed over the last axis, and each bin's expected count."""
    total = counts.sum(axis=-1, keepdims=True)
    expected = total * jnp.exp(log_mass)
    log_ratio = log_mass - jnp.log(jnp.where(counts > 0, counts, total) / total)
    terms = jnp.where(counts > 0, counts * (jnp.expm1(log_ratio) - log_ratio), expected)
    return terms.sum(axis=-1), expected


def e_step(
    mixture: Mixture, counts: Array, *, excess: bool = False
) -> tuple[Array, Moments, Array]:
    """(d,) the shortfall of each column, the moments, and (d, n_bins) the mixture's log mass.

    With `excess` the moments are of the counts less their expectations, which gives the gradient
    without subtracting large sums.
    """
    log_mass, first, second = bin_integrals(mixture.mean, mixture.sd, counts.shape[1])
    log_joint = mixture.log_weight[:, None, None] + log_mass
    peak = log_joint.max(axis=0)
    joint = jnp.exp(log_joint - peak[None])
    total = joint.sum(axis=0)
    log_total = peak + jnp.log(total)
    loss, expected = shortfall(log_total, counts)
    held = joint * ((counts - expected if excess else counts) / total)[None]
    moments = Moments(*jnp.stack([held, held * first, held * second]).sum(axis=-1))
    return loss, moments, log_total


def m_step(mixture: Mixture, moments: Moments, reach: float) -> Mixture:
    """The best parameters whose means and standard deviations stay within `reach`."""
    count, first, second = map(mixture.pool, moments)
    # A component that holds next to nothing stays where it is.
    usable = count > jnp.finfo(count.dtype).tiny ** 0.5
    first, second = jnp.where(usable, first / count, 0), jnp.where(usable, second / count, 1)
    mean = jnp.clip(mixture.mean + mixture.sd * first, -reach, reach)
    shift = (mean - mixture.mean) / mixture.sd
    variance = mixture.sd**2 * (second - shift * (2 * first - shift))
    share = moments.mass.sum(axis=1) / moments.mass.sum()
    return mixture._replace(
        log_weight=jnp.maximum(jnp.log(share), ABSENT),
        mean=mean,
        sd=jnp.sqrt(jnp.clip(variance, MIN_VARIANCE, reach**2)),
    )


def em_step(mixture: Mixture, counts: Array) -> tuple[Mixture, Array]:
    """The next mixture, and (d,) the shortfall of the one passed in."""
    loss, moments, _ = e_step(mixture, counts)
    return m_step(mixture, moments, REACH * counts.shape[1]), loss


def em_steps(
    mixture: Mixture, counts: Array, n_steps: int, *, hold_weights: Array | bool
) -> tuple[Mixture, Array]:
    """Take several steps, and return the shortfalls from before the last of them.

    With the weights held, the columns are separate problems.
    """

    def step(_: Array, carry: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        following, loss = em_step(carry[0], counts)
        log_weight = jnp.where(hold_weights, mixture.log_weight, following.log_weight)
        return following._replace(log_weight=log_weight), loss

    return lax.fori_loop(0, n_steps, step, (mixture, jnp.zeros(len(counts), counts.dtype)))
