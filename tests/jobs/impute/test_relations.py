"""Exact relations and the effects of many levels, which the mixtures alone would blur."""

import numpy as np
import pytest

import vbmix
from tests.tables import KEY, blank
from vbmix.jobs.impute.relations import find_relations, impose

pytestmark = pytest.mark.xdist_group("four columns")

RNG = np.random.default_rng(0)
A, B, OTHER = RNG.normal(size=(3, 400))
FUNCTIONS = {
    "units": lambda a, b: (100 + 22 * a) / 18,
    "total": lambda a, b: a + 3 * b,
    "difference": lambda a, b: a - b,
    "ratio": lambda a, b: a / b**2,
    "logistic": lambda a, b: 1 / (1 + np.exp(10 - 2 * a)),
    "square": lambda a, b: (a - 5) ** 2,
}


def table(function, noise=0.0):
    a, b = 5 + A, 5 + 0.6 * A + 0.6 * B
    c = function(a, b)
    return np.column_stack([a, b, c + noise * c.std() * RNG.normal(size=400), OTHER])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_relation_is_found_through_gaps_and_not_under_noise(name):
    whole, noisy = table(FUNCTIONS[name]), table(FUNCTIONS[name], 0.1)
    x = blank(whole, 0.15)
    rough = np.where(np.isnan(x), whole + 0.2 * whole.std(axis=0) * RNG.normal(size=x.shape), x)
    relations = find_relations(x, rough)
    assert all(3 not in (own.target, *own.sources) for own in relations)
    filled, error = impose(relations, x)
    due = np.isnan(x[:, 2]) & ~np.isnan(x[:, :2]).any(axis=1)
    assert np.quantile(np.abs(filled - whole)[due, 2], 0.95) < 0.02 * whole[:, 2].std()
    assert error.max() < 0.1 and find_relations(noisy, noisy) == ()


def test_independent_columns_have_none():
    x = np.column_stack([RNG.normal(size=(60, 10)), RNG.poisson(0.3, (60, 10)), np.ones(60)])
    assert find_relations(blank(x, 0.2), x) == ()


@pytest.mark.parametrize("name", ["units", "ratio"])
def test_fills_and_draws_keep_to_it(name):
    x = blank(whole := table(FUNCTIONS[name]), 0.2)
    imputer = vbmix.fit_imputer(KEY, x)
    for a, b, c, _ in np.swapaxes([imputer.impute(x), *imputer.impute_multiple(KEY, x, 2)], 1, 2):
        np.testing.assert_allclose(c, FUNCTIONS[name](a, b), rtol=1e-6)
    due = np.isnan(x[:, 2]) & ~np.isnan(x[:, :2]).any(axis=1)
    for end in imputer.impute_interval(x):
        np.testing.assert_allclose(end[due, 2], whole[due, 2], rtol=1e-6)
    assert imputer.impute_sd(x)[due, 2].max() < 1e-6


@pytest.mark.parametrize("n_sites", [30, 100])
def test_a_number_is_filled_as_well_as_by_its_sites_mean(n_sites):
    site = np.arange(400) % n_sites
    whole = np.column_stack([3 * RNG.normal(size=n_sites)[site] + A, B, OTHER, site])
    x = np.column_stack([blank(whole[:, :3], 0.2), site])
    gaps = np.isnan(x[:, 0])
    means = np.bincount(site[~gaps], x[~gaps, 0], n_sites) / np.bincount(
        site[~gaps], None, n_sites
    ).clip(1)
    imputer = vbmix.fit_imputer(KEY, x, categorical=[3])
    ours, theirs = (
        np.std((own - whole[:, 0])[gaps]) for own in (imputer.impute(x)[:, 0], means[site])
    )
    assert ours < 1.05 * theirs
