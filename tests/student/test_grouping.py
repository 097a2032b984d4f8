"""Valleys against closed forms, and the tree against small cases that are worked by hand."""

import jax
import numpy as np
import pytest
from scipy import stats

import vbmix
from tests.tables import KEY, t_table, two_blobs
from vbmix.student.grouping import Grouping
from vbmix.student.separation import Shapes, Valleys, valleys

pytestmark = pytest.mark.xdist_group("t table")


def tree(heights, weights, error=0.05, peaks=None, n_rows=1000):
    """`heights` of the valleys between some pairs; the others are empty gaps."""
    seen = np.zeros((len(weights),) * 2)
    for pair, height in heights.items():
        seen[pair] = seen[pair[::-1]] = height
    peaks = np.log(peaks or [1.0] * len(weights))
    return Grouping.of(np.array(weights), Valleys(seen, 0 * seen + error, seen, peaks), n_rows)


def test_a_valley_is_as_deep_as_that_of_two_smoothed_normals():
    fit = vbmix.fit(vbmix.StudentMixture(2), KEY, two_blobs()[0])
    shapes = Shapes.of(fit)
    assert shapes.distance(0, 1) == pytest.approx(6 * np.sqrt(2), rel=0.1)

    # Spread the rows until the centres are 4 sd apart. The kernel adds a quarter of the fit's own.
    rng, sd = np.random.default_rng(0), 6 * np.sqrt(2) / 4
    x = np.asarray(fit.means)[rng.integers(2, size=40_000)] + sd * rng.normal(size=(40_000, 2))
    found = valleys(fit, x, np.full((40_000, 2), 0.5))
    peak, valley = stats.norm.pdf([[0, 4 * sd], [2 * sd] * 2], 0, np.hypot(sd, 0.5)).sum(axis=1)
    assert found.seen[0, 1] == pytest.approx(valley / peak, abs=0.025)
    fewer = valleys(fit, x, np.full((40_000, 2), 0.005))
    assert fewer.error[0, 1] == pytest.approx(10 * found.error[0, 1])


def test_a_chain_without_valleys_is_one_cluster_and_the_largest_comes_first():
    grouping = tree({(1, 2): 1, (2, 4): 0.98, (0, 1): 0.3}, [0.4, 0.2, 0.2, 0, 0.2])
    assert grouping.count == 2 and grouping.cuts[1].tolist() == [1, 0, 0, 2, 0]
    np.testing.assert_allclose(grouping.depths[1, :2], 0.7)
    assert np.flatnonzero(grouping.plausible).tolist() == [1]
    assert grouping.largest_first(np.array([7, 1, 1, 0, 1])).cuts[1].tolist() == [0, 1, 1, 2, 1]


def test_a_haze_between_two_clusters_does_not_join_them():
    heights, weights = {(0, 2): 1, (1, 2): 1}, [0.4, 0.4, 0.2]
    assert tree(heights, weights).count == 1
    assert tree(heights, weights, peaks=[1, 1, 0.02]).count == 2


def test_a_wisp_joins_its_nearest_neighbour():
    seen = np.array([[0, 0, 1e-9], [0, 0, 1e-4], [1e-9, 1e-4, 0]])
    gaps, weights = Valleys(0 * seen, seen + 0.05, seen, np.zeros(3)), np.array([0.6, 0.398, 0.002])
    assert Grouping.of(weights, gaps, 1000).count == 3
    grouping = Grouping.of(weights, gaps, 1000, least=0.004)
    assert grouping.count == 2 and grouping.cuts[1].tolist() == [0, 1, 1]


def test_a_valley_within_its_error_is_only_plausible_unless_the_table_is_short():
    doubtful = tree({(0, 1): 0.6}, [0.5, 0.5], error=0.3)
    assert doubtful.count == 1 and doubtful.plausible.all()
    assert tree({(0, 1): 0.6}, [0.5, 0.5], error=0.1).count == 2
    assert tree({(0, 1): 0.6}, [0.5, 0.5], error=0.3, n_rows=60).count == 2


def test_a_grouped_fit_speaks_of_clusters_eagerly_traced_and_saved(tmp_path):
    x = t_table(df=5)[0]
    parts = vbmix.fit(vbmix.StudentMixture(3), KEY, x)
    weights, means, proba = map(np.asarray, (parts.weights, parts.means, parts.predict_proba(x)))
    fit = vbmix.ClusterFit.of(parts, tree({(0, 2): 1}, weights))
    summed = np.column_stack([proba[:, 0] + proba[:, 2], proba[:, 1], np.zeros(len(x))])
    vbmix.save(tmp_path / "model", fit)
    for found in (
        fit.predict_proba(x),
        jax.jit(lambda fit: fit.predict_proba(x))(fit),
        vbmix.load(tmp_path / "model").predict_proba(x),
    ):
        np.testing.assert_allclose(found, summed, atol=1e-3)
    assert int(fit.n_clusters) == 2 and float(fit.weights[0]) == weights[0] + weights[2]
    np.testing.assert_allclose(jax.jit(lambda fit: fit.means)(fit), fit.means)
    np.testing.assert_allclose(jax.jit(lambda shift: fit.means + shift)(0.0), fit.means)
    np.testing.assert_array_equal(fit.log_prob(x), parts.log_prob(x))

    rows, labels = map(np.asarray, fit.sample_with_labels(KEY, 20_000))
    np.testing.assert_allclose(rows[labels == 0].mean(axis=0), fit.means[0], atol=0.15)
    centres = np.cov(means[[0, 2]].T, aweights=weights[[0, 2]], bias=True)
    within = np.average(np.asarray(parts.scales)[[0, 2]], axis=0, weights=weights[[0, 2]])
    np.testing.assert_allclose(fit.scales[0], within + centres)
    np.testing.assert_allclose(fit.regroup(3).means, means[np.argsort(-weights)])
    taught = fit.partial_fit(x, labels=fit.predict(x))
    np.testing.assert_allclose(taught.components.means, means, atol=0.1)
    with pytest.raises(ValueError, match="has 3 components"):
        fit.regroup(4)
