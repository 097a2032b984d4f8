"""The cluster job. Tables are 2-d, of 400 rows or else 6000, so that they share programs."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.datasets import make_moons
from sklearn.model_selection import GridSearchCV, KFold

import vbmix
from tests.tables import KEY, agreement, blank, two_blobs, wrong_cells
from vbmix.estimators import MixtureClusterer
from vbmix.jobs.cluster.fit import cluster
from vbmix.jobs.request import Request

pytestmark = pytest.mark.xdist_group("clusterer")


def fitted(x, n_clusters="auto"):
    return MixtureClusterer(n_clusters, random_state=0).fit(x)


def noise(n_rows):
    return np.random.default_rng(1).normal(size=(n_rows, 2))


@pytest.mark.parametrize("n_rows", [400, 6000])
def test_curved_clusters_come_out_whole_however_long_the_table(n_rows):
    x, labels = make_moons(n_rows, noise=0.08, random_state=1)
    clusterer = fitted(x)
    assert clusterer.n_clusters_ == 2 and int(clusterer.fit_.components.n_clusters) > 4
    assert agreement(clusterer.labels_, labels) > 0.98 and clusterer.separation_.min() > 0.7
    assert clusterer.predict_proba(x).shape == (n_rows, 2)
    assert np.sum(clusterer.fit_.state.counts) == pytest.approx(n_rows, rel=1e-3)


@pytest.mark.parametrize(("n_rows", "gaps"), [(400, 0), (400, 0.2), (6000, 0)])
def test_a_skewed_cloud_is_one_cluster(n_rows, gaps):
    clusterer = fitted(blank(np.exp(noise(n_rows)), gaps))
    assert int(clusterer.fit_.components.n_clusters) > 1
    assert clusterer.n_clusters_ == 1 and clusterer.plausible_counts_[0] == 1


CLOUDS = {
    "normal": lambda rng: rng.normal(size=(400, 2)) @ [[1, 0.8], [0, 0.6]],
    "Student": lambda rng: stats.multivariate_t([0, 0], df=3).rvs(400, rng),
    "lognormal": lambda rng: rng.lognormal(0, [0.4, 1], (400, 2)),
}
FLAT = {
    "uniform": lambda rng: rng.random((400, 2)),
    "bent": lambda rng: noise(400) + np.outer(noise(400)[:, 0] ** 2, [0, rng.uniform(0.5, 1)]),
    "gamma": lambda rng: rng.gamma([1, 3], size=(400, 2)),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", [*CLOUDS, *FLAT])
def test_a_table_without_clusters_says_so(name, seed):
    clusterer = fitted((CLOUDS | FLAT)[name](np.random.default_rng(seed)))
    assert 1 in clusterer.plausible_counts_ and clusterer.separation_.max() < 0.7
    assert clusterer.n_clusters_ == 1


@pytest.mark.parametrize("dtype", [float, bool])
def test_yes_or_no_items_form_latent_classes_unaided(dtype):
    labels, chances = np.arange(2027) % 3, np.where(np.arange(6) < [[6], [3], [0]], 0.85, 0.15)
    items = np.random.default_rng(0).random((2027, 6)) < chances[labels]
    best = np.argmax(items @ np.log(chances).T + ~items @ np.log(1 - chances).T, axis=1)
    clusterer = fitted(pd.DataFrame(items.astype(dtype)))
    assert agreement(clusterer.labels_, labels) > agreement(best, labels) - 0.02
    assert clusterer.plausible_counts_ == (3,) and clusterer.separation_.min() > 0.2


def test_items_that_all_but_repeat_each_other_are_classes():
    labels = np.arange(400) % 2
    items = labels[:, None] ^ (np.random.default_rng(0).random((400, 6)) < 0.005)
    assert agreement(fitted(items).labels_, labels) == 1


@pytest.mark.parametrize("apart", [0, 4])
@pytest.mark.parametrize("chances", [[0.5, 0.5], [0.3, 0.4, 0.3], [0.5, 0.45, 0, 0.05]])
def test_an_unrelated_column_of_few_values_makes_no_cluster(apart, chances):
    values = [0, 1, 2, 9999][: len(chances)]
    labels, flag = np.arange(400) % 2, np.random.default_rng(2).choice(values, 400, p=chances)
    clusterer = fitted(np.column_stack([noise(400) + apart * np.outer(labels, [1, 0]), flag]))
    assert agreement(clusterer.labels_, flag) < 0.02
    assert (1 in clusterer.plausible_counts_) or apart
    assert agreement(clusterer.labels_, labels) > 0.85 or not apart


@pytest.mark.parametrize("seed", range(2))
def test_two_unrelated_flags_do_not_hide_the_clusters(seed):
    labels, flags = np.arange(400) % 2, np.random.default_rng(seed).random((400, 2)) < 0.5
    clusterer = fitted(np.hstack([noise(400) + np.outer(labels, [4, 0]), flags]))
    assert agreement(clusterer.labels_, labels) > 0.85


def test_copies_of_rows_make_no_clusters_and_count_as_weights():
    labels, copies = np.arange(60) % 3, np.random.default_rng(0).integers(1, 13, 60)
    x = noise(60) + 8 * np.eye(3, 2)[labels]
    joined = fitted(np.repeat(x, copies, axis=0))
    assert joined.n_clusters_ == 3 and agreement(joined.predict(x), labels) == 1
    weighted = MixtureClusterer(random_state=0).fit(x, sample_weight=copies)
    np.testing.assert_allclose(weighted.predict_proba(x), joined.predict_proba(x), atol=1e-6)


@pytest.mark.parametrize("code", [9999, -99])
def test_a_code_in_every_twentieth_row_changes_nothing(code):
    x, labels, _ = wrong_cells(share=0)
    x[np.arange(0, 400, 20), np.arange(20) % 2] = code
    x[1, 0] = 10 * code
    clusterer = fitted(x)
    assert clusterer.n_clusters_ == 2 and agreement(clusterer.labels_, labels) > 0.97


def test_a_cluster_of_one_row_in_two_hundred_is_kept():
    labels = np.repeat([0, 1, 2], [2985, 2985, 30])
    x = noise(6000) + np.array([[0, 0], [6, 0], [3, 10]])[labels]
    clusterer = fitted(x)
    assert clusterer.n_clusters_ == 3 and (clusterer.labels_ == 2).tolist() == list(labels == 2)


def test_many_clusters():
    labels = np.arange(6000) % 20
    clusterer = fitted(noise(6000) + 8 * np.column_stack(np.divmod(labels, 4)))
    assert clusterer.n_clusters_ == 20 and agreement(clusterer.labels_, labels) > 0.99


def test_a_short_wide_table_has_a_second_cluster_only_if_it_is_there():
    labels = np.repeat([0, 1], [30, 10])
    x = np.random.default_rng(0).normal(size=(40, 12))
    assert fitted(x).n_clusters_ == 1
    assert agreement(fitted(x + 1.8 * labels[:, None]).labels_, labels) == 1


def test_the_count_changes_with_no_new_fit():
    labels = np.repeat([0, 1, 2], [150, 130, 120])
    x = noise(400) + np.array([[0, 0], [3.7, 0], [2, 12]])[labels]
    clusterer = fitted(x)
    assert clusterer.n_clusters_ == 3 and 2 in clusterer.plausible_counts_
    assert clusterer.separation_[:2].max() < 0.85 < clusterer.separation_[2]
    state = clusterer.fit_.state
    clusterer.regroup(2, x)
    assert clusterer.labels_.tolist() == clusterer.predict(x).tolist() == list(labels // 2)
    assert clusterer.profile_.sizes == (280, 120) and clusterer.profile_.columns[0].column == 1
    np.testing.assert_array_equal(clusterer.fit_.state.posterior.mean, state.posterior.mean)


def test_agreement_peaks_at_the_stable_levels_and_is_saved(tmp_path):
    labels = np.arange(400) % 4
    clusterer = fitted(noise(400) + np.array([[0, 0], [6, 0], [40, 40], [46, 40]])[labels] / [1, 8])
    assert {2, 4} <= set(clusterer.plausible_counts_) and clusterer.n_clusters_ in (2, 4)
    agreed = clusterer.agreement_
    assert min(agreed[2], agreed[4]) > max(0.8, *(agreed[k] for k in agreed if k > 4))
    vbmix.save(tmp_path / "model", clusterer.fit_)
    assert vbmix.load(tmp_path / "model").agreement == agreed


def test_the_score_is_the_classification_likelihood_and_finds_the_number():
    x = noise(400) + 7 * np.eye(3, 2)[np.arange(400) % 3]
    clusterer = fitted(x, 3)
    fit = clusterer.fit_
    each = zip(fit.weights, fit.means, fit.scales, np.asarray(fit.df), strict=True)
    expected = np.max([np.log(w) + stats.multivariate_t(*t).logpdf(x) for w, *t in each], axis=0)
    assert clusterer.score(x) == pytest.approx(expected.mean(), abs=0.01)
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(clusterer, {"n_clusters": [2, 3, 4]}, cv=list(folds.split(x))[:1])
    assert search.fit(x).best_params_ == {"n_clusters": 3}


def test_a_new_row_is_in_its_likeliest_cluster_as_often_as_stated():
    excess, labels = [], np.arange(1500) % 3
    for seed, apart in enumerate(np.linspace(1.6, 3, 16)):
        x = np.random.default_rng(seed).normal(size=(1500, 6)) + apart * np.eye(3, 6)[labels]
        fit = fitted(x[:150], 3).fit_
        plain = fit.replace(grouping=fit.grouping.replace(shrinkage=0 * fit.grouping.shrinkage))
        proba, plug_in = fit.shares(x[150:]), plain.shares(x[150:])
        assert proba.argmax(axis=1).tolist() == plug_in.argmax(axis=1).tolist()
        table = pd.crosstab(proba.argmax(axis=1), labels[150:]).to_numpy()
        right = table[linear_sum_assignment(-table)].sum() / table.sum()
        excess.append([own.max(axis=1).mean() - right for own in (proba, plug_in)])
    ours, uncorrected = np.mean(excess, axis=0)
    assert abs(ours) < 0.025 and uncorrected > 0.06


def test_only_an_uncertain_boundary_softens_the_probabilities(tmp_path):
    labels = np.arange(400) % 3
    x = noise(400) + np.array([[0, 0], [2, 0], [1, 8]])[labels]
    clusterer = fitted(x, 3)
    proba, fit = clusterer.predict_proba(x), clusterer.fit_
    truth = special.expit(np.abs(2 * x[:, 0] - 2))
    assert proba.max(axis=1)[labels == 2].mean() > 0.99
    assert 0.6 < proba.max(axis=1)[labels < 2].mean() < truth[labels < 2].mean() + 0.02
    assert fit.regroup(2).shares(x).max(axis=1).mean() > 0.99
    vbmix.save(tmp_path / "model", fit)
    traced = jax.jit(lambda fit: fit.predict_proba(x))(vbmix.load(tmp_path / "model"))
    np.testing.assert_allclose(traced, proba, atol=1e-6)
    step, row = np.array([[1e-5, 0]]), np.array([[0.5, 0.0]])
    slope = jax.grad(lambda row: fit.predict_proba(row)[0, 0])(row)[0, 0]
    assert slope == pytest.approx((fit.shares(row + step) - fit.shares(row))[0, 0] / 1e-5, rel=1e-3)


def test_a_given_number_of_curved_clusters_comes_out_whole():
    x, labels = make_moons(400, noise=0.08, random_state=1)
    clusterer = fitted(x, 2)
    assert agreement(clusterer.labels_, labels) > 0.98 and clusterer.fit_.means.shape == (2, 2)
    assert fitted(x, 1).plausible_counts_ == ()


def test_a_given_number_is_met_even_by_a_table_without_clusters():
    clusterer = fitted(noise(400), 4)
    assert np.unique(clusterer.labels_).tolist() == [0, 1, 2, 3]
    assert 1 in clusterer.plausible_counts_ and clusterer.separation_.max() < 0.5


@pytest.mark.parametrize(
    ("allowed", "found"),
    [(range(2, 13), [3]), ([2, 1], [2]), (np.array([6, 5, 6]), [5, 6]), ((4,), [4])],
)
def test_the_number_is_inferred_among_those_allowed(allowed, found):
    labels = np.repeat([0, 1, 2], [150, 130, 120])
    clusterer = fitted(noise(400) + np.array([[0, 0], [6, 0], [2, 16]])[labels], allowed)
    assert clusterer.n_clusters_ == clusterer.best_division_.n_clusters in found
    assert clusterer.n_clusters is allowed and list(clone(clusterer).n_clusters) == list(allowed)
    assert 3 in clusterer.plausible_counts_
    if found[0] < 4:
        assert agreement(clusterer.labels_, labels // (4 - found[0])) > 0.98


def test_one_cluster_comes_with_the_best_division_and_the_way_to_it(tmp_path):
    one = fitted(x := noise(400))
    count, agreed, separation = division = one.best_division_
    assert one.n_clusters_ == fitted(x, range(1, 5)).n_clusters_ == 1
    assert agreed == one.agreement_[count] and separation < 0.35
    assert f"n_clusters={count}" in str(division)
    forced = vbmix.fit_clusters(KEY, x, range(2, 13))
    assert forced.n_clusters == count and forced.plausible_counts == (1,)
    np.testing.assert_array_equal(forced.labels(x), fitted(x, count).labels_)
    vbmix.save(tmp_path / "model", one.fit_)
    assert vbmix.load(tmp_path / "model").best_division == division
    assert fitted(x, 1).best_division_ is None


@pytest.mark.parametrize("seed", range(2, 7))
def test_a_range_that_holds_the_best_division_gives_it(seed):
    x = np.random.default_rng(seed).normal(size=(400, 2))
    assert fitted(x, range(2, 21)).n_clusters_ == fitted(x).best_division_[0]


@pytest.mark.parametrize("allowed", [range(3, 3), [0, 2], [2, 2.5], [[2, 3]], [True, 2], "23"])
def test_allowed_numbers_are_checked(allowed):
    with pytest.raises(ValueError, match="n_clusters"):
        fitted(noise(400), allowed)
    with pytest.raises(ValueError, match="n_clusters"):
        vbmix.fit_clusters(KEY, noise(400), allowed)


def test_a_number_that_cannot_be_met_gets_its_reason():
    x = np.repeat([[0.0, 1], [5, 2], [9, 9]], [200, 100, 100], axis=0)
    with pytest.warns(UserWarning, match="only 3 distinct rows"):
        assert fitted(x, 4).n_clusters_ == 3
    with pytest.warns(UserWarning, match="of the 10 clusters: the others would be too small"):
        assert not fitted(noise(10), 10).separation_.any()
    with pytest.raises(ValueError, match="n_init"):
        MixtureClusterer(n_init=0).fit(x)


def test_a_stream_is_grouped_as_the_table_is():
    x, labels = make_moons(6000, noise=0.08, random_state=1)

    class Chunks(list):
        n_rows = len(x)

    def solve(*arguments, **options):
        return vbmix.fit_stream(*arguments, chunk_rows=2048, pilot_rows=1024, **options)

    fit = cluster(Request(KEY, Chunks(np.split(x, 3)), solve=solve, pilot_rows=1024))
    assert int(fit.n_clusters) == 2 and agreement(fit.predict(x), labels) > 0.98
    assert np.sum(fit.state.counts) == pytest.approx(6000, rel=1e-3)


def test_the_profile_agrees_with_pandas():
    x = two_blobs(sizes=(280, 120))[0]
    frame = pd.DataFrame({"noise": noise(400)[:, 0], "signal": 2 * x[:, 0]})
    clusterer = fitted(frame)
    records = pd.DataFrame(clusterer.profile_).set_index(["column", "cluster"])
    assert len(records) == 4 and list(clusterer.profile_) == clusterer.profile_.records()
    medians = frame.groupby(clusterer.labels_).quantile(0.5, interpolation="lower")
    np.testing.assert_array_equal(records["median"].unstack(0)[frame.columns], medians)
    signal, other = clusterer.profile_.columns
    assert (signal.column, other.column) == ("signal", "noise")
    assert signal.tells > 0.8 > 0.05 > other.tells
    assert repr(clusterer.profile_).splitlines()[2].startswith("signal")
