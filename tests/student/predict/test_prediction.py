"""Predictions against SciPy, from the parameters that the fit reports."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import vbmix
from tests.tables import KEY, blank, t_table, two_blobs
from vbmix.student.predict.imputation import leave_one_out_marginals, t_cdf
from vbmix.student.predict.predictive import on_blocks

pytestmark = pytest.mark.xdist_group("t table")


@pytest.fixture(scope="module")
def fit():
    result = vbmix.fit(vbmix.StudentMixture(3), KEY, t_table(df=5)[0])
    assert result.background_weight == 0
    return result


@pytest.fixture(scope="module")
def with_background():
    x = t_table(df=5)[0]
    x[:45] = np.random.default_rng(0).uniform(-40, 40, (45, 4))
    x[45:55, 0] = 9999
    result = vbmix.fit(vbmix.StudentMixture(3), KEY, x)
    assert result.background_weight > 0.04
    return result


@pytest.fixture(scope="module")
def drawn(fit):
    """Rows from the fitted density itself, whole and with gaps."""
    whole = np.asarray(fit.sample(KEY, 4000))
    return whole, blank(whole, 0.3)


def test_every_pattern_matches_scipy(fit, drawn):
    x = drawn[1]
    log_prob, proba, filled = map(
        np.asarray, (fit.log_prob(x), fit.predict_proba(x), fit.impute(x))
    )
    parameters = list(
        zip(*map(np.asarray, (fit.weights, fit.means, fit.scales, fit.df)), strict=True)
    )
    for row in np.unique(np.isnan(x), axis=0, return_index=True)[1][:-1]:
        seen, joint, centres = ~np.isnan(x[row]), [], []
        for weight, mean, scale, df in parameters:
            block = scale[np.ix_(seen, seen)]
            joint.append(
                np.log(weight) + stats.multivariate_t(mean[seen], block, df).logpdf(x[row, seen])
            )
            centres.append(
                mean + scale[:, seen] @ np.linalg.solve(block, x[row, seen] - mean[seen])
            )
        shares = np.exp(joint - logsumexp(joint))
        assert log_prob[row] == pytest.approx(logsumexp(joint), abs=1e-9)
        np.testing.assert_allclose(proba[row], shares, atol=1e-9)
        np.testing.assert_allclose(filled[row], shares @ centres, atol=1e-8)


def test_intervals_and_standard_deviations_are_calibrated(fit, drawn):
    whole, x = drawn
    gaps = np.isnan(x)
    lower, upper = map(np.asarray, fit.impute_interval(x, 0.9))
    assert np.mean((whole < lower)[gaps]) == pytest.approx(0.05, abs=0.012)
    assert np.mean((whole > upper)[gaps]) == pytest.approx(0.05, abs=0.012)
    assert np.array_equal(lower[~gaps], x[~gaps])
    sd = np.asarray(fit.impute_sd(x))
    assert np.mean(((whole - np.asarray(fit.impute(x)))[gaps] / sd[gaps]) ** 2) == pytest.approx(
        1, abs=0.15
    )
    assert not sd[~gaps].any()


def test_multiple_imputations_restore_the_joint_distribution(fit, drawn):
    whole, x = drawn
    tables = np.asarray(fit.impute_multiple(KEY, x, 2))
    assert np.array_equal(tables[0] == tables[1], ~np.isnan(x))
    assert stats.ks_2samp(fit.log_prob(tables[0]), fit.log_prob(whole)).pvalue > 0.01


def test_each_cell_left_out_is_as_if_it_had_been_blanked(fit, drawn):
    x = drawn[1]
    left_out = fit._per_row(on_blocks(leave_one_out_marginals), x)[0]
    for column in range(4):
        seen = ~np.isnan(x[:, column])
        blanked = fit._per_row(
            on_blocks(leave_one_out_marginals), np.where(np.arange(4) == column, np.nan, x)
        )[0]
        for ours, direct in zip(left_out, blanked, strict=True):
            np.testing.assert_allclose(ours[seen, :, column], direct[seen, :, column], atol=1e-8)


def test_tail_probabilities_are_uniform_however_many_cells_are_seen(fit, drawn):
    x = drawn[1]
    outliers, n_seen = fit.outliers(x), np.sum(~np.isnan(x), axis=1)
    for count in (2, 3, 4):
        assert (
            stats.kstest(np.asarray(outliers.tail_probability)[n_seen == count], "uniform").pvalue
            > 0.01
        )
    assert np.mean(np.asarray(outliers.scale)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", ["fit", "with_background"])
def test_the_numpyro_export_has_the_same_density(name, request):
    result = request.getfixturevalue(name)
    x = np.asarray(result.sample(KEY, 4000))
    with jax.numpy_rank_promotion("allow"):
        log_prob, draws = jax.jit(lambda d: (d.log_prob(x), d.sample(KEY, (4000,))))(
            result.to_numpyro()
        )
    np.testing.assert_allclose(log_prob, result.log_prob(x), atol=1e-8)
    assert stats.ks_2samp(draws[:, 0], x[:, 0]).pvalue > 0.01


def test_the_background_and_its_spike_integrate_to_one(with_background):
    frame = with_background.frame
    spike = np.linspace(9998, 10_000, 1001)
    points = np.sort(np.concatenate([np.sinh(np.linspace(-15, 15, 2999)), spike]))
    rows = np.full((len(points), 4), np.nan)
    rows[:, 0] = points
    assert frame.code[0] > 0
    assert np.trapezoid(np.exp(with_background.log_prob(rows)), points) == pytest.approx(
        1, abs=5e-4
    )


@pytest.mark.parametrize("df", [1, 3, 1e3, 1e8, 1e12])
def test_the_density_tends_smoothly_to_the_normal(df):
    x = two_blobs()[0]
    model = vbmix.StudentMixture(1, tails="fixed", df=df, background=False)
    result = vbmix.fit(model, KEY, x, n_init=1)
    mean, scale, seen = result.means[0], result.scales[0], ~np.isnan(x).any(axis=1)
    peer = (
        stats.multivariate_t(mean, scale, df)
        if df < 1e6
        else stats.multivariate_normal(mean, scale)
    )
    np.testing.assert_allclose(
        np.asarray(result.log_prob(x))[seen], peer.logpdf(x[seen]), atol=1e-5
    )


@pytest.mark.parametrize(("df", "tolerance"), [(1, 0.015), (4, 1e-5), (1e24, 1e-7)])
def test_the_t_distribution_function(df, tolerance):
    t = np.sinh(np.linspace(-6, 6, 101))
    np.testing.assert_allclose(
        t_cdf(t, np.full(101, df, float)), stats.t(df).cdf(t), atol=tolerance
    )


@pytest.mark.parametrize("name", ["fit", "with_background"])
def test_the_export_gives_a_row_with_gaps_its_marginal_and_can_drop_the_background(name, request):
    result = request.getfixturevalue(name)
    rows = np.asarray(result.means)[0] + np.array([[[0.5, np.nan, 1, np.nan]], [[0, 1, 2, 3]]])
    parts = zip(
        *map(np.asarray, (result.weights, result.means, result.scales, result.df)), strict=True
    )
    marginal = sum(
        w * stats.multivariate_t(m[::2], s[::2, ::2], df).pdf(rows[0, 0, ::2])
        for w, m, s, df in parts
    )
    with jax.numpy_rank_promotion("allow"):
        alone = result.to_numpyro(background=False)
        assert alone.log_prob(rows[0, 0]) == pytest.approx(np.log(marginal))
        np.testing.assert_allclose(alone.mean, result.weights @ result.means)
        found = result.to_numpyro().log_prob(rows)
    np.testing.assert_allclose(found, np.asarray(result.log_prob(rows[:, 0]))[:, None])
