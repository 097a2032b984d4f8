import jax
import numpy as np
from scipy import integrate, special, stats

from vbmix.core.numerics import special as ours

Z = np.geomspace(1e-6, 1e3, 200)


def test_the_fast_logarithms_match_numpy():
    x = np.geomspace(1e-300, 1e300, 200)
    np.testing.assert_allclose(ours.log(x), np.log(x), rtol=1e-15)
    np.testing.assert_allclose(ours.log1p(x), np.log1p(x), rtol=1e-15)
    np.testing.assert_array_equal(
        ours.log(np.array([np.inf, np.nan, -1.0])), [np.inf, np.nan, np.nan]
    )
    assert jax.grad(ours.log1p)(np.float64(3)) == 0.25


def test_the_remainders_match_scipy():
    stirling = (Z - 0.5) * np.log(Z) - Z + 0.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(
        ours.stirling_remainder(Z), special.gammaln(Z) - stirling, atol=5e-12
    )
    np.testing.assert_allclose(
        ours.log_minus_digamma(Z), np.log(Z) - special.digamma(Z), rtol=1e-11
    )


def test_the_gamma_ratio_vanishes_smoothly():
    a = np.geomspace(1, 1e20, 200)
    # Γ(a + 2) / Γ(a) = a (a + 1)
    np.testing.assert_allclose(
        ours.log_gamma_ratio(a, np.full(200, 2.0)), np.log1p(1 / a), atol=1e-14
    )


def test_gamma_kl_matches_quadrature():
    first, second = stats.gamma(7.5, scale=1 / 3), stats.gamma(2, scale=5)
    exact = integrate.quad(lambda x: first.pdf(x) * (first.logpdf(x) - second.logpdf(x)), 0, 50)[0]
    np.testing.assert_allclose(ours.gamma_kl(*np.array([7.5, 3, 2, 0.2])), exact, rtol=1e-9)
