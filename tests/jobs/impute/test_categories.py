"""Drawn categories keep their links to the rest of the table."""

import jax
import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from experiments.uncertainty import associations
from tests.tables import KEY, blank
from vbmix import Schema
from vbmix.jobs.impute.categories import DummyCoding, LevelMap


def test_items_that_share_a_scale_are_put_in_order_and_other_categories_are_not():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(500, 1)) * [1, -1, 1] + 0.7 * rng.normal(size=(500, 3))
    codes = np.array([0, 4, 2, 1, 3])  # as the alphabet leaves them
    x = np.column_stack([codes[np.digitize(latent, [-1.3, -0.4, 0.4, 1.3])], np.arange(500) % 6])
    x, schema, weights = blank(1.0 * x, 0.2), Schema.from_levels([5, 5, 5, 6]), np.ones(500)
    coding = DummyCoding.of(x, schema.levels, weights, wanted=True).with_ranks(x, schema, weights)
    assert coding.ranked == (0, 1, 2)
    assert coding.coded_levels[:3] == (tuple(codes),) * 3
    seen = ~np.isnan(x[:, 0])
    assert coding.table(x).shape == (500, 3 + 5)
    np.testing.assert_array_equal(codes[coding.table(x)[seen, 0].astype(int)], x[seen, 0])


def test_the_map_of_two_levels_is_a_logistic_regression_and_its_draws_are_as_unsure():
    rng = np.random.default_rng(0)
    stated = rng.uniform(0.1, 0.6, 20_000)
    yes = rng.random(20_000) < expit(logit(stated) - 1.5 + 3 * stated)
    chances, truth = np.column_stack([1 - stated, stated]), np.column_stack([~yes, yes])
    found = LevelMap.of(chances, truth, np.ones(truth.shape), DummyCoding((2,), ((0, 1),)))
    features = np.column_stack([stated, logit(stated)])
    peer = LogisticRegression(C=1e6).fit(features, yes).predict_proba(features)
    np.testing.assert_allclose(found.chances(chances), peer, atol=0.015)
    keys = jax.random.split(KEY, 200)
    shares = [found.drawn(key).chances(chances)[:, 1].mean() for key in keys]
    assert np.std(shares) == pytest.approx(np.sqrt(yes.var() / len(yes)), rel=0.3)


def test_ordered_answers_keep_their_correlations():
    whole, completed = associations.items(0)
    assert completed == pytest.approx(whole, abs=0.025)


def test_a_rare_level_keeps_its_coefficient():
    whole, completed = associations.rare_level(0)
    assert completed == pytest.approx(whole, abs=0.08)
