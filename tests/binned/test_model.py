"""Whole fits. Nearly all have two components, three columns and 100 bins, and share a compile."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import vbmix
from vbmix.binned.counts import BinCounts
from vbmix.binned.model import BinMarginalMixture
from vbmix.binned.result import AmbiguousFitWarning

KEY = jax.random.key(0)
TWO = BinMarginalMixture(2)


def simulate(n_rows, centres, shares, seed=0):
    labels = np.repeat(np.arange(len(shares)), np.round(np.multiply(shares, n_rows)).astype(int))
    noise = np.random.default_rng(seed).standard_normal((len(labels), 3))
    return noise + np.array(centres, float)[labels], labels


def log_joint(x, weights, means, variances):
    cells = stats.norm.logpdf(x[:, None], np.asarray(means), np.sqrt(np.asarray(variances)))
    return np.log(np.asarray(weights)) + np.nansum(cells, axis=2)


def fit_quietly(x):
    with warnings.catch_warnings(action="ignore", category=AmbiguousFitWarning):
        return vbmix.fit(TWO, KEY, x)


X, LABELS = simulate(5000, [[0, 0, 0], [5, -5, 5]], [0.8, 0.2])
GAPPY = np.where(np.random.default_rng(1).random(X.shape) < 0.2, np.nan, X)


@pytest.mark.parametrize(
    ("offset", "share"), [([4, -4, 4], 1e-4), ([3, -3, 3], 1e-2), ([3, -3, 3], 1e-3)]
)
def test_a_tiny_class_is_found_about_as_well_as_by_the_true_parameters(offset, share):
    x, labels = simulate(10**6, [[0, 0, 0], offset], [1 - share, share])
    oracle = x @ offset - np.dot(offset, offset) / 2 > np.log((1 - share) / share)
    fit = vbmix.fit(TWO, KEY, x)
    assert fit.converged and not fit.ambiguous
    assert adjusted_rand_score(labels, fit.predict(x)) > adjusted_rand_score(labels, oracle) - 0.02


def test_a_class_that_shows_in_one_column_shares_the_others():
    x, labels = simulate(10**6, [[0, 0, 0], [6, 0, 0]], [1 - 1e-4, 1e-4])
    fit = vbmix.fit(TWO, KEY, x)
    np.testing.assert_array_equal(np.asarray(fit.means)[0, 1:], np.asarray(fit.means)[1, 1:])
    assert adjusted_rand_score(labels, fit.predict(x)) > 0.9


def test_the_objective_is_the_composite_likelihood_and_survives_a_change_of_grid():
    fit = vbmix.fit(TWO, KEY, GAPPY)

    def composite(counts):
        sds = np.sqrt(np.asarray(fit.variances))
        below = stats.norm.cdf(counts.cuts, np.asarray(fit.means)[..., None], sds[..., None])
        mass = np.einsum("k,kdb->db", fit.weights, np.diff(below, prepend=0, append=1))
        return special.xlogy(counts.counts, mass / np.diff(counts.cuts)[:, :1]).sum()

    np.testing.assert_allclose(fit.objective, composite(BinCounts.from_rows(GAPPY)), rtol=1e-10)
    other = BinCounts.from_rows(GAPPY, bounds=(-7, 6))
    np.testing.assert_allclose(
        TWO.step(fit.state, other)[1].objective, composite(other), rtol=1e-10
    )


def test_steps_take_counts_or_prepared_rows():
    objectives = [
        TWO.step(TWO.init(KEY, data), data)[1].objective
        for data in (BinCounts.from_rows(GAPPY), vbmix.prepare(GAPPY))
    ]
    np.testing.assert_allclose(objectives, vbmix.fit(TWO, KEY, GAPPY).objective, atol=1e-3, rtol=0)


def test_predictions_are_those_of_the_reported_gaussians_and_stream():
    fit = vbmix.fit(TWO, KEY, GAPPY)
    np.testing.assert_allclose(fit.means, [[0, 0, 0], [5, -5, 5]], atol=0.15)
    joint = log_joint(GAPPY, fit.weights, fit.means, fit.variances)
    streamed = fit.predict_chunks(iter(np.split(GAPPY, 2)), "log_prob")
    np.testing.assert_allclose(
        np.concatenate(list(streamed)), special.logsumexp(joint, axis=1), atol=1e-10
    )
    guess = special.softmax(joint, axis=1) @ np.asarray(fit.means)
    np.testing.assert_allclose(fit.impute(GAPPY), np.where(np.isnan(GAPPY), guess, GAPPY))


def test_float32_resolves_a_tiny_class_among_ten_billion_distant_rows():
    weights, means = np.array([1 - 1e-5, 1e-5]), 1e4 + np.array([[0, 0, 0], [4, -4, 4]])
    below = stats.norm.cdf(np.linspace(1e4 - 9, 1e4 + 9, 99), means[..., None])
    mass = np.einsum("k,kdb->db", weights, np.diff(below, prepend=0, append=1))
    counts = BinCounts(np.round(1e10 * mass).astype(np.int64), 1e4 - 9, 1e4 + 9)
    with jax.enable_x64(False):
        fit = vbmix.fit(TWO, KEY, counts)
        assert fit.means.dtype == np.float32
        np.testing.assert_allclose(fit.weights, weights, rtol=0.01)
        np.testing.assert_allclose(fit.means, means, atol=0.01, rtol=0)


def test_the_criterion_finds_three_classes_only_when_there_are_three():
    centres = [[0, 0, 0], [5, -5, 5], [-5, 5, -5]]
    for shares, best in (([0.99, 0.01, 0], 2), ([0.989, 0.01, 0.001], 3)):
        x, labels = simulate(10**5, centres, shares)
        with warnings.catch_warnings(action="ignore", category=AmbiguousFitWarning):
            fits = {k: vbmix.fit(BinMarginalMixture(k), KEY, x) for k in (2, 3)}
        assert max(fits, key=lambda k: fits[k].criterion) == best
        assert adjusted_rand_score(labels, fits[best].predict(x)) > 0.99


def test_later_starts_are_random_and_reach_the_same_optimum():
    scanned = vbmix.fit(TWO, KEY, X)
    data = TWO.prepare(X, None, None)
    state = TWO.starter(KEY, data)(np.int32(1))
    np.testing.assert_allclose(state.mean, scanned.state.mean, atol=0.01)
    # With equal shares every pairing of the columns is an optimum, so only the start picks one.
    even = TWO.prepare(simulate(5000, [[-3, -3, -3], [3, 3, 3]], [0.5, 0.5])[0], None, None)
    for number, varies in ((0, False), (1, True)):
        starts = [TWO.starter(key, even)(np.int32(number)) for key in jax.random.split(KEY, 8)]
        assert (len({tuple(np.sign(start.mean[0]).tolist()) for start in starts}) > 1) == varies


@pytest.mark.parametrize("signs", [[1, 1, 1], [1, -1, 1], [1, 1, -1], [1, -1, -1]])
def test_equal_weights_warn_and_the_rows_settle_them(signs):
    x, labels = simulate(5000, [[-3, -3, -3], [3, 3, 3]], [0.5, 0.5])
    # All four tables have the very same histograms, so at most one can be paired rightly.
    x = np.where(np.array(signs) > 0, x, x[::-1])
    with pytest.warns(AmbiguousFitWarning, match="refine"):
        fit = vbmix.fit(TWO, KEY, x)
    refined = fit.refine(x, max_iter=3)
    assert fit.ambiguous and not refined.ambiguous
    assert adjusted_rand_score(labels, refined.predict(x)) == 1


def test_refining_reaches_the_maximum_likelihood_of_the_rows():
    x, _ = simulate(5000, [[0, 0, 0], [2, -2, 2]], [0.8, 0.2])
    refined = vbmix.fit(TWO, KEY, x).refine(np.split(x, 2), max_iter=100, tol=1e-12)
    peer = GaussianMixture(2, covariance_type="diag", tol=1e-12, reg_covar=0, random_state=0).fit(x)
    assert refined.converged
    np.testing.assert_allclose(refined.objective, len(x) * peer.score(x), rtol=1e-10)
    np.testing.assert_allclose(refined.means, peer.means_[np.argsort(-peer.weights_)], atol=1e-4)


def test_refining_weighs_rows_and_marginalises_gaps():
    repeats = np.arange(len(X)) % 3
    refined = vbmix.fit(TWO, KEY, GAPPY).refine(GAPPY, weights=repeats, max_iter=40, tol=0)
    joint = log_joint(GAPPY, refined.weights, refined.means, refined.variances)
    np.testing.assert_allclose(refined.objective, repeats @ special.logsumexp(joint, axis=1))
    held = repeats[:, None] * special.softmax(joint, axis=1)
    means = held.T @ np.nan_to_num(GAPPY) / (held.T @ ~np.isnan(GAPPY))
    np.testing.assert_allclose(refined.means, means, atol=1e-8)


@pytest.mark.parametrize(
    "x",
    [
        np.vstack([X[:-1], [1e300, -1e30, 9999]]),
        np.column_stack([X[:, :2], np.full(len(X), 7.0)]),
        X[:, [0, 0, 1]],
        X.round().astype(int),
    ],
    ids=["wild cells", "constant column", "duplicated column", "integers"],
)
def test_awkward_tables_keep_their_clusters(x):
    fit = vbmix.fit(TWO, KEY, x)
    assert fit.converged
    assert adjusted_rand_score(LABELS, fit.predict(x)) > 0.99


def test_ratings_do_not_collapse_onto_one_value():
    fit = fit_quietly(np.random.default_rng(0).choice(5, (500, 3), p=[0.6, 0.1, 0.1, 0.1, 0.1]))
    assert np.isfinite(fit.objective)
    assert fit.variances.min() >= 1 / 12 - 1e-12


def test_column_names_reach_the_fit_through_the_counts():
    frame = pd.DataFrame(X, columns=list("abc"))
    fit = vbmix.fit(TWO, KEY, BinCounts.from_rows(frame))
    labels = np.concatenate(list(fit.predict_chunks([frame[list("bca")]])))
    assert fit.columns == ("a", "b", "c")
    assert adjusted_rand_score(LABELS, labels) > 0.99


@pytest.mark.parametrize(("bounds", "message"), [((2, 3), "outside"), ((-1e4, 1e4), "two bins")])
def test_a_grid_that_misses_the_rows_warns(bounds, message):
    x = np.vstack([X, np.arange(30.0).reshape(10, 3) * 300])
    with pytest.warns(UserWarning, match=f"column 0 .*{message}"):
        TWO.init(KEY, BinCounts.from_rows(x, bounds=bounds))


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(ValueError, match=r"6 bins is too coarse.*at least 7"):
        vbmix.fit(TWO, KEY, BinCounts.from_rows(X, 6))
    with pytest.raises(ValueError, match=r"only 1 .* 2 components"):
        vbmix.fit(TWO, KEY, X[:1])
    with pytest.raises(ValueError, match="no labels"):
        vbmix.fit(TWO, KEY, X, labels=LABELS)
    with pytest.raises(ValueError, match=r"weights to BinCounts\.from_rows"):
        vbmix.fit(TWO, KEY, BinCounts.from_rows(X), weights=np.ones(len(X)))
    with pytest.raises(ValueError, match="column 2"):
        vbmix.fit(TWO, KEY, BinCounts.from_rows(X * [1, 1, np.nan], bounds=(-9, 9)))
    with pytest.raises(ValueError, match="only once"):
        vbmix.fit(TWO, KEY, X).refine(iter([X]))
