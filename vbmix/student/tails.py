"""The five treatments of the latent scale u ~ Gamma(α, rate β), behind one interface.

Each keeps its posterior as a (K, width) array of unconstrained numbers, which SQUAREM can move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbmix._renaming import former_names
from vbmix.core.numerics.special import gamma_kl, log_minus_digamma, stirling_remainder
from vbmix.core.pytree import Record, array_module
from vbmix.core.types import Key
from vbmix.student.shape import (
    Nodes,
    ShapeDensity,
    ShapeMoments,
    draw_shapes,
    expected_log_density,
    log_normaliser,
    shape_moments,
)

_START_ALPHA = 4.0
_POINT_ALPHA_RANGE = (0.1, 500.0)


class TailPrior(Record):
    """The hyperparameters (log p0, q0, s0, r0), and what is needed to integrate over α."""

    log_p: Array
    q: Array
    s: Array
    r: Array
    log_normaliser: Array
    fixed_alpha: Array
    nodes: Nodes | None


class TailMoments(NamedTuple):
    """What the rest of the model needs from q(α, β), each (K,)."""

    alpha: Array
    beta: Array
    jensen: Array  # E[α log β - lnΓ(α)], less its value at the means
    kl: Array
    effective_draws: Array


class ScaleStatistics(NamedTuple):
    """Sums over rows of the responsibility times 1, E u and E log u; the papers' N, W and L."""

    size: Array
    scale: Array
    log_scale: Array


class FixedTails:
    """Fixed degrees of freedom, α = β = df / 2. The other treatments override what they learn."""

    default_prior = (0.0, 1.0, 1.0, 1.0)
    has_free_rate = False

    def prior_log_normaliser(self, prior: TailPrior) -> Array:
        return jnp.zeros_like(prior.q)

    def start(self, prior: TailPrior, count: Array) -> Array:
        """Moderate tails, held as firmly as `count` rows would hold them."""
        return jnp.zeros((len(count), 0), count.dtype)

    def moments(self, posterior: Array, prior: TailPrior, method: str) -> TailMoments:
        return _point_moments(jnp.broadcast_to(prior.fixed_alpha, len(posterior)))

    def update(self, prior: TailPrior, old: TailMoments, sums: ScaleStatistics) -> Array:
        return self.start(prior, sums.size)

    def shape_density(self, posterior: Array, prior: TailPrior) -> ShapeDensity:
        """q(α), if `has_free_rate`."""
        raise NotImplementedError

    def tilted(self, posterior: Array, tilt: Array) -> Array:
        """How `posterior` changes if the prior is multiplied by exp(tilt α), for a small tilt."""
        raise NotImplementedError

    def prior_density(self, prior: TailPrior) -> ShapeDensity:
        """p(α)."""
        raise NotImplementedError

    def draw(self, posterior: Array, prior: TailPrior, key: Key, n: int) -> tuple[Array, Array]:
        """(n, K) α and β from q."""
        alpha = jnp.broadcast_to(self.moments(posterior, prior, "").alpha, (n, len(posterior)))
        return alpha, alpha

    def log_scale_sum(
        self, posterior: Array, prior: TailPrior, count: Array, scale: Array
    ) -> Array:
        """The L from which `update` would make `posterior`, given N and W."""
        return jnp.zeros_like(count)

    def rescaling_terms(
        self, prior: TailPrior, old: TailMoments, sums: ScaleStatistics
    ) -> tuple[Array, Array, Array]:
        """Scaling u by c adds -(a / c + b log c + e c) to the bound; return (a, b, e)."""
        return jnp.zeros_like(old.alpha), -sums.size * old.alpha, old.beta * sums.scale


class PointTails(FixedTails):
    """α = β = df / 2 with df maximised for each component: the SMM of the radar paper."""

    def start(self, prior: TailPrior, count: Array) -> Array:
        return jnp.log(jnp.full((len(count), 1), _START_ALPHA, count.dtype))

    def moments(self, posterior: Array, prior: TailPrior, method: str) -> TailMoments:
        return _point_moments(jnp.clip(jnp.exp(posterior[:, 0]), *_POINT_ALPHA_RANGE))

    def update(self, prior: TailPrior, old: TailMoments, sums: ScaleStatistics) -> Array:
        occupied = sums.size > 1e-20
        deficit = (sums.scale - sums.log_scale) / jnp.where(occupied, sums.size, 1) - 1
        # The root of log α - ψ(α) = deficit is the mode of a shape density with countless rows.
        many = jnp.full_like(deficit, 1e15)
        slope = many * jnp.maximum(deficit, 1e-6)
        log_alpha, _ = ShapeDensity(slope, jnp.zeros_like(deficit), many, None).peak()
        alpha = jnp.where(occupied, jnp.exp(log_alpha), lax.stop_gradient(old.alpha))
        return jnp.log(jnp.clip(alpha, *_POINT_ALPHA_RANGE))[:, None]

    def log_scale_sum(
        self, posterior: Array, prior: TailPrior, count: Array, scale: Array
    ) -> Array:
        return scale - count * (1 + log_minus_digamma(jnp.exp(posterior[:, 0])))


