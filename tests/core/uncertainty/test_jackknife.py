"""Standard errors against closed forms and refits, and the summary that shows them."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import vbmix
from tests.tables import KEY, MIXED_LEVELS, blank, mixed_frame, two_blobs
from vbmix import Status, StudentMixture

RNG = np.random.default_rng(0)
LABELS = np.repeat([0, 1], 30)
SMALL = blank(RNG.standard_t(5, size=(60, 3)) + 3 * LABELS[:, None], 0.1)
SMALL[:, 1] += SMALL[:, 0]
X = two_blobs(sizes=(280, 120))[0]
NAMES = ("weights", "means", "scales", "df")


def test_one_normal_has_the_textbook_errors_and_students_interval():
    x = RNG.gamma(2, size=(50, 2)) * [1, 1e3]
    prior = vbmix.Prior(mean_precision=1e-9, scale=1e-9, dof=1 + 1e-9)
    model = StudentMixture(1, tails="gaussian", covariance="diag", background=False, prior=prior)
    fit = vbmix.fit(model, KEY, x, n_init=1)
    errors, (lower, upper) = fit.standard_errors(x), fit.confidence_intervals(x, 0.9)
    np.testing.assert_allclose(errors.means[0], stats.sem(x, ddof=0), rtol=1e-6)
    squares = (x - x.mean(axis=0)) ** 2
    np.testing.assert_allclose(
        np.diag(errors.scales[0]), 50 / 51 * stats.sem(squares, ddof=0), 1e-5
    )
    ends = stats.ttest_1samp(x, 0).confidence_interval(0.9)
    np.testing.assert_allclose([lower.means[0], upper.means[0]], ends, rtol=1e-5)
    assert errors.weights[0] == errors.df[0] == errors.scales[0, 0, 1] == 0


@pytest.mark.parametrize(
    ("settings", "labelled"),
    [
        ({}, False),
        ({"covariance": "tied", "tails": "independent"}, True),
        ({"covariance": "diag", "tails": "point"}, False),
        ({"covariance": "spherical", "tails": "fixed", "df": 4}, True),
        ({"covariance": "factor", "n_factors": 1, "tails": "gaussian"}, False),
    ],
    ids=["full", "tied", "diag", "spherical", "factor"],
)
def test_errors_are_those_of_refits_with_each_rows_weight_nudged(settings, labelled):
    model, weights = StudentMixture(2, background=False, **settings), RNG.integers(1, 4, 60) * 1.0
    given = {"labels": np.where(np.arange(60) % 4, -1, LABELS) if labelled else None}
    loop = {"tol": 1e-14, "max_iter": 5000, "accelerate": "anderson", **given}
    fit = vbmix.fit(model, KEY, SMALL, weights=weights, n_init=1, **loop)
    errors = fit.standard_errors(SMALL, weights=weights, **given)
    nudged = weights + 0.02 * np.vstack([np.eye(60), -np.eye(60)])
    refits = [vbmix.fit(model, KEY, SMALL, weights=own, start=fit.state, **loop) for own in nudged]
    for name in NAMES:
        above, below = np.split(np.nan_to_num([getattr(own, name) for own in refits]), 2)
        influence = (above - below) / 0.04
        influence -= np.average(influence, 0, weights)
        expected = np.sqrt(np.tensordot(weights, influence**2, 1))
        np.testing.assert_allclose(getattr(errors, name), expected, 0.01, 1e-6, err_msg=name)


@pytest.fixture(scope="module")
def fit():
    return vbmix.fit(StudentMixture(2), KEY, X)


@pytest.mark.xdist_group("student")
def test_a_fit_that_has_no_errors_says_why(fit):
    stopped = fit.replace(status=np.int32(Status.MAX_ITER))
    with pytest.raises(ValueError, match=r"converged.*Raise max_iter"):
        stopped.standard_errors(X)
    for other in ({"x": X + 0.1}, {"x": X, "weights": np.full(400, 2)}):
        with pytest.raises(ValueError, match=r"that vbmix\.fit was given"):
            fit.standard_errors(**other)
    for model in (
        vbmix.LaplaceMixture(2),
        vbmix.BinMarginalMixture(2),
        StudentMixture(2, cells=True),
    ):
        with pytest.raises(TypeError, match=r"has no gradient.*bootstrap"):
            fit.replace(model=model).summary(X)

    batch = jax.tree.map(lambda *leaves: np.stack(leaves), stopped, fit)
    with pytest.warns(RuntimeWarning, match=r"1 of 2 fits \(0\) did not converge"):
        eager = batch.standard_errors(X)
    for found in (
        eager,
        jax.jit(lambda batch, x: batch.standard_errors(x))(batch, np.stack([X, X])),
    ):
        assert np.isnan(found.means[0]).all()
        np.testing.assert_allclose(found.means[1], fit.standard_errors(X).means)


@pytest.mark.xdist_group("student")
def test_errors_follow_the_units_and_an_emptied_component_has_none(fit):
    scaled = vbmix.fit(fit.model, KEY, x := X * [1e-6, 1] + [0, 1e6])
    expected = np.asarray(fit.standard_errors(X).means) * [1e-6, 1]
    np.testing.assert_allclose(scaled.standard_errors(x).means, expected, rtol=1e-4)
    huge = vbmix.fit(fit.model, KEY, x := 1e100 * X)  # the squares of its scales overflow
    np.testing.assert_allclose(
        huge.standard_errors(x).scales / 1e200, fit.standard_errors(X).scales, 1e-4
    )
    one = fit.state.replace(active=np.array([True, False, False]))
    one = vbmix.fit(fit.model, KEY, X, start=one)
    errors = np.asarray(one.standard_errors(X).means)
    assert np.isfinite(errors[0]).all() and np.isnan(errors[1]).all()
    assert {row.component for row in one.summary(X).rows} == {0}


@pytest.mark.xdist_group("student")
def test_the_interval_of_a_small_clusters_df_holds_although_the_prior_pulls_it():
    rng, keys = np.random.default_rng(1), jax.random.split(KEY, 100)
    tables = rng.normal(size=(100, 60, 3)) / np.sqrt(rng.chisquare(5, (100, 60, 1)) / 5)
    fits = vbmix.fit_many(StudentMixture(1, background=False), keys, tables, n_init=1)
    lower, upper = fits.confidence_intervals(tables)
    assert np.mean(fits.df) > 7 and 0.88 <= np.mean((lower.df < 5) & (upper.df > 5)) < 1


@pytest.mark.xdist_group("mixed")
def test_a_summary_names_its_columns_and_levels_and_gives_a_frame():
    frame = mixed_frame()[0]
    fit = vbmix.fit(StudentMixture(2), KEY, frame, schema=vbmix.Schema.infer(frame))
    summary, errors = fit.summary(frame[frame.columns[::-1]], 0.9), fit.standard_errors(frame)
    table = summary.to_frame()
    assert isinstance(table, pd.DataFrame) and isinstance(summary.to_frame("polars"), pl.DataFrame)
    assert len(table) == 2 * (1 + 2 + 3 + 1 + sum(MIXED_LEVELS))
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    weight = table.query("parameter == 'mean' and column == 'weight'")
    np.testing.assert_allclose(weight.estimate, fit.means[:, 1])
    np.testing.assert_allclose(weight.standard_error, errors.means[:, 1])
    red = table.query("column == 'colour' and other == 'red'")
    rows = 0.9 * 400 * np.asarray(fit.weights)
    binomial = np.sqrt(red.estimate * (1 - red.estimate) / rows)
    np.testing.assert_allclose(red.standard_error, binomial, rtol=0.15)
    lines = str(summary).splitlines()
    assert lines[0].split()[-2:] == ["5%", "95%"] and len(lines) == 1 + len(table)
    assert "scale height, weight" in lines[5] and "probability size = XL" in lines[-1]
