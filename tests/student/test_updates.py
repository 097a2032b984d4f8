import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma

import vbmix
from tests.tables import KEY, t_table, two_blobs
from vbmix import Prior, StudentMixture
from vbmix.core.data.layout import lay_out_for_fitting
from vbmix.student.covariance import STRUCTURES

SETTINGS = [
    {"tails": "joint"},
    {"tails": "independent"},
    {"tails": "point"},
    {"tails": "fixed", "df": 4},
    {"tails": "gaussian"},
    {"covariance": "tied", "tails": "point", "starts": "random", "learn_prior": False},
    {"covariance": "tied"},
    {"covariance": "diag"},
    {"covariance": "spherical", "prune": True},
]


@pytest.mark.parametrize(
    "settings", SETTINGS, ids=lambda settings: "-".join(map(str, settings.values()))
)
def test_plain_steps_never_lower_the_bound(settings):
    model = StudentMixture(4, **settings)
    for missing in (0, 0.2, 0.5):
        x = t_table(n=250, missing=missing)[0]
        # One layout for all three shares, so that they compile once.
        data = lay_out_for_fitting(x, np.ones(len(x)), None, np.zeros(4), widths=(3,))
        state, bounds = model.init(KEY, data), []
        for _ in range(60):
            state, info = model.step(state, data)
            bounds.append(float(info.objective))
        assert np.diff(bounds).min() > -1e-7
        assert bounds[-1] > bounds[0] + 1

    scales = np.asarray(vbmix.StudentFit(model, state, *np.zeros(4)).scales)
    standard = scales / np.outer(state.frame.spread, state.frame.spread)
    shapes = standard / np.trace(standard, axis1=1, axis2=2)[:, None, None]
    assert np.allclose(shapes, shapes[0]) == (model.covariance in ("tied", "spherical"))
    assert np.allclose(shapes * np.eye(4), shapes) == (model.covariance in ("diag", "spherical"))


def test_the_spherical_precision_is_one_gamma():
    shape, rate, prior_shape, prior_rate = 3 * 9 / 2, 3 * 5 / 2, 3 * 4 / 2, 3 * 2 / 2
    ratio = (shape / rate) / (prior_shape / prior_rate)
    shortfall, kl = STRUCTURES["spherical"].wishart_terms(
        jnp.array([9.0]), jnp.array(4.0), 3 * np.log(ratio), 3 * ratio, 3
    )
    posterior, prior = (
        stats.gamma(shape, scale=1 / rate),
        stats.gamma(prior_shape, scale=1 / prior_rate),
    )
    assert shortfall[0] == pytest.approx(3 * (digamma(shape) - np.log(shape)))
    assert kl[0] == pytest.approx(-posterior.entropy() - posterior.expect(prior.logpdf))


@pytest.mark.xdist_group("t table")
@pytest.mark.parametrize("seed", range(5))
def test_t_data_converge_within_forty_passes(seed):
    for n_init in (1, None):
        fit = vbmix.fit(StudentMixture(3), KEY, t_table(seed)[0], tol=1e-8, n_init=n_init)
        assert fit.converged and fit.n_iter <= 40
    assert 2 < np.median(fit.df) < 4.5


def test_priors_sweep_under_vmap():
    x = two_blobs()[0]

    def fit(precision):
        prior = Prior(mean=np.zeros(2), mean_precision=precision, scale=1.0)
        model = StudentMixture(
            1, tails="gaussian", covariance="diag", background=False, prior=prior
        )
        return vbmix.fit(model, KEY, x + 10, n_init=1, tol=1e-12)

    precisions = np.array([0.01, 100, 1e4])
    shrunk = np.nansum(x + 10, axis=0) / (np.sum(~np.isnan(x), axis=0) + precisions[:, None])
    np.testing.assert_allclose(jax.vmap(fit)(precisions).means[:, 0], shrunk, rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tails": "cauchy"}, "tails must be one of"),
        ({"tails": "fixed"}, "Give df"),
        ({"df": 3}, "Give df"),
        ({"tails": "fixed", "df": -1}, "df must be finite and positive"),
        ({"components_per_class": 4}, "multiple"),
        ({"prior": Prior(tail=(0.1, 1, 1, 1))}, "improper"),
        ({"prior": Prior(tail=(-1, 1, 2, 1))}, "improper"),
        ({"prior": Prior(mean=[1, 2, 3])}, "Prior.mean must have shape"),
        ({"prior": Prior(dof=0.5)}, "must exceed 1"),
        ({"prior": Prior(scale=[[1, 2], [2, 1]])}, "positive definite"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        vbmix.fit(StudentMixture(2, **settings), KEY, two_blobs()[0])
