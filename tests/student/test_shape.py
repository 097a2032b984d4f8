"""The integrals over α, against the papers' own form of the density integrated by brute force."""

import jax
import numpy as np
import pytest
from scipy.special import digamma, gammaln, softmax

from tests.tables import KEY
from vbmix.student.shape import integration_nodes
from vbmix.student.tails import TAILS, ScaleStatistics, TailMoments, TailPrior

COUNTS = np.array([0, 1, 10, 300, 1e4, 1e7])
ALPHA = 2.5  # the statistics are those of rows with u ~ Gamma(2.5, 2.5)
SUMS = ScaleStatistics(COUNTS, COUNTS, COUNTS * (digamma(ALPHA) - np.log(ALPHA)))

# Relative error of E α for each of COUNTS. docs/algorithm.md quotes these.
TOLERANCES = {
    "quadrature": [1e-7] * 6,
    "importance": [2e-3, 1e-3, 1e-6, 1e-7, 1e-7, 1e-7],
    "laplace": [0.15, 0.05, 5e-3, 1e-4, 1e-5, 1e-5],
}


def brute_force_mean(tails, count, scale, log_scale):
    log_p, q, s, r = TAILS[tails].default_prior
    if tails == "joint":
        log_p, q, s = log_p + log_scale, q + scale, s + count
    else:
        log_p += log_scale + count * (digamma(s + count * ALPHA) - np.log(q + scale))
    reach = 30 / np.sqrt(1 + count)
    alpha = ALPHA * np.exp(np.linspace(-reach, min(reach, 8), 200_001))
    log_density = (alpha - 1) * log_p - (r + count) * gammaln(alpha) + np.log(alpha)
    if tails == "joint":
        log_density += gammaln(s * alpha + 1) - (s * alpha + 1) * np.log(q)
    return softmax(log_density) @ alpha


def moments(tails, method, dtype):
    @jax.jit
    def compute(sums, hyperparameters, alpha):
        prior = TailPrior(
            *hyperparameters, alpha[0], alpha[0], integration_nodes(method, KEY, dtype)
        )
        prior = prior.replace(log_normaliser=TAILS[tails].prior_log_normaliser(prior))
        posterior = TAILS[tails].update(prior, TailMoments(*[alpha] * 5), sums)
        return TAILS[tails].moments(posterior, prior, method)

    arguments = SUMS, np.array(TAILS[tails].default_prior), np.full(6, ALPHA)
    return compute(*jax.tree.map(lambda array: array.astype(dtype), arguments))


@pytest.mark.parametrize("method", TOLERANCES)
@pytest.mark.parametrize("tails", ["joint", "independent"])
def test_the_mean_from_an_empty_component_to_ten_million_rows(tails, method):
    result = moments(tails, method, np.float64)
    expected = [brute_force_mean(tails, *sums) for sums in zip(*SUMS, strict=True)]
    np.testing.assert_array_less(
        np.abs(np.asarray(result.alpha) / expected - 1), TOLERANCES[method]
    )
    assert np.all(np.asarray(result.effective_draws) > 25)
    if method != "laplace":
        assert abs(result.kl[0]) < 1e-3  # an empty component sits at its prior


@pytest.mark.parametrize("tails", ["joint", "independent"])
def test_float32_keeps_its_digits_at_ten_million_rows(tails):
    narrow, wide = (moments(tails, "importance", dtype) for dtype in (np.float32, np.float64))
    np.testing.assert_allclose(narrow.alpha, wide.alpha, rtol=1e-3)
    np.testing.assert_allclose(narrow.jensen, wide.jensen, atol=1e-5)
    np.testing.assert_array_less(np.abs(narrow.kl - wide.kl), 1e-3 + 1e-6 * COUNTS)
