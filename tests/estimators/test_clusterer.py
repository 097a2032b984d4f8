"""The cluster job. Tables are 2-d, of 400 rows or else 6000, so that they share programs."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_moons

import vbmix
from tests.tables import KEY, agreement, blank, two_blobs
from vbmix.estimators import MixtureClusterer
from vbmix.jobs.cluster import cluster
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


def test_a_small_distant_cluster_is_kept_though_it_is_worth_only_two_rows_in_the_search():
    labels = np.repeat([0, 1, 2], [2982, 2982, 36])
    x = noise(6000) + np.array([[0, 0], [6, 0], [3, 10]])[labels]
    clusterer = fitted(x)
    assert clusterer.n_clusters_ == 3 and (clusterer.labels_ == 2).tolist() == list(labels == 2)


@pytest.mark.slow
def test_more_clusters_than_the_first_search_has_room_for():
    labels = np.arange(6000) % 20
    clusterer = fitted(noise(6000) + 8 * np.column_stack(np.divmod(labels, 4)))
    assert clusterer.n_clusters_ == 20 and agreement(clusterer.labels_, labels) > 0.99


def test_a_short_wide_table_can_pay_for_its_second_cluster():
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


def test_a_given_number_of_curved_clusters_comes_out_whole():
    x, labels = make_moons(400, noise=0.08, random_state=1)
    clusterer = fitted(x, 2)
    assert agreement(clusterer.labels_, labels) > 0.98 and clusterer.fit_.means.shape == (2, 2)
    assert fitted(x, 1).plausible_counts_ == ()


def test_a_given_number_is_met_even_by_a_table_without_clusters():
    clusterer = fitted(noise(400), 4)
    assert np.unique(clusterer.labels_).tolist() == [0, 1, 2, 3]
    assert 1 in clusterer.plausible_counts_ and clusterer.separation_.max() < 0.5


def test_a_number_that_cannot_be_met_gets_its_reason():
    x = np.repeat([[0.0, 1], [5, 2], [9, 9]], [200, 100, 100], axis=0)
    with pytest.warns(UserWarning, match="only 3 distinct rows"):
        assert fitted(x, 4).n_clusters_ == 3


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
    records = pd.DataFrame(clusterer.profile_.records()).set_index(["column", "cluster"])
    medians = frame.groupby(clusterer.labels_).quantile(0.5, interpolation="lower")
    np.testing.assert_array_equal(records["median"].unstack(0)[frame.columns], medians)
    signal, other = clusterer.profile_.columns
    assert (signal.column, other.column) == ("signal", "noise")
    assert signal.tells > 0.8 > 0.05 > other.tells
    assert repr(clusterer.profile_).splitlines()[2].startswith("signal")
