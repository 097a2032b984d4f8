"""The posterior of the gamma shape α, which has no closed form.

Both tail priors, before and after seeing data, give α a density of one family:

    log q(α) = -slope α - excess (α log α - α) + power (½ log α - ε(α))  [+ ½ log α + ε(s α)]

up to a constant, where ε is the remainder of Stirling's formula and the bracket is present under
the joint prior. The terms of size N α log α in the papers' form have been cancelled, which is
what lets float32 handle millions of rows. Everything is integrated over log α.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaincinv, gammaln, logsumexp

from vbmix.core.numerics.special import LOG_2PI, log_minus_digamma, stirling_remainder
from vbmix.core.pytree import Record
from vbmix.core.types import HostOrDevice, Key

SHAPE_METHODS = ("importance", "laplace", "quadrature")

_N_DRAWS = 128
_N_GRID = 512
_N_CANDIDATES = 4096  # among which `draw_shapes` chooses
_GAMMA_PROPOSAL_SHAPE = 1.0
_NEWTON_STEPS = 6


class ShapeDensity(NamedTuple):
    """The parameters above, each (K,)."""

    slope: Array
    excess: Array
    power: Array
    joint_count: Array | None  # s; None under the independent prior

    def log_ratio(self, mode: Array, offset: Array) -> tuple[Array, Array]:
        """log q(mode + offset) - log q(mode) as a density of log α, for (J, K) offsets.

        Also returns the (2, J, K) remainders ε(α) and ε(s α), which the moments reuse.
        """
        peak, growth = jnp.exp(mode)[None], jnp.expm1(offset)
        alphas = peak * jnp.exp(jnp.pad(offset, ((1, 0), (0, 0))))
        remainders = stirling_remainder(self.multiples[:, None] * alphas[None])
        relative = remainders[:, 1:] - remainders[:, :1]
        ratio = (
            -(self.slope + self.excess * mode)[None] * peak * growth
            - self.excess[None] * peak * (offset * growth + (offset - growth))
            + (self.power[None] / 2 + 1) * offset
            - self.power[None] * relative[0]
        )
        bracket = 0 if self.joint_count is None else offset / 2 + relative[1]
        return ratio + bracket, remainders[:, 1:]

    @property
    def multiples(self) -> Array:
        """1, and s under the joint prior; stacked so that special functions compile once."""
        one = jnp.ones_like(self.power)
        return one[None] if self.joint_count is None else jnp.stack([one, self.joint_count])

    def peak(self, tilt: float = 0.0) -> tuple[Array, Array]:
        """Mode and standard deviation in log α of α^tilt q(α), by Newton's method."""

        def newton(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            mode = carry[0]
            alpha = jnp.exp(mode)
            scaled = multiples * alpha[None]
            deficit, decline = scaled * log_minus_digamma(scaled), _deficit_decline(scaled)
            # The gradient is push - α (slope + excess log α), and push hardly varies.
            push, bend = self.power * deficit[0] + 1 + tilt, self.power * decline[0]
            if self.joint_count is not None:
                push, bend = push + 1 - deficit[1], bend - decline[1]
            curvature = push + bend + self.excess * alpha
            step = (push - alpha * (self.slope + self.excess * mode)) / curvature
            return mode + jnp.clip(step, -2, 2), lax.rsqrt(curvature)

        guess, multiples = self._rough_mode(), self.multiples
        return lax.fori_loop(0, _NEWTON_STEPS, newton, (guess, jnp.ones_like(guess)))

    def _rough_mode(self) -> Array:
        """Solve α (slope + excess log α) = power / 2 + 1 with an approximate Lambert W."""
        excess = jnp.maximum(self.excess, 1e-12)
        level = jnp.log((self.power / 2 + 1) / excess)
        exponent = jnp.maximum(level + self.slope / excess, -60)
        soft = jax.nn.softplus(exponent)
        return level - jnp.log(soft * (1 - jnp.log1p(soft) / (2 + soft)))


def _deficit_decline(z: Array) -> Array:
    """-d/d(log z) of z (log z - ψ(z)), to a few per cent. It only scales steps and proposals."""
    return z / (12 * z**2 + 5.4 * z + 1.9 * jnp.sqrt(z))


class Nodes(Record):
    """A rule for integrating over log α, in standard deviations from the mode. Both are (J,)."""

    offsets: Array
    log_weights: Array


def integration_nodes(
    method: str, key: Key | None, dtype: np.dtype, count: int = _N_DRAWS
) -> Nodes:
    """Draw the nodes once for a fit. Reusing them keeps the bound smooth, so it can converge."""
    from numpyro import distributions  # a second of import that prediction does not need

    if method == "quadrature":
        # The trapezoid rule after a sinh map, which reaches the long left tail of an empty cluster.
        grid, spacing = np.linspace(-3.2, 1.8, _N_GRID, retstep=True)
        offsets, log_weights = 4 * np.sinh(grid), np.log(4 * np.cosh(grid) * spacing)
        return Nodes(jnp.asarray(offsets, dtype), jnp.asarray(log_weights, dtype))

    if method == "importance":
        assert key is not None
        # One randomly shifted lattice: unbiased, and far more even than independent draws.
        shift = jax.random.uniform(key, (), np.float32, 1e-3, 1 - 1e-3).astype(dtype)
        proposal = distributions.Logistic(jnp.zeros((), dtype), jnp.asarray(1.5, dtype))
        offsets = proposal.icdf((jnp.arange(count, dtype=dtype) + shift) / count)
        return Nodes(offsets, -proposal.log_prob(offsets) - float(np.log(count)))

    # A power of a gamma variable, so that one set of quantiles serves every posterior.
    shape, power = jnp.asarray(_GAMMA_PROPOSAL_SHAPE, dtype), 2.5
    quantiles = gammaincinv(_GAMMA_PROPOSAL_SHAPE, (np.arange(_N_DRAWS) + 0.5) / _N_DRAWS)
    draws = jnp.asarray(quantiles, dtype) / shape
    log_density = distributions.Gamma(shape, shape).log_prob(draws) + jnp.log(draws / power)
    return Nodes(power * jnp.log(draws), -log_density - float(np.log(_N_DRAWS)))


class ShapeMoments(NamedTuple):
    """Expectations under q(α), each (K,)."""

    mean: Array
    mean_log: Array
    convexity: Array  # E[α log α] - Eα log Eα
    log_skew: Array  # E[log α] - log Eα
    remainder: Array  # E ε(α)
    joint_remainder: Array  # E ε(s α), under the joint prior
    joint_digamma: Array  # E[α (ψ(s α + 1) - log s α)]
    entropy: Array
    effective_draws: Array


def shape_moments(density: ShapeDensity, nodes: Nodes, method: str) -> ShapeMoments:
    """Integrate with self-normalised weights."""
    mode, sd = density.peak()
    offset = jnp.clip(nodes.offsets[:, None] * sd[None], -50, 20)
    log_ratio, remainders = density.log_ratio(mode, offset)
    # The ratio is 1 at the mode and less elsewhere, so the exponential is safe.
    masses = jnp.exp(log_ratio + nodes.log_weights[:, None])
    weights = masses / masses.sum(axis=0, keepdims=True)
    growth = jnp.expm1(offset)
    joint_digamma = jnp.zeros_like(offset)
    if density.joint_count is not None:
        scaled = density.joint_count[None] * jnp.exp(mode[None] + offset)
        joint_digamma = (1 - scaled * log_minus_digamma(scaled)) / density.joint_count[None]
    integrands = (growth, offset - growth, offset * growth, joint_digamma, log_ratio, weights)
    expected = jnp.sum(weights[None] * jnp.concatenate([jnp.stack(integrands), remainders]), axis=1)
    growth, skew, covariation, joint_digamma, log_ratio, concentration, remainder = expected[:7]

    # Centre on the mean of α. These are all of size sd², so nothing large is subtracted.
    mean = jnp.exp(mode) * (1 + growth)
    lag = growth - jnp.log1p(growth)
    log_skew = skew + lag
    convexity = jnp.exp(mode) * (covariation + log_skew - growth * (growth - lag))
    mean_log = jnp.log(mean) + log_skew

    if method == "laplace":
        shift = _tierney_kadane_mean(density, mode, sd) - mean
        # Carry the sampled remainder to the new mean, or N rows would multiply the mismatch.
        remainder += stirling_remainder(mean + shift) - stirling_remainder(mean)
        mean_log += jnp.log1p(shift / mean)
        mean += shift
    return ShapeMoments(
        mean=mean,
        mean_log=mean_log,
        convexity=convexity,
        log_skew=log_skew,
        remainder=remainder,
        joint_remainder=expected[-1],
        joint_digamma=joint_digamma,
        entropy=jnp.log(masses.sum(axis=0) * sd) - log_ratio + mean_log,
        effective_draws=1 / concentration,
    )


def draw_shapes(density: ShapeDensity, key: Key, n: int) -> Array:
    """(n, K) draws of α: a new, finer lattice of proposals, resampled by its importance weights."""
    keys, dtype = jax.random.split(key), density.slope.dtype
    nodes = integration_nodes("importance", keys[0], dtype, _N_CANDIDATES)
    mode, offset, weights = _weighted_nodes(density, nodes)

    def resample(key: Key, own: Array, chances: Array) -> Array:
        return jax.random.choice(key, own, (n,), p=chances)

    drawn = jax.vmap(resample, (0, 1, 1), 1)(jax.random.split(keys[1], len(mode)), offset, weights)
    return jnp.exp(mode[None] + drawn)


def equivalent_draws(density: ShapeDensity, nodes: Nodes) -> Array:
    """(K,) the variance of α over the squared error of its mean by `nodes`, judged by quadrature.

    Kish's formula would describe only the proposal, which fits every posterior equally well.
    """
    dtype = density.slope.dtype
    _, offset, weights = _weighted_nodes(density, integration_nodes("quadrature", None, dtype))
    mean = jnp.sum(weights * jnp.expm1(offset), axis=0, keepdims=True)
    variance = jnp.sum(weights * (jnp.expm1(offset) - mean) ** 2, axis=0)
    _, offset, weights = _weighted_nodes(density, nodes)
    error = jnp.sum(weights * (jnp.expm1(offset) - mean), axis=0)
    return variance / (error**2 + jnp.finfo(dtype).eps ** 2)


def _weighted_nodes(density: ShapeDensity, nodes: Nodes) -> tuple[Array, Array, Array]:
    """The (K,) mode of log α, and the nodes' (J, K) offsets from it and normalised weights."""
    mode, sd = density.peak()
    offset = jnp.clip(nodes.offsets[:, None] * sd[None], -50, 20)
    log_masses = density.log_ratio(mode, offset)[0] + nodes.log_weights[:, None]
    return mode, offset, jax.nn.softmax(log_masses, axis=0)


def _tierney_kadane_mean(density: ShapeDensity, mode: Array, sd: Array) -> Array:
    """E α as the ratio of two Laplace approximations."""
    tilted_mode, tilted_sd = density.peak(tilt=1.0)
    height = density.log_ratio(mode, (tilted_mode - mode)[None])[0][0]
    return jnp.exp(tilted_mode + height) * tilted_sd / sd


def expected_log_density(density: ShapeDensity, moments: ShapeMoments) -> Array:
    """The expectation of `density`'s unnormalised log, leaving out the joint prior's bracket."""
    alpha_log_alpha = moments.convexity + moments.mean * jnp.log(moments.mean)
    return (
        -density.slope * moments.mean
        - density.excess * (alpha_log_alpha - moments.mean)
        + density.power * (moments.mean_log / 2 - moments.remainder)
    )


def log_normaliser(density: ShapeDensity) -> Array:
    """The log integral of a prior's density as written above, by quadrature."""
    if isinstance(density.slope, np.ndarray):
        return _default_log_normaliser(density)
    nodes = integration_nodes("quadrature", None, density.slope.dtype)
    moments = shape_moments(density, nodes, "quadrature")
    bracket = 0 if density.joint_count is None else moments.mean_log / 2 + moments.joint_remainder
    return moments.entropy + expected_log_density(density, moments) + bracket


def _default_log_normaliser(density: ShapeDensity) -> HostOrDevice:
    """The same on the host, for the broad default priors, which spares each fit a compile."""

    def remainder(z: HostOrDevice) -> np.ndarray:
        return gammaln(z) - (z - 0.5) * np.log(z) + z - LOG_2PI / 2

    log_alpha, spacing = np.linspace(-40, 10, 2001, retstep=True)
    alpha = np.exp(log_alpha)
    log_density = log_alpha - alpha * (density.slope + density.excess * (log_alpha - 1))
    log_density += density.power * (log_alpha / 2 - remainder(alpha))
    if density.joint_count is not None:
        log_density += log_alpha / 2 + remainder(density.joint_count * alpha)
    return logsumexp(log_density, b=spacing, keepdims=True)
