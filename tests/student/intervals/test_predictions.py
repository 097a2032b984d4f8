"""Predictions for interval cells, against rejection sampling from the fitted density."""

import jax
import numpy as np
import pytest
from scipy import stats

import vbmix
from tests.tables import KEY
from vbmix.core.columns.intervals import exact

pytestmark = pytest.mark.xdist_group("intervals")
NAN = np.nan
# No cell is exact, so that the draws that fall within the bounds are the answer.
LOWER = np.array([[NAN, NAN, NAN, NAN], [NAN, 1, NAN, NAN], [NAN, NAN, -1, NAN], [0, 0, 0, -1.0]])
UPPER = np.array([[-1, NAN, NAN, NAN], [NAN, 1.5, NAN, NAN], [0, 0, 1, NAN], [NAN, 2, NAN, 1.0]])
SEVERAL = np.array([False, False, True, True])


def table(n=400, seed=0):
    rng = np.random.default_rng(seed)
    x = np.sqrt(0.6) * rng.normal(size=(n, 1)) + np.sqrt(0.4) * rng.normal(size=(n, 4))
    return x + (np.arange(n) % 2)[:, None] * np.array([[2, -1, 2, -1]])


@pytest.fixture(scope="module", params=["full", "factor"])
def fit(request):
    factors = {"n_factors": 1} if request.param == "factor" else {}
    model = vbmix.StudentMixture(
        2, covariance=request.param, tails="fixed", df=7, background=False, **factors
    )
    return vbmix.fit(model, KEY, table(), start=np.arange(400) % 2)


def within_bounds(fit):
    """For each row, those of a million draws by SciPy that it could be; and their share."""
    parts = zip(*map(np.asarray, (fit.weights, fit.means, fit.scales)), strict=True)
    draws = np.vstack(
        [
            stats.multivariate_t(m, s, df=7, seed=k).rvs(int(1e6 * w))
            for k, (w, m, s) in enumerate(parts)
        ]
    )
    kept = [
        draws[~((draws < lower) | (draws > upper)).any(axis=1)]
        for lower, upper in zip(LOWER, UPPER, strict=True)
    ]
    return kept, np.array([len(own) for own in kept]) / len(draws)


def test_densities_fills_and_intervals(fit):
    cells, (kept, shares) = vbmix.Intervals(LOWER, UPPER), within_bounds(fit)
    sd, slack = np.array([own.std(axis=0) for own in kept]), np.where(SEVERAL, 3, 1)[:, None]
    assert np.all(np.abs(fit.log_prob(cells) - np.log(shares)) < 0.012 * slack[:, 0])
    means = np.array([own.mean(axis=0) for own in kept])
    assert np.all(np.abs(fit.impute(cells) - means) < 0.015 * slack * sd)
    if not fit.has_factors:  # the rest is the same for any covariance
        assert np.all(np.abs(fit.impute_sd(cells) / sd - 1) < 0.02 * slack)
        ends = np.array(fit.impute_interval(cells, 0.8))
        below = np.array(
            [(own[:, None] < ends[None, :, row]).mean(0) for row, own in enumerate(kept)]
        )
        slack = np.where(cells.censored, slack, 3)  # beside an interval a gap is skewed, not a t
        assert np.all(np.abs(below - np.array([[[0.1], [0.9]]])) < 0.008 * slack[:, None])


def test_draws(fit):
    cells, kept = vbmix.Intervals(LOWER, UPPER)[np.arange(4000) % 4], within_bounds(fit)[0]
    drawn = np.asarray(fit._with_intervals_drawn(cells, KEY, fit.density))
    assert np.array_equal(np.isnan(drawn), ~cells.censored)
    assert not np.any((drawn <= cells.lower) | (drawn >= cells.upper))
    for row, own in enumerate(kept):
        sums = (part[:, cells.censored[row]].sum(axis=1) for part in (drawn[row::4], own))
        assert stats.ks_2samp(*sums).statistic < 0.055


def test_an_exact_cell_and_a_gap_are_the_two_ends_of_an_interval(fit):
    x = np.where(np.eye(4) > 0, NAN, table()[:4])
    wide = vbmix.Intervals(np.nan_to_num(x, nan=-1e9), np.nan_to_num(x, nan=1e9))
    np.testing.assert_allclose(fit.log_prob(wide), fit.log_prob(x), atol=1e-6)
    np.testing.assert_allclose(fit.impute(wide), fit.impute(x), atol=1e-6)
    x = table()[:4]
    narrow = vbmix.Intervals(x - 1e-4 * np.eye(4), x + 1e-4 * np.eye(4))
    np.testing.assert_allclose(fit.log_prob(narrow), fit.log_prob(x) + np.log(2e-4), atol=1e-5)
    assert np.array_equal(np.isnan(exact(narrow)), np.eye(4))


@pytest.mark.parametrize("fit", ["full"], indirect=True)
def test_the_gradient_in_a_bound_is_the_density_there(fit):
    def mass(limit):
        upper = jax.numpy.asarray(UPPER).at[0, 0].set(limit)
        return jax.numpy.exp(fit.log_prob(vbmix.Intervals(LOWER, upper))[0])

    parts = zip(*map(np.asarray, (fit.weights, fit.means, fit.scales)), strict=True)
    density = sum(w * stats.t.pdf(-1, 7, m[0], s[0, 0] ** 0.5) for w, m, s in parts)
    assert jax.jit(jax.grad(mass))(-1.0) == pytest.approx(density, rel=1e-3)


@pytest.mark.parametrize("fit", ["full"], indirect=True)
def test_a_bound_that_cannot_be_met_makes_an_outlier(fit):
    x = table()[:4]
    lower, upper = x.copy(), x.copy()
    lower[0, 0], upper[0, 0], lower[1, 0], upper[1, 0] = 30, NAN, NAN, 30
    assert fit.outliers(vbmix.Intervals(lower, upper)).flag.tolist() == [True, False, False, False]
