"""The loop and the search, on a model whose every step is known."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vbmix
from tests.tables import KEY
from vbmix import Status

X = np.zeros((1, 1))


class Creep(vbmix.Model):
    """Start i moves 1% of the way from 1 to 0 at each step, on a hill of height heights[i]."""

    heights: jax.Array
    cliff: float = -jnp.inf  # the objective is NaN below this

    fit_type: ClassVar = vbmix.Fit

    def start(self, key, data, number):
        return jnp.ones(()), self.heights[number]

    def advance(self, state, data):
        position, height = state
        objective = jnp.where(position < self.cliff, jnp.nan, height - position**2)
        return (0.99 * position, height), vbmix.Info(objective)

    def coordinates(self, state):
        return state[0]

    def at_coordinates(self, state, coordinates):
        return coordinates, state[1]


def test_plain_passes_follow_the_model_and_stop_by_the_rule():
    fit = vbmix.fit(Creep(np.zeros(3)), KEY, X, accelerate=False, tol=1e-4)
    expected = -(0.99 ** (2 * np.arange(1000)))
    stop = np.argmax(np.diff(expected) < 1e-4) + 2
    assert (fit.status, fit.n_iter) == (Status.CONVERGED, stop)
    np.testing.assert_allclose(fit.trace[:stop], expected[:stop])


def test_squarem_needs_a_small_share_of_the_passes():
    fit = vbmix.fit(Creep(np.zeros(3)), KEY, X, tol=1e-12)
    assert fit.status == Status.CONVERGED and fit.n_iter < 20 and abs(fit.state[0]) < 1e-5


def test_a_zero_tolerance_runs_to_the_limit():
    fit = vbmix.fit(Creep(np.zeros(3)), KEY, X, tol=0)
    assert (fit.status, fit.n_iter) == (Status.MAX_ITER, 1000)


def test_a_failed_extrapolation_falls_back_and_nan_is_not_convergence():
    fit = vbmix.fit(Creep(np.zeros(3), cliff=0.5), KEY, X)
    assert fit.status == Status.NON_FINITE
    assert 0.5 <= fit.state[0] < 0.5 / 0.99
    assert np.all(np.diff(fit.trace[: fit.n_iter]) >= 0)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
@pytest.mark.parametrize("heights", [[np.nan, 2, 5], [1, 5, np.inf], [5, np.nan, 4]])
def test_the_best_usable_start_wins_with_its_own_trace(transform, heights):
    fit = transform(lambda model: vbmix.fit(model, KEY, X, n_init=3))(
        Creep(np.array(heights, float))
    )
    assert fit.status == Status.CONVERGED
    assert (fit.state[1], fit.trace[0]) == (5, 4)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"key": 0}, TypeError, "random key"),
        ({"n_init": 0}, ValueError, "n_init"),
        ({"max_iter": 1.5}, ValueError, "max_iter"),
        ({"tol": -1}, ValueError, "tol"),
        ({"labels": [0.5]}, ValueError, "row 0 has 0.5"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        vbmix.fit(**{"model": Creep(np.zeros(3)), "key": KEY, "x": X, **arguments})


def test_the_best_of_a_nested_batch():
    objective, status = np.array([[0.0, 9, 12], [1, 2, 3]]), np.array([[0, 1, 2], [0, 0, 0]])
    assert (
        vbmix.Fit(vbmix.Model(), None, objective, objective, status, status).best().objective == 9
    )


class Creeps(Creep):
    """Six directions, each slower than the last."""

    def start(self, key, data, number):
        return jnp.ones(6), self.heights[number]

    def advance(self, state, data):
        position, height = state
        rates = jnp.geomspace(0.3, 1e-3, 6)
        return ((1 - rates) * position, height), vbmix.Info(height - rates @ position**2)


def test_anderson_beats_squarem_on_many_slow_directions_and_never_falls():
    squarem, anderson = (
        vbmix.fit(Creeps(np.zeros(1)), KEY, X, tol=1e-18, accelerate=way)
        for way in (True, "anderson")
    )
    assert anderson.status == Status.CONVERGED and np.abs(anderson.state[0]).max() < 1e-5
    assert anderson.n_iter < squarem.n_iter / 2
    assert np.all(np.diff(anderson.trace[: anderson.n_iter]) >= 0)
