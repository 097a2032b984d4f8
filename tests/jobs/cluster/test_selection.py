"""The number of clusters, from the members alone."""

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture

from tests.tables import agreement
from vbmix.jobs.cluster import clouds
from vbmix.jobs.cluster.consensus import scan
from vbmix.jobs.cluster.ensemble import fit_all_kinds
from vbmix.jobs.cluster.sample import draw_sample
from vbmix.jobs.cluster.selection import choose
from vbmix.jobs.request import Request

pytestmark = pytest.mark.xdist_group("clusterer")


def chosen(x, seed=0):
    request = Request(jax.random.key(seed), x)
    ensemble = fit_all_kinds(request.generator(), draw_sample(request), None, None)
    partitions = scan(ensemble.trees, ensemble.rows.sample.weights, 1)
    choice = choose(ensemble, partitions)
    return choice, partitions[choice.division].labels[ensemble.rows.sample.place]


@pytest.mark.parametrize("power", [0.5, 1, 5])
def test_a_cloud_has_the_likelihood_of_scipys_generalised_normal(power):
    law = stats.gennorm(2 * power)
    z = law.ppf((np.arange(500) + 0.5) / 500)
    expected = law.dist.logpdf(z, *law.dist.fit(z, fbeta=2 * power, floc=0)).sum()
    found = clouds._cloud_bic(z[:, None], np.ones(500), np.zeros((1, 1)))
    assert found == pytest.approx(expected - (power != 1) * np.log(500) / 2, abs=0.01)


def test_the_gain_of_a_tied_mixture_is_that_of_scikit_learn():
    labels = np.arange(90) % 3
    z = np.random.default_rng(0).normal(size=(90, 2)) + 5 * np.eye(3, 2)[labels]
    one, three = (GaussianMixture(k, covariance_type="tied", random_state=0) for k in (1, 3))
    found = [clouds._mixture_bic(z, np.ones(90), np.zeros((2, 2)), k) for k in (0 * labels, labels)]
    expected = (one.fit(z).bic(z) - three.fit(z).bic(z)) / 2
    assert found[1] - found[0] == pytest.approx(expected, abs=0.05)
    assert found[0] == pytest.approx(one.score(z) * 90)


CLOUDS = {
    "ages": lambda rng: rng.integers(18, 80, (400, 1)).astype(float),
    "slanted box": lambda rng: rng.random((400, 2)) @ [[1, 0.5], [-0.2, 1]],
    "disc": lambda rng: stats.uniform_direction(2).rvs(400, rng) * np.sqrt(rng.random((400, 1))),
    "bent": lambda rng: (z := rng.normal(size=(400, 2))) + np.outer(z[:, 1] ** 2, [1, 0]),
}


@pytest.mark.parametrize("name", CLOUDS)
def test_a_flat_or_bent_cloud_is_one_cluster(name):
    for seed in range(3):
        assert chosen(CLOUDS[name](np.random.default_rng(seed)), seed)[0][:2] == (1, {1})


def test_flat_clusters_with_a_gap_between_them_are_no_cloud():
    labels = np.arange(400) % 2
    choice, found = chosen(np.random.default_rng(0).random((400, 2)) + np.outer(labels, [1.3, 0]))
    assert (
        min(choice.plausible) == 2 and len(set(zip(found, labels, strict=True))) == max(found) + 1
    )


def test_few_rows_need_not_pay_for_every_column():
    labels, counts = np.arange(40) % 2, []
    for seed in range(8):
        x = np.random.default_rng(seed).normal(size=(40, 30))
        assert chosen(x)[0].n_clusters == 1
        choice, found = chosen(x + 1.1 * labels[:, None])
        assert 2 in choice.plausible
        counts.append(choice.n_clusters == 2 and agreement(found, labels) > 0.85)
    assert sum(counts) >= 6


def test_seeds_that_differ_on_the_number_find_each_others_plausible():
    rng, centres = (
        np.random.default_rng(1),
        [[35, 10.3, 5, 4], [45, 10.9, 6.2, 8], [58, 10.6, 5.2, 3]],
    )
    age, income, spend, visits = np.array(centres)[rng.choice(3, 1500, p=[0.5, 0.3, 0.2])].T
    z = rng.normal(size=(1500, 4))
    amounts = np.exp([income + 0.35 * z[:, 1], spend + z[:, 2] / 2])
    x = np.column_stack([np.round(age + 9 * z[:, 0]), *amounts, rng.poisson(visits)])
    choices = [chosen(x, seed)[0] for seed in range(4)]
    assert {choice.n_clusters for choice in choices} == {2, 3}
    assert all({2, 3} <= choice.plausible <= {1, 2, 3} for choice in choices)
