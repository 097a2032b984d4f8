"""Every family in a batch: `fit_many`, indexing, `align`, `n_active` and `cross_fit`."""

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import KEY, two_blobs
from vbmix import Status

KEYS = jax.random.split(KEY, 3)


def test_each_of_many_fits_is_the_fit_to_its_own_key_table_and_weights(model):
    tables = np.stack([two_blobs(seed, sizes=(280, 120))[0] for seed in range(3)])
    weights = np.random.default_rng(0).integers(1, 4, (3, 400))
    fits = vbmix.fit_many(model, KEYS, tables, weights=weights, n_init=1)
    assert len(fits) == 3 and fits.means.shape[0] == 3
    for one, key, table, own in zip(fits, KEYS, tables, weights, strict=True):
        alone = vbmix.fit(model, key, table, weights=own, n_init=1)
        assert float(one.objective) == pytest.approx(float(alone.objective), rel=1e-7)
        np.testing.assert_allclose(one.log_prob(table), alone.log_prob(table), atol=1e-3)


def test_a_fold_is_scored_by_a_fit_that_never_saw_it(model, x):
    held = vbmix.cross_fit(model, KEY, x, 3, n_init=1)
    fold = np.asarray(held.fold)
    assert sorted(np.bincount(fold)) == [133, 133, 134] and np.all(held.fits.converged)
    for number, fit in enumerate(held.fits):
        own = fold == number
        np.testing.assert_allclose(np.asarray(held.log_prob)[own], np.asarray(fit.log_prob(x))[own])
    wild = np.where(fold[:, None] == 1, 1e200 * x, x)
    again = vbmix.cross_fit(model, KEY, wild, 3, n_init=1)
    np.testing.assert_array_equal(again.fold, fold)
    jax.tree.map(np.testing.assert_array_equal, again.fits[1], held.fits[1])


def test_align_puts_components_in_order_and_changes_nothing_else(model, x, fit):
    if isinstance(model, vbmix.GTM):
        with pytest.raises(TypeError, match="no components that can trade places"):
            vbmix.align(fit, fit)
        return
    swapped = vbmix.align(fit, np.asarray(fit.means)[::-1])
    np.testing.assert_array_equal(swapped.means, np.asarray(fit.means)[::-1])
    np.testing.assert_allclose(swapped.predict_proba(x), np.asarray(fit.predict_proba(x))[:, ::-1])
    objective = model.step(swapped.state, vbmix.prepare(x))[1].objective
    assert float(objective) == pytest.approx(float(fit.objective), rel=1e-10)
    assert swapped.n_parameters == fit.n_parameters
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), swapped, fit)
    for aligned in vbmix.align(batch, fit):
        jax.tree.map(np.testing.assert_array_equal, aligned, fit)


def test_n_active_gives_the_fit_of_that_size_or_is_refused(model, x):
    if not isinstance(model, vbmix.StudentMixture | vbmix.LaplaceMixture):
        with pytest.raises(TypeError, match="takes no n_active"):
            vbmix.fit(model, KEY, x, n_active=1)
        return
    # From one start, since a search may or may not keep a background that is empty.
    fit, roomy = vbmix.fit(model, KEY, x, n_init=1), model.replace(n_components=3)
    one, two = vbmix.fit_many(roomy, KEY, x, n_active=[1, 2], n_init=1)
    assert np.count_nonzero(one.weights) == 1 and two.weights[2] == 0
    assert two.status == Status.CONVERGED and two.n_parameters == fit.n_parameters
    assert float(two.objective) == pytest.approx(float(fit.objective), abs=0.02)


def test_the_density_has_components_and_a_single_row_gets_advice_that_works(fit, x):
    weights, means = fit.density.components()
    np.testing.assert_allclose(weights, fit.weights)
    np.testing.assert_allclose(fit.frame.to_original(means), fit.means)
    with pytest.raises(ValueError, match=r"single row of 2 cells pass x.reshape\(1, -1\)"):
        fit.log_prob(x[0])
