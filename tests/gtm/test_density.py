"""What a fitted GTM says about rows and latent points, against SciPy and finite differences."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats


def log_joint_of(fit, row):
    """log p(row, node) for each node, on the observed cells."""
    seen = ~np.isnan(row)
    shape = np.diag(np.asarray(fit.noise_scale)[seen] ** 2)
    return np.log(fit.weights) + [
        stats.multivariate_t.logpdf(row[seen], mean[seen], shape, df=df).item()
        for mean, df in zip(np.asarray(fit.means), np.asarray(fit.df), strict=True)
    ]


@pytest.mark.parametrize("name", ["gaussian_fit", "flexible_fit"])
def test_log_density_is_the_mixture_on_the_observed_cells(request, x, name):
    fit = request.getfixturevalue(name)
    log_prob = np.asarray(fit.log_prob(x))
    expected = [special.logsumexp(log_joint_of(fit, row)) for row in x[::50]]
    assert_allclose(log_prob[::50], expected, rtol=1e-9)
    penalty = 0.1 / 2 * np.sum(np.asarray(fit.state.parameters.coefficients) ** 2)
    assert_allclose(fit.objective, log_prob.sum() - penalty)


def test_projection_and_imputation_follow_the_posterior(student_fit, x):
    fit, rows = student_fit, slice(None, None, 50)
    shares = np.array([special.softmax(log_joint_of(fit, row)) for row in x[rows]])
    nodes, means = np.asarray(fit.nodes), np.asarray(fit.means)
    assert_allclose(fit.project(x)[rows], shares @ nodes, atol=1e-9)
    assert_array_equal(fit.project(x, "mode")[rows], nodes[shares.argmax(axis=1)])
    assert_allclose(fit.impute(x)[rows], np.where(np.isnan(x[rows]), shares @ means, x[rows]))


def test_huge_df_gives_the_gaussian_density(student_fit, gaussian_fit, x):
    nearly = gaussian_fit.replace(model=student_fit.model.replace(df=1e12))
    assert_allclose(nearly.log_prob(x), gaussian_fit.log_prob(x), atol=1e-7)


def test_inverse_and_magnification_describe_the_same_map(student_fit):
    fit, nodes = student_fit, np.asarray(student_fit.nodes)
    assert_allclose(fit.inverse(nodes), fit.means, atol=1e-12)
    first, second = (
        np.asarray(fit.inverse(nodes + step) - fit.inverse(nodes - step))
        / (2e-5 * np.asarray(fit.frame.spread))
        for step in 1e-5 * np.eye(2)
    )
    area = np.sqrt((first**2).sum(1) * (second**2).sum(1) - (first * second).sum(1) ** 2)
    assert_allclose(fit.magnification, area, rtol=1e-6)


def test_samples_have_t_noise_around_uniform_nodes(student_fit):
    rows, node = map(np.asarray, student_fit.sample_with_labels(jax.random.key(1), 20_000))
    noise = (rows - np.asarray(student_fit.means)[node]) / np.asarray(student_fit.noise_scale)
    assert stats.kstest((noise**2).mean(axis=1), stats.f(6, 3).cdf).pvalue > 0.001
    assert stats.chisquare(np.bincount(node, minlength=144)).pvalue > 0.001


def test_outlier_scores_single_out_the_planted_rows(student_fit, x):
    scores = jax.tree.map(np.asarray, student_fit.outliers(x))
    assert scores.flag[:60].mean() > 0.9 and scores.flag[60:].mean() < 0.01
    assert np.median(scores.scale[:60]) < 0.01 and 0.5 < np.median(scores.scale[60:]) < 2

    nearest = np.asarray(student_fit.means)[np.asarray(student_fit.predict(x))]
    squares = ((x - nearest) / np.asarray(student_fit.noise_scale)) ** 2
    expected = stats.f.sf(np.nanmean(squares, axis=1), np.sum(~np.isnan(x), axis=1), 3)
    assert_allclose(scores.tail_probability, expected, rtol=1e-6)


def test_an_empty_row_is_typical_and_an_astronomical_one_is_not(student_fit, x):
    x = x.copy()
    x[0], x[1] = np.nan, 1e300
    scores = student_fit.outliers(x)
    assert_allclose([scores.scale[0], scores.tail_probability[0]], 1)
    assert scores.flag[1] and np.isfinite(student_fit.project(x)).all()


def test_bad_arguments_are_named(student_fit, x):
    with pytest.raises(ValueError, match="method must be one of 'mean', 'mode'"):
        student_fit.project(x, "median")
    with pytest.raises(ValueError, match=r"shape \(points, 2\), not \(2,\)"):
        student_fit.inverse([0.0, 0.0])
    with pytest.raises(ValueError, match="point 1 is"):
        student_fit.inverse([[0, 0], [np.nan, 0]])
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        student_fit.outliers(x, level=5)
