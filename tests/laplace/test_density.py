"""What a fitted Laplace mixture says about rows, against SciPy."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import special, stats


def test_predictions_marginalise_the_gaps(em_fit, simulation):
    x, means, scales = simulation.x, np.asarray(em_fit.means), np.asarray(em_fit.scales)
    cells = stats.laplace.logpdf(x[:, None], means, scales)
    log_joint = np.log(em_fit.weights) + np.nansum(cells, axis=2)
    log_density, shares = special.logsumexp(log_joint, axis=1), special.softmax(log_joint, axis=1)
    assert_allclose(em_fit.log_prob(x), log_density, atol=1e-10)
    assert_allclose(em_fit.objective, log_density.sum())
    assert_allclose(em_fit.predict_proba(x), shares, atol=1e-10)
    assert_allclose(em_fit.impute(x), np.where(np.isnan(x), shares @ means, x), atol=1e-10)


def test_samples_follow_their_components(em_fit):
    rows, labels = map(np.asarray, em_fit.sample_with_labels(jax.random.key(1), 20_000))
    assert_allclose(np.bincount(labels) / len(labels), em_fit.weights, atol=0.015)
    noise = (rows - np.asarray(em_fit.means)[labels]) / np.asarray(em_fit.scales)[labels]
    assert stats.kstest(noise.ravel(), "laplace").pvalue > 0.001


def test_an_astronomical_cell_keeps_a_finite_probability(em_fit, simulation):
    x = simulation.x.copy()
    x[np.argmin(np.isnan(x).sum(axis=1))] = [1.7e308, -1.7e308, 0]
    assert np.isfinite(em_fit.log_prob(x)).all()
