"""A fit among other code: online updates, numpyro, and worker processes."""

import subprocess
import sys

import numpy as np
import pytest

import vbmix
from tests.tables import KEY, two_blobs

pytestmark = pytest.mark.xdist_group("student")


@pytest.mark.parametrize("size", [1, 10])
def test_small_batches_do_not_wear_a_fit_down(size):
    def rows(seed, n):
        rng = np.random.default_rng(seed)
        return rng.normal(size=(n, 2)) + 8 * (rng.random((n, 1)) < 0.02)

    # Weights of 5 make this shared shape a table of 2,000 rows.
    first = two_blobs(sizes=(392, 8))[0] + 3
    first[392:] += 2
    fit = vbmix.fit(vbmix.StudentMixture(2), KEY, first, weights=np.full(400, 5))
    held_out, shares = rows(1, 400), []
    before = float(np.mean(fit.log_prob(held_out)))
    for batch in rows(2, 1000).reshape(-1, size, 2):
        fit = fit.partial_fit(batch)
        shares.append(np.min(np.asarray(fit.weights)))
    assert 0.016 < min(shares) <= max(shares) < 0.026
    assert float(np.mean(fit.log_prob(held_out))) > before - 0.005


def test_a_background_says_why_it_has_no_mean():
    x = two_blobs()[0]
    x[:20] = np.random.default_rng(0).uniform(-20, 20, (20, 2))
    fit = vbmix.fit(vbmix.StudentMixture(2), KEY, x)
    assert fit.background_weight > 0
    with pytest.raises(NotImplementedError, match="too heavy"):
        _ = fit.to_numpyro().mean


FORKING = """
import multiprocessing, jax, numpy, vbmix
key, x = jax.random.key(0), numpy.eye(3)
vbmix.prepare(x)
def work():
    vbmix.fit(vbmix.StudentMixture(1), key, x)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(work).get(60)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
def test_a_forked_worker_is_told_to_spawn():
    ended = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True)
    assert "get_context('spawn')" in ended.stderr.splitlines()[-1]
