"""Drawn parameters must vary as estimates do from sample to sample, given the gaps."""

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import KEY, t_table
from vbmix.student.predict.parameter_draws import draw_parameters

pytestmark = pytest.mark.xdist_group("t table")

SEEN = np.array([0.2, 0.75, 0.75, 1])


def draws(fit):
    keys = jax.random.split(KEY, 2000)
    return jax.jit(jax.vmap(draw_parameters, (None, None, 0)))(fit.density, fit.state, keys)


@pytest.fixture(scope="module", params=["full", "diag"])
def fit(request):
    """Independent normal columns, seen in unequal shares of 900 rows."""
    rng = np.random.default_rng(0)
    x = np.where(rng.random((900, 4)) < SEEN, rng.normal(size=(900, 4)), np.nan)
    return vbmix.fit(vbmix.StudentMixture(1, covariance=request.param), KEY, x, n_init=1)


def variances(mixture):
    squares = np.asarray(mixture.factor) ** 2
    return (squares if mixture.structure.diagonal else squares.sum(axis=-1))[..., 0, :]


def test_each_mean_has_the_standard_error_of_its_own_column(fit):
    expected = np.sqrt(variances(fit.density) / (900 * SEEN))
    np.testing.assert_allclose(np.std(draws(fit).mean[:, 0], axis=0), expected, rtol=0.1)


def test_each_variance_has_the_standard_error_of_its_own_column(fit):
    ratios = variances(draws(fit)) / variances(fit.density)
    np.testing.assert_allclose(ratios.mean(axis=0), 1, atol=0.01)
    np.testing.assert_allclose(ratios.std(axis=0), np.sqrt(2 / (900 * SEEN)), rtol=0.12)


def test_weights_vary_as_shares_of_the_rows_do():
    fit = vbmix.fit(vbmix.StudentMixture(3), KEY, t_table(df=5)[0])
    weights = np.asarray(fit.weights)
    expected = np.sqrt(weights * (1 - weights) / (0.8 * 900))
    np.testing.assert_allclose(np.std(draws(fit).weights, axis=0), expected, rtol=0.1)


def test_completed_tables_vary_enough_for_a_column_that_is_mostly_missing(fit):
    x = np.where(np.random.default_rng(0).random((900, 4)) < SEEN, 0.0, np.nan)
    means = np.asarray(fit.impute_multiple(KEY, x, 150))[:, :, 0].mean(axis=1)
    # Between and within must add up to the variance of a mean of the 180 observed cells.
    total = means.var() / float(fit.scales[0, 0, 0]) + 1 / 900
    assert total == pytest.approx(1 / 180, rel=0.25)
