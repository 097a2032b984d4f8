"""Every family under jit, vmap and grad."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vbmix
from tests.tables import KEY, agreement, two_blobs
from vbmix import Status


def test_the_fit_converges_and_its_trace_ends_at_its_objective(fit):
    trace, n_iter = np.asarray(fit.trace), int(fit.n_iter)
    assert fit.status == Status.CONVERGED
    assert trace[n_iter - 1] == fit.objective
    assert np.isnan(trace[n_iter:]).all()
    assert np.all(np.diff(trace[:n_iter]) > -1e-8)


def test_plain_steps_climb_and_the_objective_belongs_to_the_state(model, x, fit):
    data = vbmix.prepare(x)
    state, objectives = model.init(KEY, data), []
    for _ in range(10):
        state, info = model.step(state, data)
        objectives.append(float(info.objective))
    assert np.all(np.diff(objectives) > -1e-8)
    assert model.step(fit.state, data)[1].objective == pytest.approx(
        float(fit.objective), rel=1e-10
    )


def test_sweeps_over_keys_and_tolerances_trace_the_pass_once(model, x):
    chex.clear_trace_counter()

    class Counted(type(model)):
        advance = chex.assert_max_traces(type(model).advance, n=1)

    counted = Counted(**vars(model))
    for keys, tol in ((jax.random.split(KEY, 3), 1e-4), (jax.random.split(KEY, 5), 1e-5)):
        jax.eval_shape(jax.vmap(partial(vbmix.fit, counted, x=x, tol=tol)), keys)
    with pytest.raises(AssertionError, match="traced > 1 times"):
        jax.eval_shape(partial(vbmix.fit, counted, x=x, max_iter=7), KEY)


def test_a_jitted_sweep_over_keys_matches_the_eager_fit(model, x, fit):
    sweep = jax.jit(jax.vmap(lambda key: vbmix.fit(model, key, x)))
    fits = sweep(jnp.stack([KEY, jax.random.key(1), jax.random.key(2)]))
    assert fits.objective[0] == pytest.approx(float(fit.objective), rel=1e-8)
    assert fits.best().objective == fits.objective.max()
    with pytest.raises(ValueError, match="batch of fits"):
        fits.predict(x)


def test_a_broken_table_under_vmap_leaves_its_neighbour_alone(model, x):
    infinite, hollow = x.copy(), x.copy()
    infinite[3, 1], hollow[:, 0] = np.inf, np.nan
    fits = jax.jit(jax.vmap(lambda table: vbmix.fit(model, KEY, table, n_init=1)))(
        np.stack([infinite, x, hollow])
    )
    alone = vbmix.fit(model, KEY, x, n_init=1)
    assert fits.status.tolist() == [Status.INVALID_DATA, Status.CONVERGED, Status.INVALID_DATA]
    assert fits.best().objective == pytest.approx(float(alone.objective), rel=1e-8)
    np.testing.assert_allclose(fits.best().means, alone.means, atol=1e-5)


def test_repeated_calls_compile_nothing(model, x, fit, caplog):
    fit.predict(x)
    other = two_blobs(seed=1, sizes=(270, 120))[0]
    with jax.log_compiles():
        vbmix.fit(model, jax.random.key(5), other, tol=1e-5).predict(other)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_log_prob_has_the_right_gradient_through_gaps_and_at_a_centre(fit):
    rows = np.array([[-2.1, np.nan], [2.3, 3.1], [np.nan, np.nan], np.asarray(fit.means)[0]])
    gradient = np.asarray(jax.jit(jax.grad(lambda rows: fit.log_prob(rows).sum()))(rows))
    assert np.isfinite(gradient).all()
    nudge = np.array([1e-6, 0])
    slope = (np.asarray(fit.log_prob(rows + nudge)) - np.asarray(fit.log_prob(rows - nudge))) / 2e-6
    np.testing.assert_allclose(gradient[:3, 0], slope[:3], atol=1e-5)


def test_float32_far_from_the_origin_finds_the_same_clusters(model, x, fit):
    narrow = (x + 1e4).astype(np.float32)
    result = vbmix.fit(model, KEY, narrow, weights=np.ones(len(x)))
    assert result.status == Status.CONVERGED
    assert result.objective.dtype == result.predict_proba(narrow).dtype == np.float32
    assert agreement(result.predict(narrow), fit.predict(x)) > 0.95


def test_float64_rows_keep_their_digits_without_64_bit_mode(model, x, fit):
    distant = x + 1e10
    with jax.enable_x64(False):
        result = vbmix.fit(model, KEY, distant)
        labels, filled = result.predict(distant), result.impute(distant)
    assert agreement(labels, fit.predict(x)) > 0.95
    np.testing.assert_allclose(filled - 1e10, fit.impute(x), atol=0.1)
