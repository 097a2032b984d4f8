"""Values computed independently on R's `airquality`.

The table is from the New York State Department of Conservation and the National Weather Service,
by way of Chambers, Cleveland, Kleiner and Tukey, "Graphical Methods for Data Analysis".
"""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import multigammaln
from sklearn.mixture import BayesianGaussianMixture

import vbmix
from tests.tables import KEY, t_table

RAW = np.genfromtxt(Path(__file__).with_name("airquality.csv"), delimiter=",", skip_header=1)
AIR = (RAW - np.nanmean(RAW, axis=0)) / np.nanstd(RAW, axis=0)
PRIOR = vbmix.Prior(concentration=1, mean=0, mean_precision=0.01, scale=np.eye(4), dof=6)


def fit_air(x, tails, **settings):
    model = vbmix.StudentMixture(1, tails=tails, background=False, prior=PRIOR, **settings)
    return vbmix.fit(model, KEY, x, n_init=1, tol=1e-13)


@pytest.mark.parametrize(
    ("tails", "bound", "df", "cells"),
    [
        ("gaussian", -775.88419, np.inf, [-1.62145, -0.64298]),
        ("joint", -775.14403, 16.383, [-1.67402, -0.59509]),
        ("independent", -775.19261, 14.183, [-1.66812, -0.58518]),
    ],
)
def test_airquality(tails, bound, df, cells):
    fit = fit_air(AIR, tails)
    assert fit.objective == pytest.approx(bound, abs=1e-4)
    assert fit.df[0] == pytest.approx(df, rel=1e-4)
    assert (fit.effective_sample_size[0] > 50) == (tails != "gaussian")
    np.testing.assert_allclose(fit.impute(AIR)[4, :2], cells, atol=1e-4)


def evidence(x):
    """The closed-form marginal likelihood under a normal-inverse-Wishart prior."""
    (n, d), mean = x.shape, x.mean(axis=0)
    scale = np.eye(d) + (x - mean).T @ (x - mean) + 0.01 * n / (0.01 + n) * np.outer(mean, mean)
    normalisers = multigammaln((6 + n) / 2, d) - multigammaln(3, d)
    volume = -(6 + n) / 2 * np.linalg.slogdet(scale)[1] + d / 2 * np.log(0.01 / (0.01 + n))
    return normalisers + volume - n * d / 2 * np.log(np.pi)


def test_one_gaussian_on_complete_rows_gives_the_exact_evidence():
    x = AIR[~np.isnan(AIR).any(axis=1)]
    assert evidence(x) == pytest.approx(-605.39678, abs=1e-4)
    assert fit_air(x, "gaussian").objective == pytest.approx(evidence(x), abs=1e-8)
    by_column = sum(evidence(column[:, None]) for column in x.T)
    assert fit_air(x, "gaussian", covariance="diag").objective == pytest.approx(by_column, abs=1e-8)


def test_gaussian_tails_agree_with_scikit_learn():
    x = t_table(df=1e6, missing=0)[0] * [1, 10, 1, 0.1]
    mean, scale = np.array([1.0, 2, 3, 4]), np.diag([2.0, 100, 1, 0.5])
    peer = BayesianGaussianMixture(
        n_components=3,
        weight_concentration_prior_type="dirichlet_distribution",
        weight_concentration_prior=2,
        mean_prior=mean,
        mean_precision_prior=0.1,
        covariance_prior=scale,
        degrees_of_freedom_prior=7,
        reg_covar=0,
        tol=1e-10,
        max_iter=1000,
        init_params="k-means++",
        n_init=5,
        random_state=0,
    ).fit(x)
    prior = vbmix.Prior(2, mean, 0.1, scale, 7)
    model = vbmix.StudentMixture(3, tails="gaussian", background=False, prior=prior)
    fit = vbmix.fit(model, KEY, x, n_init=1, tol=1e-13)
    ours, theirs = np.argsort(fit.means[:, 0]), np.argsort(peer.means_[:, 0])
    np.testing.assert_allclose(fit.weights[ours], peer.weights_[theirs], rtol=1e-6)
    np.testing.assert_allclose(fit.means[ours], peer.means_[theirs], atol=1e-6)
    np.testing.assert_allclose(fit.scales[ours], peer.covariances_[theirs], atol=1e-6)
