"""The blocked E-step against the textbook one, which factors a matrix for every pattern."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import vbmix
from tests.tables import KEY, blank, t_table
from vbmix.core.runtime.jit import quick_jit
from vbmix.student.updates import e_step, expectations

MODEL = vbmix.StudentMixture(3, tails="gaussian", background=False)


@quick_jit
def statistics(model, state, data):
    expected = expectations(model, state)
    return expected, e_step(model, state, expected, data)


def textbook(state, expected, x, weights):
    z = np.asarray(
        (x - np.asarray(state.frame.origin + state.frame.centre)) / state.frame.spread[None]
    )
    means, covariances = np.asarray(state.posterior.mean), np.linalg.inv(expected.precision)
    base = expected.log_weight[:-1] + (expected.log_det - expected.distance_offset) / 2
    base = np.asarray(base) + np.linalg.slogdet(covariances)[1] / 2
    evidence, first, second = 0, np.zeros_like(means), np.zeros_like(covariances)
    for seen in np.unique(~np.isnan(z), axis=0)[int(np.isnan(z).all(axis=1).any()) :]:
        rows = (~np.isnan(z) == seen).all(axis=1)
        observed = covariances[:, seen][:, :, seen]
        regression = covariances[:, :, seen] @ np.linalg.inv(observed)
        residual = z[rows][:, seen][None] - means[:, None, seen]
        distance = np.einsum("kni,kij,knj->kn", residual, np.linalg.inv(observed), residual)
        log_rho = (base - np.linalg.slogdet(2 * np.pi * observed)[1] / 2)[:, None] - distance / 2
        total = logsumexp(log_rho, axis=0)
        evidence += weights[rows] @ (total - np.log(state.frame.spread)[seen].sum())
        share, filled = (
            np.exp(log_rho - total) * weights[rows],
            residual @ regression.swapaxes(1, 2),
        )
        first += np.einsum("kn,kni->ki", share, filled)
        second += np.einsum("kn,kni,knj->kij", share, filled, filled)
        second += share.sum(axis=1)[:, None, None] * (
            covariances - regression @ covariances[:, seen]
        )
    return evidence, first, second


@pytest.fixture(scope="module")
def long_table():
    """Enough rows for every kernel: products, one shared pattern, and patterns of their own."""
    x, labels = t_table(n=60_000, df=30, missing=0.25)
    return x, labels, np.random.default_rng(0).uniform(0.5, 2, len(x))


@pytest.mark.parametrize("distance", [0, 1e5], ids=["close", "tight and far apart"])
def test_all_kernels_match_the_textbook(long_table, distance):
    x, labels, weights = long_table
    x = x + distance * labels[:, None]
    assert_textbook(vbmix.prepare(x, weights), x, weights)


def test_a_kernel_with_slots_to_spare_matches_the_textbook():
    rng = np.random.default_rng(0)
    x = blank(rng.normal(size=(200, 9)) @ rng.normal(size=(9, 9)), 0.2)
    data = vbmix.prepare(x).replace(widths=(9,))
    assert 2 < data.most_missing.max() < 9
    assert_textbook(data, x, np.ones(200))


def assert_textbook(data, x, weights):
    state = MODEL.init(KEY, data)
    for _ in range(3):
        state = MODEL.step(state, data)[0]
    expected, sums = statistics(MODEL, state, data)
    evidence, first, second = textbook(state, expected, x, weights)
    assert sums.log_evidence == pytest.approx(evidence, rel=1e-9)
    np.testing.assert_allclose(sums.first, first, atol=1e-7)
    np.testing.assert_allclose(sums.second, second, atol=1e-7 * np.abs(second).max())


def test_memory_beyond_the_data_does_not_grow_with_the_rows():
    def scratch_bytes(n):
        data = vbmix.prepare(t_table(n=n, missing=0)[0])
        state = jax.eval_shape(MODEL.init, KEY, data)
        compiled = jax.jit(MODEL.step).lower(state, data).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch_bytes(600_000) < 1.1 * scratch_bytes(60_000)


@pytest.mark.slow
def test_float32_converges_to_the_float64_clusters_on_a_million_rows():
    x = t_table(n=1_000_000, missing=0)[0]
    model = vbmix.StudentMixture(3, background=False)
    wide, narrow = (vbmix.fit(model, KEY, x.astype(dtype), n_init=1) for dtype in ("f8", "f4"))
    assert wide.converged and narrow.converged
    ours, theirs = np.argsort(narrow.means[:, 0]), np.argsort(wide.means[:, 0])
    np.testing.assert_allclose(narrow.means[ours], wide.means[theirs], atol=1e-3)
    np.testing.assert_allclose(narrow.df[ours], wide.df[theirs], rtol=0.01)
    np.testing.assert_allclose(wide.df, 3, rtol=0.03)
