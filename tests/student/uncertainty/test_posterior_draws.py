"""Draws from q, against SciPy's distributions and against the moments that the fit uses."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, softmax

import vbmix
from tests.tables import KEY, two_blobs
from vbmix.student.shape import integration_nodes

pytestmark = pytest.mark.xdist_group("student")

X, N = two_blobs(sizes=(385, 15))[0] * [1, 10], 20_000


def fitted(**settings):
    return vbmix.fit(
        vbmix.StudentMixture(2, **settings), KEY, X, n_init=1, start=[[-3, -30], [3, 30]]
    )


def test_each_factor_of_the_joint_posterior_has_its_distribution():
    fit = fitted()
    draws, q = fit.sample_posterior(KEY, N), fit.state.posterior
    alpha, beta = np.asarray(draws.alpha)[:, 1], np.asarray(draws.beta)[:, 1]
    kappa, eta, gamma = (
        np.exp(own) for own in (q.log_concentration, q.log_mean_precision[1], q.log_dof[1])
    )
    root = np.asarray(fit.frame.spread)[:, None] * np.asarray(q.factor[1])
    sigma = np.asarray(draws.scales)[:, 1] * (alpha / beta)[:, None, None]
    theirs = stats.invwishart(gamma, gamma * root @ root.T).rvs(N, random_state=0)

    s, rate = np.exp(q.tail[1, 0]), np.exp(q.tail[1, 0] + q.tail[1, 1])
    log_p, grid = s * np.log(rate / s) - np.sinh(q.tail[1, 2]), np.linspace(1e-3, 200, 200_000)
    log_q = grid * log_p + gammaln(s * grid + 1) - s * grid * np.log(rate) - s * gammaln(grid)
    uniform = {
        "alpha": np.interp(alpha, grid, softmax(log_q).cumsum()),
        "beta": stats.gamma.cdf(beta * rate, s * alpha + 1),
        "weight": stats.beta.cdf(draws.weights[:, 1], kappa[1], kappa[0]),
        "mean": stats.norm.cdf(
            draws.means[:, 1, 1], fit.means[1, 1], np.sqrt(sigma[:, 1, 1] / eta)
        ),
    }
    for name, values in uniform.items():
        assert stats.kstest(values, "uniform").pvalue > 1e-3, name
    for i, j in ((0, 0), (0, 1), (1, 1)):
        assert stats.ks_2samp(sigma[:, i, j], theirs[:, i, j]).pvalue > 1e-3


@pytest.mark.parametrize(
    "settings",
    [
        {"covariance": "tied", "tails": "independent"},
        {"covariance": "spherical", "tails": "point"},
        {"covariance": "factor", "n_factors": 1, "tails": "gaussian"},
    ],
    ids=lambda settings: settings["covariance"],
)
def test_draws_of_other_structures_centre_on_the_fit(settings):
    fit = fitted(**settings)
    draws = fit.sample_posterior(KEY, N)
    np.testing.assert_allclose(np.mean(draws.df, axis=0), fit.df, rtol=0.01)
    variances = np.asarray(draws.scales)[:, 0, [0, 1], [0, 1]]
    np.testing.assert_allclose(variances.mean(axis=0), np.diag(fit.scales[0]), rtol=0.03)
    np.testing.assert_allclose(
        np.std(draws.means[:, 0], axis=0), np.array([1, 10]) / 385**0.5, rtol=0.15
    )
    cells = 385 * (2 if settings["covariance"] == "spherical" else 1)
    assert 0.9 < variances[:, 0].std() / variances[:, 0].mean() / np.sqrt(2 / cells) < 1.2
    if settings["covariance"] == "tied":
        sigma = np.asarray(draws.scales)[..., 0, 1] * np.asarray(draws.alpha / draws.beta)
        np.testing.assert_allclose(sigma[:, 0], sigma[:, 1])


def test_the_effective_sample_size_gives_this_fits_error_and_is_zero_without_draws():
    fit = fitted()
    few = fit.state.posterior.replace(tail=np.array([[0.1, 0, 0.25], [1.0, 0, 0.5]]))
    fit = fit.replace(state=fit.state.replace(posterior=few))
    nodes = integration_nodes("quadrature", None, np.dtype(float))
    prior = fit.state.prior.replace(tail=fit.state.prior.tail.replace(nodes=nodes))
    exact = fit.replace(
        model=fit.model.replace(shape_method="quadrature"), state=fit.state.replace(prior=prior)
    )
    sd, size = np.std(fit.sample_posterior(KEY, N).df, axis=0), fit.effective_sample_size
    np.testing.assert_allclose(sd / np.sqrt(size), abs(fit.df - exact.df), rtol=0.05)
    assert size[1] > 10 * size[0] and not np.any(exact.effective_sample_size)
