"""The standard t on an interval (a, b): its mass, moments and quantiles, accurate far into a tail.

All take r = 1 / ν, so that the normal is r = 0. The density is f, and the upper tail Q. A bound
that does not exist is any number beyond `FAR`.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vbmix.core.data.blocks import batch_max
from vbmix.core.numerics.special import LOG_2PI, log, log1p

FAR = 1e15
_SERIES_TERMS, _FRACTION_TERMS = 15, 11  # for a relative error under 1e-4 where the two meet
_NARROW = 0.05  # a width, in units of that over which f changes
_NEWTON_STEPS = 5


class TruncatedT(NamedTuple):
    """x = t / √u given that it lies in the interval, where u is a gamma of mean 1 and shape A."""

    log_mass: Array  # log P
    latent_scale: Array  # ω = E u
    weighted_mean: Array  # τ = E u x / ω
    weighted_variance: Array  # v = E u (x - τ)²
    mean: Array
    variance: Array  # huge if there is none


@partial(jax.jit, static_argnames="weighted_only")
def truncated_t(a: Array, b: Array, r: Array, weighted_only: bool = False) -> TruncatedT:
    """With g = (a f_a - b f_b) / P:  ω = 1 - g / ν,  τ = (f_a - f_b) / (P ω),  v = 1 + g - ω τ².

    If the plain moments are not wanted, intervals that are all open cost half as much.
    """
    side, ends, r = _leaning_right(a, b, r)
    log_tail, hazard, scale = _needed_tails(ends, r) if weighted_only else _tail(ends, r[None])
    narrow, middle, width = _if_narrow(ends, r)
    beyond = jnp.exp(jnp.where(narrow, -1, log_tail[1] - log_tail[0]))  # Q_b / Q_a
    inside = 1 / (1 - beyond)

    def between(per_tail: Array) -> Array:
        return (per_tail[0] - beyond * per_tail[1]) * inside

    omega, g = between(scale), between(ends * hazard)
    tau = between(hazard) / omega
    # The plain moments are 0 / 0 at 1 and 2 degrees of freedom, and smooth on either side.
    pull, once, twice = hazard * (1 + r[None] * ends**2), _nonzero(1 - r), _nonzero(1 - 2 * r)
    fall = jnp.subtract(*log1p(r[None] * ends**2)) / (2 * r)
    mean = -jnp.expm1(once * fall) / once * pull[0] * inside
    wide = TruncatedT(
        log_tail[0] - log(inside),
        omega,
        tau,
        1 + g - omega * tau**2,
        mean,
        (1 + between(ends * pull)) / twice - mean**2,
    )
    # Differences of tails would lose their digits, so expand f about the middle.
    u, spread = (1 + r) / (1 + r * middle**2), width**2 / 12
    slope = -u * middle  # of log f
    curvature = slope**2 * (1 + 2 * r / (1 + r)) - u
    near = TruncatedT(
        _log_density(middle, r) + log(width) + spread * curvature / 2,
        u,
        middle + spread * slope * (1 + 2 * r / (1 + r)),
        u * spread,
        middle + spread * slope,
        spread,
    )
    found = TruncatedT(*(jnp.where(narrow, *pair) for pair in zip(near, wide, strict=True)))
    return found._replace(
        weighted_mean=side * found.weighted_mean,
        weighted_variance=jnp.clip(found.weighted_variance, 0, 1),
        mean=side * jnp.clip(found.mean, *ends),
        variance=jnp.clip(found.variance, 0, (ends[1] - ends[0]) ** 2 / 4),
    )


def truncated_quantile(probability: Array, a: Array, b: Array, r: Array) -> Array:
    """By Newton's method on log Q, which is nearly concave in asinh x. For draws: no gradient."""
    side, ends, r = _leaning_right(a, b, r)
    log_tail, share = _tail(ends, r[None])[0], jnp.where(side > 0, probability, 1 - probability)
    target = log_tail[0] + jnp.log1p(share * jnp.expm1(log_tail[1] - log_tail[0]))
    sign = jnp.where(target < -math.log(2), 1, -1).astype(target.dtype)
    target = jnp.where(sign > 0, target, jnp.log(-jnp.expm1(jnp.minimum(target, -1e-30))))
    normal = jnp.maximum(-2 * target - jnp.log(-4 * math.pi * target), 0)  # squared
    guess = jnp.sqrt(jnp.expm1(jnp.minimum(r * normal, 50)) / r)

    def closer(_: Array, position: Array) -> Array:
        reached, hazard, _ = _tail(x := jnp.sinh(position), r)
        step = (reached - target) / (hazard * jnp.hypot(1, x))
        return jnp.minimum(position + step, math.log(FAR))

    found = sign * jnp.sinh(lax.fori_loop(0, _NEWTON_STEPS, closer, jnp.arcsinh(guess)))
    narrow, _, width = _if_narrow(ends, r)
    return side * jnp.clip(jnp.where(narrow, ends[0] + share * width, found), *ends)


