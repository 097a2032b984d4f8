"""Derivatives of a fit, against central differences of refits and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vbmix
from tests.tables import KEY, blank
from vbmix.core.implicit import gmres

RNG = np.random.default_rng(0)
X = blank(RNG.standard_t(5, size=(60, 2)) + np.repeat([-2, 2], 30)[:, None], 0.1)
INPUTS = (X, RNG.uniform(0.5, 1.5, 60), np.ones(2))
PROBE = np.array([[0.5, np.nan], [-2.0, -1.0]])
TO_THE_LAST_DIGIT = {"n_init": 1, "tol": 0, "accelerate": False, "max_iter": 2000}


def student(**settings):
    def model(knobs):
        prior = vbmix.Prior(dof=8 * knobs[0], mean=knobs[1])
        return vbmix.StudentMixture(2, prior=prior, **settings)

    return model


MODELS = {
    "joint": student(),
    "gtm": lambda knobs: vbmix.GTM((8,), basis=(3,), weight_decay=knobs[0], df=4 * knobs[1]),
    "independent": student(tails="independent"),
    "point": student(tails="point", background=False),
    "fixed": student(tails="fixed", df=4, covariance="tied"),
    "factor": student(covariance="factor", n_factors=1),
    "gaussian": student(tails="gaussian", covariance="diag"),
}


@pytest.mark.parametrize("name", MODELS)
def test_gradients_match_central_differences_of_refits(name):
    loop = TO_THE_LAST_DIGIT | {"max_iter": 10_000 if name == "point" else 2000}  # its df creeps

    def answer(x, weights, knobs, blend):
        fit = vbmix.fit(MODELS[name](knobs), KEY, x, weights=weights, **loop)
        return blend @ jnp.stack([fit.objective, jnp.sum(fit.means**2), fit.impute(PROBE)[0, 1]])

    both = jax.jit(jax.vmap(jax.value_and_grad(answer, (0, 1, 2)), (None, None, None, 0)))
    slopes = both(*INPUTS, np.eye(3))[1]
    assert (np.asarray(slopes[0])[:, np.isnan(X)] == 0).all()
    for place, slope in enumerate(slopes):
        step = 1e-5 * np.random.default_rng(place).normal(size=INPUTS[place].shape)
        above, below = (
            both(*INPUTS[:place], INPUTS[place] + move, *INPUTS[place + 1 :], np.eye(3))[0]
            for move in (step, -step)
        )
        expected = (np.asarray(above) - np.asarray(below)) / 2
        np.testing.assert_allclose(np.tensordot(slope, step, step.ndim), expected, rtol=2e-3)


def test_forward_mode_matches_too_and_a_fit_that_stopped_early_has_no_gradient():
    direction = np.random.default_rng(1).normal(size=X.shape)

    def means(x):
        return vbmix.fit(vbmix.StudentMixture(2), KEY, x, **TO_THE_LAST_DIGIT).means

    both = jax.jit(lambda step: jax.jvp(means, (X + step * direction,), (direction,)))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=2e-3)
    model = vbmix.StudentMixture(1, tails="gaussian", covariance="diag", background=False)
    early = jax.grad(lambda x: vbmix.fit(model, KEY, x, n_init=1, max_iter=2).objective)
    assert np.isnan(jax.jit(early)(X)[~np.isnan(X)]).all()


@pytest.mark.parametrize(
    "model",
    [vbmix.LaplaceMixture(2), vbmix.StudentMixture(2, cells=True)],
    ids=["laplace", "cells"],
)
def test_a_fit_that_is_not_smooth_says_so(model):
    with pytest.raises(TypeError, match="has no gradient"):
        jax.grad(lambda x: vbmix.fit(model, KEY, x).objective)(X)


def test_gmres_restarts_to_the_solution_and_admits_failure():
    rng = np.random.default_rng(0)
    axes, target = np.linalg.qr(rng.normal(size=(300, 300)))[0], rng.normal(size=300)
    solve = jax.jit(lambda matrix, target: gmres(lambda vector: matrix @ vector, target))
    slow = axes * np.geomspace(1e-3, 1, 300) @ axes.T
    np.testing.assert_allclose(solve(slow, target), np.linalg.solve(slow, target), atol=1e-3)
    np.testing.assert_allclose(solve(2 * np.eye(300), target), target / 2)
    assert not np.any(solve(slow, 0 * target))
    assert np.isnan(solve(np.roll(np.eye(300), 1, axis=0), np.eye(300)[0])).all()
