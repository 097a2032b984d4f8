"""Special functions, arranged so that large terms cancel on paper rather than in floating point."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jaxtyping import Float

from vbmix.core.types import PerComponent, PerRow

LOG_2PI = math.log(2 * math.pi)

# Bernoulli numbers B2 to B14. From z = 8 upward their series is exact to 1e-15.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_SHIFT = 8


def _polynomial(coefficients: list[float], x: Array) -> Array:
    result = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def _rising(z: Array) -> tuple[Array, Array]:
    """z (z + 1) ... (z + 7) and its derivative, from four products of mirrored factors."""
    base = z * (z + 7)
    return (
        base * _polynomial([720, 252, 28, 1], base),
        (2 * z + 7) * _polynomial([720, 504, 84, 4], base),
    )


def _elementwise(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Compile `function`, and make its derivative one product, which keeps gradients small."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def value_and_change(points: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
        value, slope = jax.jvp(function, points, (jnp.ones_like(points[0]),))
        return value, slope * changes[0]

    return jax.jit(wrapped)


@_elementwise
def stirling_remainder(z: Array) -> Array:
    """lnΓ(z) - ((z - ½) log z - z + ½ log 2π), which falls like 1 / (12 z)."""
    small = z < _SHIFT
    low = jnp.minimum(z, _SHIFT)
    shifted = jnp.where(small, z + _SHIFT, z)
    terms = [b / (2 * j * (2 * j - 1)) for j, b in enumerate(_BERNOULLI, start=1)]
    series = _polynomial(terms, shifted**-2) / shifted
    step_down = (low - 0.5) * jnp.log(1 + _SHIFT / low) - _SHIFT
    step_down += jnp.log((low + _SHIFT) ** _SHIFT / _rising(low)[0])
    return series + jnp.where(small, step_down, 0)


@_elementwise
def log_minus_digamma(z: Array) -> Array:
    """log z - ψ(z), which falls like 1 / (2 z)."""
    small = z < _SHIFT
    low = jnp.minimum(z, _SHIFT)
    shifted = jnp.where(small, z + _SHIFT, z)
    terms = [b / (2 * j) for j, b in enumerate(_BERNOULLI, start=1)]
    series = (0.5 + _polynomial(terms, shifted**-2) / shifted) / shifted
    product, slope = _rising(low)
    return series + jnp.where(small, slope / product - jnp.log(1 + _SHIFT / low), 0)


@jax.jit
def log_gamma_ratio(a: Array, h: Array) -> Array:
    """lnΓ(a + h) - lnΓ(a) - h log a, which tends smoothly to 0 as a grows."""
    a, h = jnp.broadcast_arrays(a, h)
    above, below = stirling_remainder(jnp.stack([a + h, a]))
    return (a + h - 0.5) * jnp.log1p(h / a) - h + above - below


@jax.jit
def gamma_kl(shape: Array, rate: Array, prior_shape: Array, prior_rate: Array) -> Array:
    """KL(Gamma(shape, rate) ‖ Gamma(prior_shape, prior_rate)), accurate for huge shapes."""
    shape, prior_shape = jnp.broadcast_arrays(shape, prior_shape)
    mean_ratio = (shape / rate) * (prior_rate / prior_shape)
    remainder, prior_remainder = stirling_remainder(jnp.stack([shape, prior_shape]))
    return (
        prior_shape * (mean_ratio - 1 - jnp.log(mean_ratio))
        + 0.5 * jnp.log(shape / prior_shape)
        - (shape - prior_shape) * log_minus_digamma(shape)
        + (prior_remainder - remainder)
    )


@jax.jit
def log1p(x: Array) -> Array:
    """log(1 + x) for x >= 0. In float64 on a CPU it is several times faster than XLA's."""
    return _log_float64(1 + x, x) if x.dtype == np.float64 else jnp.log1p(x)


@jax.jit
def log(x: Array) -> Array:
    """log x for x > 0, as fast as `log1p`."""
    return _log_float64(x, x - 1) if x.dtype == np.float64 else jnp.log(x)