class JointTails(FixedTails):
    """The prior of the missing-data paper: p^(α-1) β^(s α) exp(-q β) / Γ(α)^r.

    The posterior is (log s, log(q / s), asinh(slope)); r - s keeps its prior value.
    """

    default_prior = (-0.2, 1.0, 1.0, 1.0)
    has_free_rate = True

    def prior_log_normaliser(self, prior: TailPrior) -> Array:
        return log_normaliser(self.prior_density(prior))[0]

    def start(self, prior: TailPrior, count: Array) -> Array:
        s = prior.s + count
        slope = (s / 2 + 1) / _START_ALPHA
        return jnp.stack([jnp.log(s), jnp.zeros_like(s), jnp.arcsinh(slope)], axis=1)

    def moments(self, posterior: Array, prior: TailPrior, method: str) -> TailMoments:
        assert prior.nodes is not None
        s, log_rate = jnp.exp(posterior[:, 0]), posterior[:, 1]
        shape = shape_moments(self.shape_density(posterior, prior), prior.nodes, method)
        alpha = shape.mean
        beta = (alpha + 1 / s) * jnp.exp(-log_rate)
        # E KL(q(β | α) ‖ p(β | α)); its E ε(s0 α) cancels the one in the prior of α.
        log_ratio = jnp.log(prior.q / prior.s) - log_rate
        rate_kl = (
            prior.q * beta
            - prior.s * alpha * (1 + log_ratio)
            + (s - prior.s) * shape.joint_digamma
            - shape.joint_remainder
            + (0.5 * jnp.log(s / prior.s) - log_ratio - 1)
        )
        prior_term = expected_log_density(self.prior_density(prior), shape) + shape.mean_log / 2
        jensen = shape.convexity + shape.joint_digamma - alpha * jnp.log1p(1 / (s * alpha))
        return TailMoments(
            alpha=alpha,
            beta=beta,
            jensen=jensen - _log_gamma_convexity(shape),
            kl=rate_kl - shape.entropy - prior_term + prior.log_normaliser,
            effective_draws=shape.effective_draws,
        )

    def update(self, prior: TailPrior, old: TailMoments, sums: ScaleStatistics) -> Array:
        s = prior.s + sums.size
        log_rate = jnp.log((prior.q + sums.scale) / s)
        slope = s * log_rate - (prior.log_p + sums.log_scale)
        return jnp.stack([jnp.log(s), log_rate, jnp.arcsinh(slope)], axis=1)

    def shape_density(self, posterior: Array, prior: TailPrior) -> ShapeDensity:
        s, excess = jnp.exp(posterior[:, 0]), jnp.broadcast_to(prior.r - prior.s, len(posterior))
        return ShapeDensity(jnp.sinh(posterior[:, 2]), excess, s + excess, s)

    def tilted(self, posterior: Array, tilt: Array) -> Array:
        return jnp.zeros_like(posterior).at[:, 2].set(-tilt / jnp.cosh(posterior[:, 2]))

    def draw(self, posterior: Array, prior: TailPrior, key: Key, n: int) -> tuple[Array, Array]:
        keys, s = jax.random.split(key), jnp.exp(posterior[None, :, 0])
        alpha = draw_shapes(self.shape_density(posterior, prior), keys[0], n)
        gamma = jax.random.gamma(keys[1], s * alpha + 1, dtype=s.dtype)
        return alpha, gamma / s * jnp.exp(-posterior[None, :, 1])

    def log_scale_sum(
        self, posterior: Array, prior: TailPrior, count: Array, scale: Array
    ) -> Array:
        s = prior.s + count
        return s * jnp.log((prior.q + scale) / s) - jnp.sinh(posterior[:, 2]) - prior.log_p

    def rescaling_terms(
        self, prior: TailPrior, old: TailMoments, sums: ScaleStatistics
    ) -> tuple[Array, Array, Array]:
        return prior.q * old.beta, prior.s * old.alpha + 1, jnp.zeros_like(old.alpha)

    def prior_density(self, prior: TailPrior) -> ShapeDensity:
        xp = array_module(isinstance(prior.q, np.generic))
        slope = prior.s * xp.log(prior.q / prior.s) - prior.log_p
        return ShapeDensity(slope[None], (prior.r - prior.s)[None], prior.r[None], prior.s[None])


