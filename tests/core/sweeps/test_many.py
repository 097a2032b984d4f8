"""`fit_many`, and the fits of a batch."""

import os

import jax
import numpy as np
import pandas as pd
import pytest

import vbmix
from tests.tables import KEY, two_blobs
from vbmix import Status
from vbmix.core.runtime import compile_cache

pytestmark = pytest.mark.xdist_group("student")

MODEL, KEYS = vbmix.StudentMixture(2), jax.random.split(KEY, 6)
X, LABELS = two_blobs(sizes=(280, 120))


@pytest.fixture(scope="module")
def fits():
    return vbmix.fit_many(MODEL, KEYS, X, n_init=1)


def test_a_batch_is_indexed_as_an_array_is(fits):
    marked = fits.replace(n_iter=np.arange(6))
    assert [one.n_iter for one in marked] == [0, 1, 2, 3, 4, 5] and marked[-1].n_iter == 5
    assert marked[1::3].n_iter.tolist() == marked[np.arange(6) % 3 == 1].n_iter.tolist() == [1, 4]
    assert jax.jit(lambda place: marked[place].n_iter)(4) == 4
    nested = jax.tree.map(lambda leaf: np.reshape(leaf, (2, 3, *np.shape(leaf)[1:])), marked)
    assert nested[1, 0].n_iter == nested[1][0].n_iter == 3 and nested.means.shape == (2, 3, 2, 2)
    for place in (6, -7):
        with pytest.raises(IndexError):
            marked[place]
    with pytest.raises(TypeError, match="one fit"):
        marked[0][0]
    assert marked[0]


def test_it_is_the_vmapped_fit_and_traces_as_that(fits):
    def sweep(keys):
        return vbmix.fit_many(MODEL, keys, X, n_init=1)

    traced = jax.jit(sweep, compiler_options=vbmix.compiler_options())(KEYS)
    assert jax.tree.map(np.shape, traced.state).posterior.mean == (6, 2, 2)
    assert jax.tree.structure(traced) == jax.tree.structure(fits)
    np.testing.assert_allclose(traced.objective, fits.objective, rtol=1e-9)
    np.testing.assert_allclose(traced.means, fits.means, atol=1e-6)


def test_one_kept_program_serves_any_number_of_fits(tmp_path, caplog):
    model = vbmix.StudentMixture(1, tails="gaussian", covariance="diag", background=False)
    new = {"n_init": 1, "max_iter": 10 + os.getpid() % 5000}  # one from JAX's cache cannot be kept
    with vbmix.keep_programs(tmp_path):
        first = vbmix.fit_many(model, KEYS, X, **new)
        assert len(list(tmp_path.iterdir())) == 1
        compile_cache.LOADED.clear()
        with jax.log_compiles():
            again = vbmix.fit_many(model, KEYS[:3], np.stack([X, X + 1, X]), **new)
    assert len(list(tmp_path.iterdir())) == 1 and "solve" not in caplog.text
    assert again.objective[2] == first.objective[2]


def test_a_broken_table_is_named_and_the_others_are_fitted(fits):
    tables = np.stack([X] * 6)
    tables[0, 3, 1], tables[4, :, 0] = np.inf, np.nan
    with pytest.warns(RuntimeWarning, match=r"2 of 6 fits \(0, 4\).*infinite in row 3"):
        found = vbmix.fit_many(MODEL, KEYS, tables, n_init=1)
    assert [Status(int(own.status)).name[0] for own in found] == list("ICCCIC")
    assert np.isnan(found[4].means).all() and found.objective[5] == fits.objective[5]
    assert found.best().converged


def test_frames_of_unequal_length_keep_their_names():
    frames = [pd.DataFrame(X[cut:], columns=["a", "b"]) for cut in (0, 50)]
    found = vbmix.fit_many(MODEL, KEY, frames, n_init=1)
    assert found.columns == ("a", "b")
    np.testing.assert_allclose([own.state.counts.sum() for own in found], [400, 350], atol=0.1)
    with pytest.raises(ValueError, match="same columns"):
        vbmix.fit_many(MODEL, KEY, [frames[0], frames[0][["b", "a"]]], n_init=1)


@pytest.mark.parametrize(
    ("keys", "given", "error", "message"),
    [
        (KEY, {}, ValueError, "Nothing varies"),
        (3, {}, TypeError, "key must be"),
        (KEYS[:0], {}, ValueError, "keys is empty"),
        (
            KEYS,
            {"weights": np.ones((5, 400))},
            ValueError,
            "leading axis of 5, but the batch has 6",
        ),
        (KEYS, {"weights": np.ones(6)}, ValueError, "one for each row"),
        (KEYS, {"n_active": 3}, ValueError, "n_active must be one integer from 1 to"),
        (KEYS, {"n_inits": 3}, TypeError, "n_inits"),
    ],
)
def test_bad_arguments_are_named(keys, given, error, message):
    with pytest.raises(error, match=message):
        vbmix.fit_many(MODEL, keys, X, **given)


def test_a_traced_sweep_over_sizes_is_sent_to_n_active():
    with pytest.raises(TypeError, match="n_active"):
        jax.jit(lambda x: vbmix.sweep_components(MODEL, KEY, x, [1, 2]))(X)


def test_aligned_bootstrap_means_spread_as_their_standard_errors_say(fits):
    counts = np.random.default_rng(0).multinomial(400, np.full(400, 1 / 400), 200)
    refits = vbmix.fit_many(MODEL, jax.random.split(KEY, 200), X, weights=counts, n_init=1)
    aligned, errors = vbmix.align(refits, fits[0]), fits[0].standard_errors(X)
    assert np.all(np.std(refits.means, axis=0) > 5 * errors.means)  # labels switch
    for name in ("means", "weights", "scales"):
        spread = np.std(getattr(aligned, name), axis=0)
        np.testing.assert_allclose(spread, getattr(errors, name), rtol=0.2, err_msg=name)