def _leaning_right(a: Array, b: Array, r: Array) -> tuple[Array, Array, Array]:
    """±1, and the (2, ...) ends times that, so that Q at the first is the larger term of P."""
    a, b, r = jnp.broadcast_arrays(jnp.clip(a, -FAR, FAR), jnp.clip(b, -FAR, FAR), r)
    flip = a + b < 0
    ends = jnp.stack([jnp.where(flip, -b, a), jnp.where(flip, -a, b)])
    return jnp.where(flip, -1, 1).astype(a.dtype), ends, jnp.maximum(r, jnp.finfo(r.dtype).eps)


def _if_narrow(ends: Array, r: Array) -> tuple[Array, Array, Array]:
    """Whether the interval is narrow; and if so, its middle and its width."""
    middle, width = (ends[0] + ends[1]) / 2, ends[1] - ends[0]
    narrow = width * (1 + r) * (1 + middle) < _NARROW * (1 + r * middle**2)
    least = jnp.finfo(width.dtype).eps * middle + 1e-18
    return narrow, jnp.where(narrow, middle, 0), jnp.where(narrow, jnp.maximum(width, least), 1)


def _needed_tails(ends: Array, r: Array) -> tuple[Array, Array, Array]:
    def at(x: Array) -> tuple[Array, Array, Array]:
        nothing = jnp.full_like(x, -FAR), jnp.zeros_like(x), jnp.zeros_like(x)
        return lax.cond(batch_max(jnp.any(x < FAR)), lambda: _tail(x, r), lambda: nothing)

    return lax.map(at, ends)


def _tail(x: Array, r: Array) -> tuple[Array, Array, Array]:
    """log Q, f / Q, and E u beyond x, which is 1 - x f / (ν Q).

    Both the series about 0 and the continued fraction are those of the hypergeometric function.
    """
    is_near = x**2 * (1 + 5 * r) < 6
    near, far = jnp.where(is_near, x, 0), jnp.where(is_near, 3, jnp.abs(x))
    ratio, series = near**2 / (1 + r * near**2), jnp.ones_like(x)
    scaled = r * ratio
    for odd in range(2 * _SERIES_TERMS - 1, 0, -2):
        series = 1 + (ratio * (1 / (odd + 2)) + scaled * (odd / (odd + 2))) * series
    inverse, above, below = 1 / far**2, jnp.ones_like(x), jnp.ones_like(x)
    for j in range(_FRACTION_TERMS, 0, -1):
        above, below = below, (1 + 2 * j * r) * below + (j + 1) * (1 + j * r) * inverse * above
    fraction, stretch = above / below, 1 + r * far**2
    mills = stretch / (far * (1 + inverse * fraction))  # Q / f at |x|

    log_density, in_tail = _log_density(x, r), ~is_near & (x > 0)
    density = jnp.where(in_tail, 1, jnp.exp(log_density))
    tail = jnp.where(is_near, 0.5 - near * density * series, 1 - density * mills)
    hazard = density / (tail := jnp.where(in_tail, mills, tail))
    scale = jnp.where(in_tail, (1 - r * fraction) / stretch, 1 - r * x * hazard)
    return log(tail) + jnp.where(in_tail, log_density, 0), hazard, scale


def _log_density(x: Array, r: Array) -> Array:
    # lnΓ(A + ½) - lnΓ(A) - ½ log A, by its asymptotic series at A + 2.
    inverse = 2 * r / (1 + 4 * r)
    steps = (1 + 4 * r) * ((1 + 2 * r) / ((1 + r) * (1 + 3 * r))) ** 2
    constant = log(steps) / 2 - inverse * (1 / 8 - inverse**2 * (1 / 192 - inverse**2 / 640))
    return constant - LOG_2PI / 2 - (1 + r) / (2 * r) * log1p(r * x**2)


def _nonzero(value: Array) -> Array:
    return jnp.where(jnp.abs(value) < 1e-4, 1e-4, value)
