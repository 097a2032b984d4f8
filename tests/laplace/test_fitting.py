"""Both ways of fitting a Laplace mixture."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import vbmix
from vbmix.laplace.model import LaplaceMixture

KEY = jax.random.key(0)
both_methods = pytest.mark.parametrize("method", ["em", "adam"])


def with_gaps_of(simulation, x):
    return np.where(np.isnan(simulation.x), np.nan, x)


def parameters(fit, state):
    at_state = fit.replace(state=state)
    return np.array(at_state.weights), np.array(at_state.means), np.array(at_state.scales)


@both_methods
def test_recovers_simulated_parameters(simulation, method):
    fit = vbmix.fit(LaplaceMixture(3, method=method), KEY, simulation.x)
    order = np.argsort(-np.asarray(fit.weights))
    assert fit.converged
    assert_allclose(np.asarray(fit.weights)[order], simulation.weights, atol=0.03)
    assert_allclose(np.asarray(fit.means)[order], simulation.means, atol=0.12)
    assert_allclose(np.asarray(fit.scales)[order], simulation.scales, rtol=0.15)

    def log_likelihood(weights, means, scales):
        cells = stats.laplace.logpdf(simulation.x[:, None], means, scales)
        return special.logsumexp(np.log(weights) + np.nansum(cells, axis=2), axis=1).sum()

    assert float(fit.objective) == pytest.approx(log_likelihood(*parameters(fit, fit.state)))
    # By Wilks' theorem, twice the gain on the truth is χ² on the 20 free parameters.
    assert 0.001 < stats.chi2(20).cdf(2 * (fit.objective - log_likelihood(*simulation[:3]))) < 0.999


def test_an_em_step_is_the_textbook_one(simulation, em_fit):
    model, x, data = em_fit.model, simulation.x, vbmix.prepare(simulation.x)
    state = model.init(KEY, model.prepare(x))
    weights, means, scales = parameters(em_fit, state)
    log_joint = np.log(weights) + np.nansum(stats.laplace.logpdf(x[:, None], means, scales), axis=2)
    shares = special.softmax(log_joint, axis=1) * ~np.isnan(x).all(axis=1, keepdims=True)
    for k, column in np.ndindex(3, 3):
        seen = ~np.isnan(x[:, column])
        cells, held = x[seen, column], shares[seen, k]
        means[k, column] = np.quantile(cells, 0.5, weights=held, method="inverted_cdf")
        scales[k, column] = np.average(np.abs(cells - means[k, column]), weights=held)

    stepped, info = model.step(state, data)
    assert_allclose(info.objective, special.logsumexp(log_joint, axis=1).sum())
    expected = shares.sum(axis=0) / shares.sum(), means, scales
    for found, wanted in zip(parameters(em_fit, stepped), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-10)


@pytest.mark.parametrize("kind", ["smooth", "ratings", "cauchy"])
def test_em_never_lowers_the_likelihood(simulation, kind):
    rng = np.random.default_rng(1)
    x = {
        "smooth": rng.normal(size=(3000, 3)) @ rng.normal(size=(3, 3)),
        "ratings": np.clip(np.round(simulation.x / 2), -2, 2),
        "cauchy": rng.standard_cauchy((3000, 3)),
    }[kind]
    model = LaplaceMixture(3)
    data = model.prepare(with_gaps_of(simulation, x))
    state, plain = model.init(KEY, data), []
    for _ in range(40):
        state, info = model.step(state, data)
        plain.append(info.objective)
    accelerated = vbmix.fit(model, KEY, data, n_init=1).trace
    for trace in (np.array(plain), np.asarray(accelerated)):
        assert np.nanmin(np.diff(trace)) > -1e-8
        assert np.nanmax(trace) > trace[0] + 1


@both_methods
def test_ties_and_constant_columns_do_not_collapse_a_scale(simulation, method):
    rng = np.random.default_rng(2)
    ratings = rng.choice([1, 2, 3, 4, 5], 3000, p=[0.2, 0.05, 0.05, 0.1, 0.6])
    mostly_zero = np.where(rng.random(3000) < 0.6, 0, rng.normal(5, 1, 3000))
    x = with_gaps_of(simulation, np.column_stack([ratings, mostly_zero, np.full(3000, 7.0)]))
    fit = vbmix.fit(LaplaceMixture(3, method=method), KEY, x)
    assert fit.converged and np.isfinite(fit.objective)
    # At half a step, the density of a rating times the step is a probability of at most 1.
    assert np.all(np.asarray(fit.scales) >= [0.5 - 1e-9, 0.1, 2.0**-11])
    assert_allclose(np.asarray(fit.impute(x))[:, 2], 7, atol=0.05)


def test_fewer_rows_than_components(simulation):
    weights = np.zeros(3000)
    rows = np.flatnonzero(~np.isnan(simulation.x).any(axis=1))[:2]
    weights[rows] = 1
    fit = vbmix.fit(LaplaceMixture(3), KEY, simulation.x, weights=weights)
    assert fit.converged and np.isfinite(fit.means).all() and np.all(np.asarray(fit.scales) > 0)


def test_a_given_optimizer_takes_the_steps_and_min_scale_bounds_them():
    x = np.array([[0.0, 1], [1, 2], [2, 4], [3, 8], [9, 16]])
    floor = np.array([1e-3, 1e3])
    model = LaplaceMixture(
        1, method="adam", optimizer=optax.sgd(0.1), starts="random", min_scale=floor
    )
    data = vbmix.prepare(x)
    state = model.init(KEY, data)
    before, after = state.parameters, model.step(state, data)[0].parameters
    frame = jax.tree.map(np.asarray, state.frame)
    scales = np.exp(before.log_scales)
    residual = (x - frame.origin - frame.centre) / frame.spread - np.asarray(before.locations)
    step = 0.1 * np.sign(residual).mean(axis=0) / scales
    assert_allclose(after.locations, np.asarray(before.locations) + step)
    assert_allclose(np.exp(after.log_scales)[0, 1] * frame.spread[1], floor[1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "sgd"}, "method must be one of 'em', 'adam'"),
        ({"batch_size": 0}, "batch_size must be an integer"),
        ({"learning_rate": -1.0}, "learning_rate must be finite and positive"),
        ({"min_scale": 0}, "min_scale must be finite and positive"),
        ({"min_scale": [1, 2]}, "each of the 3 columns"),
        ({"optimizer": optax.sgd(0.1)}, "together with method='adam'"),
        ({"method": "adam", "optimizer": optax.sgd}, "must be an optax optimiser"),
    ],
)
def test_bad_settings_are_named(simulation, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vbmix.fit(LaplaceMixture(3, **settings), KEY, simulation.x)


def test_labels_are_refused(simulation):
    with pytest.raises(ValueError, match="cannot use labels"):
        vbmix.fit(LaplaceMixture(3), KEY, simulation.x, labels=np.zeros(3000))
