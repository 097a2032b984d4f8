"""The pure functions refuse arguments that do not suit each other. Nothing here is compiled."""

import jax
import numpy as np
import pytest

import vbmix

KEY = jax.random.key(0)
X = np.random.default_rng(0).normal(size=(30, 3))


@pytest.mark.parametrize(
    "model",
    [vbmix.StudentMixture(2, tails="gaussian"), vbmix.LaplaceMixture(2), vbmix.GTM((5,))],
    ids=lambda model: type(model).__name__,
)
def test_a_state_must_suit_the_data(model):
    narrow, wide = vbmix.prepare(X[:, :2]), vbmix.prepare(X)
    state, other = (jax.eval_shape(model.init, KEY, data) for data in (narrow, wide))
    with pytest.raises(AssertionError, match="not made for 3 columns"):
        jax.eval_shape(model.step, state, wide)
    if isinstance(model, vbmix.LaplaceMixture):
        return  # it has no statistics
    with pytest.raises(AssertionError, match="not made for 3 columns"):
        jax.eval_shape(model.statistics, state, wide)
    statistics = jax.eval_shape(model.statistics, state, narrow)
    jax.eval_shape(model.update, state, statistics)
    with pytest.raises(AssertionError, match="shape"):
        jax.eval_shape(model.update, other, statistics)
