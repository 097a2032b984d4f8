"""The blocked E-step against the textbook one, which factors a matrix for every pattern."""

import jax
import numpy as np
import pytest
from scipy.special import digamma, gammaln, logsumexp

import vbmix
from tests.tables import KEY, blank, t_table
from vbmix.core.runtime.jit import quick_jit
from vbmix.student.updates import e_step, expectations

MODEL = vbmix.StudentMixture(3, background=False)


@quick_jit
def statistics(model, state, data):
    expected = expectations(model, state)
    return expected, e_step(model, state, expected, data)


def textbook(state, expected, x, weights, gaussian):
    """log ρ as the paper has it, from the observed block of each covariance."""
    z = (x - np.asarray(state.frame.origin + state.frame.centre)) / np.asarray(state.frame.spread)
    expected = jax.tree.map(np.asarray, expected)
    means, covariances = np.asarray(state.posterior.mean), np.linalg.inv(expected.precision)
    base = expected.log_weight[:-1] + (expected.log_det + np.linalg.slogdet(covariances)[1]) / 2
    alpha, beta, jensen = (part[:, None] for part in expected.tail[:3])
    parts = []
    for seen in np.unique(~np.isnan(z), axis=0)[int(np.isnan(z).all(axis=1).any()) :]:
        rows = (~np.isnan(z) == seen).all(axis=1)
        observed = covariances[:, seen][:, :, seen]
        regression = covariances[:, :, seen] @ np.linalg.inv(observed)
        residual = z[rows][:, seen][None] - means[:, None, seen]
        distance = np.einsum("kni,kij,knj->kn", residual, np.linalg.inv(observed), residual)
        distance += expected.distance_offset[:, None]
        shape, rate = alpha + seen.sum() / 2, beta + distance / 2
        tail = (
            jensen + alpha * np.log(beta) - gammaln(alpha) + gammaln(shape) - shape * np.log(rate)
        )
        u, log_u = shape / rate, digamma(shape) - np.log(rate)
        if gaussian:
            tail, u, log_u = -distance / 2, 1, 0
        log_rho = (base - np.linalg.slogdet(2 * np.pi * observed)[1] / 2)[:, None] + tail
        total = logsumexp(log_rho, axis=0)
        r, filled = np.exp(log_rho - total) * weights[rows], residual @ regression.swapaxes(1, 2)
        second = np.einsum("kn,kni,knj->kij", r * u, filled, filled)
        second += r.sum(axis=1)[:, None, None] * (covariances - regression @ covariances[:, seen])
        evidence = weights[rows] @ (total - np.log(state.frame.spread)[seen].sum())
        first = np.einsum("kn,kni->ki", r * u, filled)
        parts.append((evidence, (r * u).sum(axis=1), (r * log_u).sum(axis=1), first, second))
    return map(sum, zip(*parts, strict=True))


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
    assert_textbook(data, x, np.ones(200), MODEL.replace(tails="gaussian"))


def assert_textbook(data, x, weights, model=MODEL):
    state = model.init(KEY, data)
    for _ in range(3):
        state = model.step(state, data)[0]
    expected, sums = statistics(model, state, data)
    gaussian = model.tails == "gaussian"
    evidence, scale, log_scale, first, second = textbook(state, expected, x, weights, gaussian)
    np.testing.assert_allclose([sums.scale, sums.log_scale], [scale, log_scale], rtol=1e-7)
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


def test_float32_converges_to_the_float64_clusters_on_a_million_rows():
    x = t_table(n=1_000_000, missing=0)[0]
    model = vbmix.StudentMixture(3, background=False)
    wide, narrow = (vbmix.fit(model, KEY, x.astype(dtype), n_init=1) for dtype in ("f8", "f4"))
    assert wide.converged and narrow.converged
    ours, theirs = np.argsort(narrow.means[:, 0]), np.argsort(wide.means[:, 0])
    np.testing.assert_allclose(narrow.means[ours], wide.means[theirs], atol=1e-3)
    np.testing.assert_allclose(narrow.df[ours], wide.df[theirs], rtol=0.01)
    np.testing.assert_allclose(wide.df, 3, rtol=0.03)