@jax.custom_jvp
def _log_float64(x: Array, x_minus_one: Array) -> Array:
    # Write x = m 2^e with m within a factor of √2 of 1; then log m = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    excess = jnp.where(exponent == 0, x_minus_one, mantissa - 1)
    ratio = excess / (2 + excess)
    series = ratio * _polynomial([2 / odd for odd in range(1, 21, 2)], ratio * ratio)
    result = series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return jnp.where((x > 0) & (x < jnp.inf), result, jnp.where(x > 0, x, jnp.nan))


_log_float64.defjvps(lambda tangent, _, x, x_minus_one: tangent / x, None)


def normalise(
    log_weights: Float[Array, " K *rows"],
) -> tuple[Float[Array, " K *rows"], Float[Array, " *rows"]]:
    """Softmax and logsumexp along the first axis, sharing one exponential."""
    peak = lax.stop_gradient(log_weights.max(axis=0))
    weights = jnp.exp(log_weights - peak[None])
    total = weights.sum(axis=0)
    return weights * (1 / total)[None], peak + log(total)


def normalise_with_extra(
    log_weights: PerComponent, extra: PerRow
) -> tuple[PerComponent, PerRow, PerRow]:
    """`normalise` with one more row, kept apart because joining the two is slower."""
    peak = lax.stop_gradient(jnp.maximum(log_weights.max(axis=0), extra))
    weights, extra_weight = jnp.exp(log_weights - peak[None]), jnp.exp(extra - peak)
    total = weights.sum(axis=0) + extra_weight
    return weights * (1 / total)[None], extra_weight / total, peak + log(total)


@jax.custom_jvp
def betainc(a: Array, b: Array, x: Array) -> Array:
    """The regularised incomplete beta function, with a derivative in `a` too. `b` is a count."""
    return jax.scipy.special.betainc(a, b, x)


def _change_with_a(change: Array, value: Array, a: Array, b: Array, x: Array) -> Array:
    """JAX has none. The logarithm is nearly linear in a, so its central difference is close."""
    step, tiny = 10 * float(jnp.finfo(a.dtype).eps) ** (1 / 3) * a, jnp.finfo(a.dtype).tiny
    above, below = (jnp.log(betainc(a + sign * step, b, x) + tiny) for sign in (1, -1))
    return change * (value * (above - below) / (2 * step))


def _change_with_x(change: Array, _: Array, a: Array, b: Array, x: Array) -> Array:
    return jax.jvp(partial(jax.scipy.special.betainc, a, b), (x,), (change,))[1]


betainc.defjvps(_change_with_a, None, _change_with_x)


def t_tail_probability(distance: Array, n_cells: Array, df: Array) -> Array:
    """The chance that a t variable on `n_cells` axes exceeds this squared Mahalanobis distance.

    distance / n_cells follows an F(n_cells, df) distribution. `df` may be infinite.
    """
    # Beyond this the incomplete beta function loses its digits, and the t is as good as normal.
    df = jnp.minimum(df, float(jnp.finfo(distance.dtype).eps) ** -0.5)
    return betainc(df / 2, n_cells / 2, df / (df + distance))


def t_tail_on_host(distance: Array, n_cells: Array, df: Array, where: Array) -> np.ndarray:
    """The same by SciPy, and 0 except `where` it is wanted."""
    freedom = np.minimum(df, np.finfo(float).eps ** -0.5, dtype=float)
    *parts, wanted = np.broadcast_arrays(
        freedom / 2, n_cells / 2, freedom / (freedom + distance), where
    )
    tail = np.zeros(distance.shape, distance.dtype)
    tail[wanted] = scipy.special.betainc(*(part[wanted] for part in parts))
    return tail


@jax.custom_jvp
def positive_root(a: Array, b: Array, c: Array) -> Array:
    """Of a x² + b x = c, in whichever form does not cancel."""
    total = jnp.hypot(b, 2 * jnp.sqrt(a) * jnp.sqrt(c)) + jnp.abs(b)
    return jnp.where(b > 0, 2 * c / total, total / (2 * a))


@positive_root.defjvp
def _root_and_change(inputs: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    # The formula's own derivative is NaN where a is zero.
    (a, b, _), root = inputs, positive_root(*inputs)
    return root, (changes[2] - root * (changes[1] + root * changes[0])) / (2 * a * root + b)
