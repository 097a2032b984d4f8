"""A fit whose clusters are groups of its components."""

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import KEY, t_table, two_blobs
from vbmix.jobs.cluster.result import Grouping
from vbmix.jobs.separation import Ellipsoids

pytestmark = pytest.mark.xdist_group("t table")


def test_two_components_are_as_far_apart_as_their_centres():
    fit = vbmix.fit(vbmix.StudentMixture(2), KEY, two_blobs()[0])
    assert Ellipsoids.of(fit).distance(0, 1) == pytest.approx(6 * np.sqrt(2), rel=0.1)


def test_a_grouped_fit_speaks_of_clusters_eagerly_traced_and_saved(tmp_path):
    x = t_table(df=5)[0]
    parts = vbmix.fit(vbmix.StudentMixture(3), KEY, x)
    weights, means, proba = map(np.asarray, (parts.weights, parts.means, parts.predict_proba(x)))
    cuts = np.array([[0, 0, 0], [0, 1, 0], np.argsort(np.argsort(-weights))], np.int32)
    fit = vbmix.ClusterFit.of(parts, Grouping.none(3).replace(cuts=cuts)).regroup(2)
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
