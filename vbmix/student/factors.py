"""The updates for factor covariances, Σ = W W' + Ψ with a diagonal Ψ and q columns in W.

    f | u ~ N(0, I / u)      x | f, u ~ N(μ + W f, Ψ / u)      W[j, l] | ψ_j ~ N(0, ψ_j / α_l)

Given f the cells are independent, so each column is a regression on g = (f, 1) over the rows that
have it. Its noise ψ_j and its mean have the prior of a diagonal covariance. Given ψ_j, its q + 1
coefficients are independent normals in q, of variance ψ_j v. The learned α switches factors off.
After McLachlan, Bean and Ben-Tovim Jones, "Extension of the mixture of factor analyzers model to
incorporate the multivariate t-distribution", and Bishop, "Variational principal components".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbmix.core.numerics.special import gamma_kl, log_minus_digamma
from vbmix.student.kernels.conditioning import solve_lanes
from vbmix.student.kernels.low_rank import Columns, unpacked
from vbmix.student.prior import WorkingPrior
from vbmix.student.state import Factors, FactorSums, Posterior, Statistics

_LEAST_RELEVANCE = 1e-10  # 1 / α of a factor that is off


class FactorExpectations(NamedTuple):
    """The posterior as the E-step and M-step read it."""

    columns: Columns
    relevance: Float[Array, "K q"]  # 1 / α
    kl: Float[Array, " K"]  # of W and Ψ


def expectations(
    posterior: Posterior, prior: WorkingPrior, prior_scale: Float[Array, "1 d"]
) -> FactorExpectations:
    """With λ = E 1/ψ, the best α is given by 1 / α_l = mean_j (λ_j w_jl² + v_jl)."""
    assert posterior.factors is not None
    loadings, log_variance, log_dof = vars(posterior.factors).values()
    precision, variance, shape = posterior.factor**-2, jnp.exp(log_variance), jnp.exp(log_dof) / 2
    squares = precision[..., None] * loadings**2 + variance[..., :-1]
    relevance = squares.mean(axis=1) + _LEAST_RELEVANCE
    ratio = log_variance[..., :-1] - jnp.log(relevance)[:, None]
    loading_kl = jnp.sum(squares / relevance[:, None] - 1 - ratio, axis=(1, 2)) / 2
    noise_kl = gamma_kl(shape, shape / precision, prior.dof / 2, prior_scale / 2).sum(axis=1)
    columns = Columns(
        loadings=loadings,
        precision=precision,
        log_precision=jnp.log(precision) - log_minus_digamma(shape),
        uncertainty=variance.at[..., -1].add(precision * prior.variance_floor[None]),
    )
    return FactorExpectations(columns, relevance, loading_kl + noise_kl)


def rescaled(
    sums: FactorSums, count: Float[Array, " K"], relevance: Float[Array, "K q"], on_u: Array
) -> tuple[FactorSums, Float[Array, "K q"]]:
    """The sums and 1 / α after two parameter expansions, each of which raises the ELBO.

    u is multiplied by `on_u`, and each factor is brought to unit variance, since W follows it
    only slowly where the noise is small.
    """
    variance = (sums.scores + 1e-9) / (count[:, None] + 1e-9)
    root = jnp.sqrt(on_u)[:, None]
    on_g = jnp.concatenate([variance**-0.5, root], axis=1)
    left, right = np.triu_indices(on_g.shape[1])
    gram = sums.gram * (on_g[:, left] * on_g[:, right])[..., None]
    return sums.replace(
        gram=gram, cross=sums.cross * (root * on_g[:, :-1])[..., None]
    ), relevance * variance


def m_step(
    posterior: Posterior,
    prior: WorkingPrior,
    prior_scale: Float[Array, "1 d"],
    prior_mean_precision: Float[Array, ""],
    relevance: Float[Array, "K q"],
    centres: Float[Array, "K d"],
    sums: Statistics,
) -> Posterior:
    """`posterior` with each column's regression, from its sums about `centres` c.

    A = Σ r E u g g' + diag(α, η0)      t = Σ r E u g e + (0, η0 (m0 - c))
    (w, m - c) = A⁻¹ t      v = 1 / diag A
    γ = γ0 + Σ r            S = S0 + Σ r E u e² + η0 (m0 - c)² - t' A⁻¹ t
    """
    assert sums.factors is not None
    (n_components, rank), to_prior = relevance.shape, prior.mean[None] - centres
    ridge = jnp.concatenate([1 / relevance.T, jnp.full((1, n_components), prior_mean_precision)])
    identity = jnp.eye(rank + 1, dtype=centres.dtype)[:, :, None, None]
    matrices = unpacked(jnp.moveaxis(sums.factors.gram, 1, 0)) + identity * ridge[None, :, :, None]
    last = sums.first + prior_mean_precision * to_prior
    targets = jnp.concatenate([jnp.moveaxis(sums.factors.cross, 1, 0), last[None]])
    solved = solve_lanes(matrices, targets)[1]
    scatter = sums.second + prior.variance_floor[None] * sums.factors.gram[:, -1]
    scatter += prior_mean_precision * to_prior**2 - jnp.sum(solved * targets, axis=0)
    dof = prior.dof + sums.factors.cells
    log_variance = -jnp.log(jnp.einsum("llkd->kdl", matrices))
    return posterior.replace(
        mean=centres + solved[-1],
        factor=jnp.sqrt((prior_scale + jnp.maximum(scatter, 0)) / dof),
        factors=Factors(jnp.moveaxis(solved[:-1], 0, -1), log_variance, jnp.log(dof)),
    )
