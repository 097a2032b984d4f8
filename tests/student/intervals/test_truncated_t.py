"""The truncated t against quadrature of SciPy's density."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma

from vbmix.student.intervals.truncated_t import truncated_quantile, truncated_t
from vbmix.student.intervals.updates import match_moments

ENDS = [-np.inf, -300, -30, -6, -2.4, -1.7, -0.3, -0.29, 0, 1e-7, 0.04, 1, 1.06, 2.5, 4, 30, np.inf]
LEGENDRE = np.polynomial.legendre.leggauss(600)
PAIRS = np.array(list(itertools.combinations(ENDS, 2)))


def grid(a, b, df):
    """Nodes in (a, b), their probabilities and the log mass, by Gauss-Legendre in asinh x."""
    nearest = np.clip(0, a, b)
    reach = 1e12 if df < 1e3 else 40 / (1 + abs(nearest))
    ends = np.arcsinh([max(a, nearest - reach), min(b, nearest + reach)])
    nodes, weights = LEGENDRE
    position = ends.mean() + np.ptp(ends) / 2 * nodes
    logs = stats.t.logpdf(np.sinh(position), df) + np.log(np.cosh(position) * weights)
    shares = np.exp(logs - logs.max())
    log_mass = logs.max() + np.log(shares.sum() * np.ptp(ends) / 2)
    return np.sinh(position), shares / shares.sum(), log_mass


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("df", [0.7, 1, 2, 3, 7.5, 40, 1e14])
def test_mass_and_moments(df, dtype):
    pairs = PAIRS[np.abs(PAIRS).min(axis=1) < (10 if df > 1e3 and dtype == np.float32 else 1e3)]
    ends = np.clip(pairs, -1e20, 1e20).astype(dtype).T
    inverse = np.full(len(pairs), 1 / df, dtype)
    found, update = truncated_t(*ends, inverse), jax.jit(match_moments)(*ends, inverse, 0)
    assert {field.dtype for field in (*found, *update)} == {np.dtype(dtype)}
    for at, (a, b) in enumerate(pairs):
        x, p, log_mass = grid(a, b, df)
        u = (df + 1) / (df + x**2)
        tau = p @ (u * x) / (p @ u)
        log_u = digamma((df + 1) / 2) - digamma(df / 2) - p @ np.log1p(x**2 / df)
        own = [float(field[at]) for field in (*found, update.log_scale_change)]
        assert own[0] == pytest.approx(log_mass, abs=5e-4, rel=1e-6), (a, b)
        assert own[1:3] == pytest.approx([p @ u, tau], rel=1e-3, abs=1e-3 * (p @ u)), (a, b)
        assert own[3] == pytest.approx(p @ (u * (x - tau) ** 2), abs=3e-3) or df < 1, (a, b)
        assert own[6] == pytest.approx(log_u, abs=2e-3, rel=1e-3), (a, b)
        if df > 2 or b - a < 40:
            sd = np.sqrt(p @ (x - p @ x) ** 2)
            assert own[4] == pytest.approx(p @ x, abs=0.01 * sd + 2e-3, rel=2e-3), (a, b)
            assert df < 3 or own[5] ** 0.5 == pytest.approx(sd, rel=0.02, abs=0.05), (a, b)


@pytest.mark.parametrize("df", [1, 3, 40, 1e14])
def test_quantiles(df):
    a, b = np.clip(PAIRS[np.abs(PAIRS).min(axis=1) < 31], -1e20, 1e20).T
    for p in (0.001, 0.3, 0.999):
        x = np.array(jax.jit(truncated_quantile)(p, a, b, np.full(len(a), 1 / df)))
        below = [
            np.exp(grid(*own[:2], df)[2] - grid(*own[::2], df)[2])
            for own in zip(a, x, b, strict=True)
        ]
        np.testing.assert_allclose(below, p, atol=0.007)
        wide = b - a > 1
        np.testing.assert_allclose(np.array(below)[wide], p, atol=2e-4)
