"""The four jobs on cells that are intervals, against the lognormal that made them."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import vbmix
from vbmix.core.columns.intervals import exact
from vbmix.core.columns.schema import Schema
from vbmix.estimators import MixtureClassifier, MixtureClusterer, MixtureImputer
from vbmix.jobs.censoring.fit import fit_intervals
from vbmix.jobs.censoring.scale import LogScale
from vbmix.jobs.impute.validation import check_fills
from vbmix.jobs.request import Request

N, LIMIT, TOP = 400, 0.8, 3.0
CORRELATION = np.array([[1, 0.7, 0.5], [0.7, 1, 0.5], [0.5, 0.5, 1]])
KEY = jax.random.key(0)


def assay(seed, shift=0.0):
    """The truth; and cells with a detection limit, a top code and gaps, one to a column."""
    rng = np.random.default_rng(seed)
    x = np.exp(rng.multivariate_normal(np.zeros(3), CORRELATION, N) + shift)
    seen = np.where((rng.random(x.shape) < 0.1) & (np.arange(3) == 2), np.nan, x)
    return x, vbmix.Intervals.from_limits(seen, below={0: LIMIT}, above={1: TOP})


@pytest.fixture(scope="module")
def imputer():
    return vbmix.fit_imputer(KEY, assay(0)[1])


def inside(cells, table):
    return not np.any((table < cells.lower) | (table > cells.upper) | ~(table > 0))


def test_fills_of_new_rows_are_near_the_true_truncated_means(imputer):
    x, cells = assay(1)
    filled = imputer.impute(cells)
    assert inside(cells, filled)
    rows = cells.censored[:, 0] & ~np.isnan(exact(cells)[:, 1:]).any(axis=1)
    slopes = np.linalg.solve(CORRELATION[1:, 1:], CORRELATION[0, 1:])
    centre, sd = np.log(x[rows, 1:]) @ slopes, np.sqrt(1 - slopes @ CORRELATION[0, 1:])
    best = stats.truncnorm.mean(-np.inf, (np.log(LIMIT) - centre) / sd, centre, sd)
    assert np.sqrt(np.mean((np.log(filled[rows, 0]) - best) ** 2)) < 0.1
    assert np.sqrt(np.mean((np.log(LIMIT / 2) - best) ** 2)) > 0.2


def test_intervals_and_sds_hold_on_new_rows(imputer):
    covered, scores = [], []
    for seed in 1, 2, 3:
        x, cells = assay(seed)
        lower, upper = imputer.impute_interval(cells, 0.8)
        assert inside(cells, lower) and inside(cells, upper)
        covered += list(((lower <= x) & (x <= upper))[cells.censored])
        under, sd = cells.censored[:, 0], imputer.impute_sd(cells)
        scores += list((x - imputer.impute(cells))[under, 0] / sd[under, 0])
        np.testing.assert_array_equal(sd > 0, np.isnan(exact(cells)))
    assert 0.77 < np.mean(covered) < 0.88
    assert 0.85 < np.std(scores) < 1.15


def test_draws_keep_the_means_spreads_and_correlations(imputer):
    x, cells = assay(0)
    draws = imputer.impute_multiple(KEY, cells, 10)
    assert inside(cells, draws)
    assert np.mean(draws[:, cells.censored[:, 0], 0] == LIMIT) == 0
    logs = np.log(draws).reshape(-1, 3)
    np.testing.assert_allclose(logs.mean(axis=0), np.log(x).mean(axis=0), atol=0.05)
    np.testing.assert_allclose(np.cov(logs.T), np.cov(np.log(x).T), atol=0.13)


def test_a_gap_is_told_by_the_interval_beside_it(imputer):
    rows = np.full((N, 3), np.nan)
    rows[1:3, 0] = LIMIT / 4, LIMIT
    upper = np.where(np.arange(N)[:, None] == 3, [LIMIT, np.nan, np.nan], rows)
    blank, low, at_limit, under = imputer.impute(vbmix.Intervals(rows, upper))[:4, 1]
    assert low < under < at_limit < blank


def test_a_shift_moves_gaps_and_leaves_intervals(imputer):
    cells = assay(0)[1]
    plain, moved = (imputer.impute_multiple(KEY, cells, 2, shift=[s] * 3) for s in (0, 0.01))
    expected = 0.01 * (np.isnan(cells.lower) & np.isnan(cells.upper))
    np.testing.assert_allclose(moved - plain, [expected] * 2, atol=1e-9)


def test_a_saved_imputer_gives_the_same_under_jit(imputer, tmp_path):
    vbmix.save(tmp_path / "fit.npz", imputer)
    cells, loaded = assay(1)[1][:20], vbmix.load(tmp_path / "fit.npz")
    traced = jax.jit(lambda fit, cells: fit.impute(cells))(loaded, cells)
    np.testing.assert_allclose(traced, imputer.impute(cells), rtol=1e-2)


def test_an_imputer_that_saw_no_interval_still_keeps_to_one(imputer):
    cells, plain = assay(1)[1], imputer.replace(intervals=None)
    assert inside(cells, plain.impute(cells))
    assert inside(cells, plain.impute_multiple(KEY, cells, 2))


def test_a_bound_that_excludes_the_observed_cells_censors_the_gaps():
    x = assay(0)[0]
    hidden = (x < LIMIT) & (np.arange(3) == 0)
    gaps = np.where(hidden, np.nan, x)
    imputer = MixtureImputer(max_value={0: LIMIT}, random_state=0).fit(gaps)
    draws = pickle.loads(pickle.dumps(imputer)).impute_multiple(gaps, 5)[:, hidden]
    assert draws.min() > 0 and draws.max() < LIMIT
    assert stats.ks_2samp(draws.ravel(), x[hidden]).statistic < 0.12


def test_a_bound_among_the_observed_cells_truncates_the_draws():
    x = assay(0)[0]
    gaps = np.where((np.arange(N)[:, None] % 3 == 0) & (np.arange(3) == 0), np.nan, x)
    imputer = MixtureImputer(random_state=0).fit(gaps)
    free = imputer.impute_multiple(gaps, 5)[:, np.isnan(gaps)]
    held = imputer.set_params(min_value=0.6).impute_multiple(gaps, 5)[:, np.isnan(gaps)]
    assert np.mean(free < 0.6) > 0.2 and held.min() > 0.6
    np.testing.assert_array_equal(held[free >= 0.6], free[free >= 0.6])


def test_a_frame_of_text_with_whole_numbers_and_a_category_comes_back_positive():
    x = np.ceil(assay(0)[0] * [5, 100, 100])
    frame = pd.DataFrame(
        {
            "zinc": [f"{v:.0f}" if v > 2 else "<2" for v in x[:, 0]],
            "trace": [f"{v / 7:.2f}" if v > 700 else "<100" for v in x[:, 1]],
            "site": np.where(x[:, 2] > 100, "mine", "field"),
        }
    )
    imputer = MixtureImputer(add_indicator=True, random_state=0).set_output(transform="pandas")
    with pytest.warns(UserWarning, match=r"Nearly all .* column 'trace' \(9\d%\)\."):
        filled = imputer.fit_transform(frame)
    under = x[:, 0] <= 2
    np.testing.assert_array_equal(filled.missingindicator_zinc, under)
    marked = frame.replace("<2", "ND").set_axis(frame.index + 7)
    cells = vbmix.Intervals.from_limits(marked, below={"zinc": 2})
    drawn = imputer.impute_multiple(frame, 2)
    for as_frame in False, True:
        table = imputer.impute_multiple(cells, 2, as_frame=as_frame)[1]
        pd.testing.assert_frame_equal(table, drawn[1].set_axis(marked.index))
    for table in filled, *drawn:
        assert table.zinc[under].between(0, 2, inclusive="neither").all()
        np.testing.assert_array_equal(table.zinc[~under], x[~under, 0])
        assert (table.site == frame.site).all() and (table.trace > 0).all()


def test_factor_covariances_as_of_a_wide_table_fill_nearer_than_half_the_limit():
    x, cells = assay(0)
    model = fit_intervals(Request(KEY, cells, Schema.infer(cells), covariance="factor"))
    under = cells.censored[:, 0]
    errors = np.log(model.means(cells) / x)[under, 0]
    assert np.mean(errors**2) < 0.85 * np.mean(np.log(LIMIT / 2 / x[under, 0]) ** 2)


def test_a_check_hides_censored_cells_too_and_faults_no_fill_within_them():
    x, cells = assay(0)
    request = Request(KEY, cells, Schema.infer(cells))
    found = check_fills(request, lambda _: x)
    assert [(c.hidden, c.error) for c in found[:2]] == [(N / 10, 0)] * 2
    found = check_fills(request, lambda _: np.full_like(x, 100), share=0.9999)
    assert found[0].error == pytest.approx(100 - np.maximum(x[:, 0], LIMIT).mean(), abs=0.02)


def test_each_column_gets_the_scale_that_made_it():
    noise = np.random.default_rng(0).normal(size=(N, 4))
    x = np.column_stack([np.exp(noise[:, 0]), 3.3 + noise[:, 1], noise[:, 2], np.exp(noise[:, 3])])
    cells = vbmix.Intervals.from_limits(x, below=[1, 2, 0, None], above=[None] * 3 + [2])
    scale = LogScale.of(cells, Schema.infer(cells), np.ones(N))
    assert scale.logged.tolist() == [True, False, False, True]


def two_groups(seed):
    labels = np.arange(N) % 2
    return labels, assay(seed, np.outer(labels - 0.5, [4, -4, 0]))[1]


def test_clusters_are_not_made_of_limits():
    with warnings.catch_warnings(action="error"):
        assert MixtureClusterer(random_state=0).fit(assay(0)[1]).n_clusters_ == 1
    labels, cells = two_groups(0)
    clusterer = MixtureClusterer(random_state=0).fit(cells)
    assert adjusted_rand_score(labels, clusterer.labels_) > 0.9
    new = two_groups(1)[1]
    assert adjusted_rand_score(labels, clusterer.predict(new)) > 0.9
    filled = np.asarray(clusterer.result_.impute(new))
    assert inside(new[new.censored], filled[new.censored])


def test_a_class_is_told_by_an_interval_alone(tmp_path):
    labels, cells = two_groups(0)
    classifier = MixtureClassifier(random_state=0).fit(cells, labels)
    new = two_groups(1)[1]
    assert classifier.score(new, labels) > 0.97
    only_intervals = jax.tree.map(lambda end: np.where(new.censored, end, np.nan), new)
    both = new.censored[:, :2].all(axis=1)
    assert np.mean(classifier.predict_proba(only_intervals)[both, 0]) > 0.9
    vbmix.save(tmp_path / "fit.npz", classifier.result_)
    loaded = vbmix.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(loaded.predict_proba(new), classifier.predict_proba(new))


def test_the_detector_keeps_its_level_and_does_not_take_an_interval_for_a_gap():
    detector = vbmix.fit_detector(KEY, assay(0)[1])
    p = np.concatenate([detector.p_value(assay(seed)[1]) for seed in (1, 2, 3)])
    assert 0.07 < np.mean(p < 0.1) < 0.13
    lower = np.array([[1.0, 50, 1], [1, np.nan, 1]])
    censored, missing = detector.p_value(vbmix.Intervals(lower, lower * [[1, np.nan, 1]]))
    assert censored < 0.01 < 0.2 < missing