class IndependentTails(FixedTails):
    """The GSMM prior of the radar paper: p^(α-1) β^(s-1) exp(-q β) / Γ(α)^r, with q(α) q(β).

    The posterior is (log r, log(p) / r, log s, log(q / s)).
    """

    default_prior = (-0.1, 0.2, 2.0, 0.01)
    has_free_rate = True

    def prior_log_normaliser(self, prior: TailPrior) -> Array:
        return log_normaliser(self.prior_density(prior))[0]

    def start(self, prior: TailPrior, count: Array) -> Array:
        r = prior.r + count + 1
        log_alpha = jnp.log(jnp.full_like(r, _START_ALPHA))
        digamma = log_alpha - log_minus_digamma(jnp.exp(log_alpha))
        return jnp.stack([jnp.log(r), digamma, jnp.log(r) + log_alpha, -log_alpha], axis=1)

    def moments(self, posterior: Array, prior: TailPrior, method: str) -> TailMoments:
        assert prior.nodes is not None
        s, beta = jnp.exp(posterior[:, 2]), jnp.exp(-posterior[:, 3])
        shape = shape_moments(self.shape_density(posterior, prior), prior.nodes, method)
        prior_term = expected_log_density(self.prior_density(prior), shape)
        shape_kl = prior.log_normaliser - shape.entropy - prior_term
        return TailMoments(
            alpha=shape.mean,
            beta=beta,
            jensen=-shape.mean * log_minus_digamma(s) - _log_gamma_convexity(shape),
            kl=shape_kl + gamma_kl(s, s / beta, prior.s, prior.q),
            effective_draws=shape.effective_draws,
        )

    def update(self, prior: TailPrior, old: TailMoments, sums: ScaleStatistics) -> Array:
        s, r = prior.s + sums.size * old.alpha, prior.r + sums.size
        log_rate = jnp.log((prior.q + sums.scale) / s)
        log_p = prior.log_p + sums.log_scale - sums.size * (log_rate + log_minus_digamma(s))
        return jnp.stack([jnp.log(r), log_p / r, jnp.log(s), log_rate], axis=1)

    def shape_density(self, posterior: Array, prior: TailPrior) -> ShapeDensity:
        r = jnp.exp(posterior[:, 0])
        return ShapeDensity(-r * posterior[:, 1], r, r, None)

    def tilted(self, posterior: Array, tilt: Array) -> Array:
        return jnp.zeros_like(posterior).at[:, 1].set(tilt * jnp.exp(-posterior[:, 0]))

    def draw(self, posterior: Array, prior: TailPrior, key: Key, n: int) -> tuple[Array, Array]:
        keys, s = jax.random.split(key), jnp.exp(posterior[None, :, 2])
        alpha = draw_shapes(self.shape_density(posterior, prior), keys[0], n)
        gamma = jax.random.gamma(keys[1], s, alpha.shape, s.dtype)
        return alpha, gamma / s * jnp.exp(-posterior[None, :, 3])

    def log_scale_sum(
        self, posterior: Array, prior: TailPrior, count: Array, scale: Array
    ) -> Array:
        log_p = jnp.exp(posterior[:, 0]) * posterior[:, 1]
        return (
            log_p
            - prior.log_p
            + count * (posterior[:, 3] + log_minus_digamma(jnp.exp(posterior[:, 2])))
        )

    def rescaling_terms(
        self, prior: TailPrior, old: TailMoments, sums: ScaleStatistics
    ) -> tuple[Array, Array, Array]:
        zero = jnp.zeros_like(old.alpha)
        return prior.q * old.beta, prior.s + zero, zero

    def prior_density(self, prior: TailPrior) -> ShapeDensity:
        return ShapeDensity(-prior.log_p[None], prior.r[None], prior.r[None], None)


def _point_moments(alpha: Array) -> TailMoments:
    zero = jnp.zeros_like(alpha)
    return TailMoments(alpha=alpha, beta=alpha, jensen=zero, kl=zero, effective_draws=zero)


def _log_gamma_convexity(shape: ShapeMoments) -> Array:
    """E lnΓ(α) - lnΓ(E α)."""
    return shape.convexity - shape.log_skew / 2 + (shape.remainder - stirling_remainder(shape.mean))


# Gaussian tails have u = 1; the E-step never reads their α.
TAILS: dict[str, FixedTails] = {
    "joint": JointTails(),
    "independent": IndependentTails(),
    "point": PointTails(),
    "fixed": FixedTails(),
    "gaussian": FixedTails(),
}

__getattr__ = former_names(__name__, Tails="FixedTails")
