"""The bin integrals, the EM step and the optimiser, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from vbmix.binned import em
from vbmix.binned.lbfgs import polish

N_BINS = 30
EDGES = np.array([-np.inf, *np.arange(-14, 15), np.inf])
TRUTH = em.Mixture(
    log_weight=np.log([0.99, 0.01]),
    mean=np.array([[0.3, -2.0], [6.0, -2.0]]),
    sd=np.array([[3.0, 4.0], [2.0, 4.0]]),
    group=np.array([[0, 0], [1, 0]], np.int32),  # the second column is shared
)
START = TRUTH._replace(
    log_weight=np.log([0.9, 0.1]),
    mean=np.array([[-1.0, 0.0], [4.0, 0.0]]),
    sd=np.array([[2.0, 3.0], [3.0, 3.0]]),
)
bin_integrals = jax.jit(em.bin_integrals, static_argnums=2)


def masses(mixture):
    below = stats.norm.cdf(EDGES, mixture.mean[..., None], mixture.sd[..., None])
    return np.einsum("k,kdb->db", np.exp(mixture.log_weight), np.diff(below))


def shortfall(mixture):
    expected = masses(mixture) * COUNTS.sum(axis=1, keepdims=True)
    return stats.entropy(COUNTS, expected, axis=1) @ COUNTS.sum(axis=1)


# The columns have different totals, as with missing cells.
COUNTS = np.random.default_rng(0).multinomial([10**6, 7 * 10**5], masses(TRUTH)).astype(float)


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 3.0), (0.0, 1.0), (-8.2, 0.5), (40.0, 1.0)])
def test_bin_integrals_are_those_of_truncated_normals(mean, sd):
    """The last two cases have bins more than 40 standard deviations out."""
    log_mass, first, second = bin_integrals(np.float64(mean), np.float64(sd), N_BINS)
    low, high = (EDGES[:-1] - mean) / sd, (EDGES[1:] - mean) / sd
    inside = np.clip(0, low, high)
    expected = stats.norm.logpdf(inside) - stats.truncnorm.logpdf(inside, low, high)
    np.testing.assert_allclose(log_mass, expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(first, stats.truncnorm.mean(low, high), rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(second, stats.truncnorm.moment(2, low, high), rtol=1e-8)


def test_em_reports_the_shortfall_and_never_raises_it():
    step, mixture, losses = jax.jit(em.em_step), START, []
    for _ in range(30):
        following, loss = jax.device_get(step(mixture, COUNTS))
        np.testing.assert_allclose(loss.sum(), shortfall(mixture), rtol=1e-7)
        mixture, losses = following, [*losses, loss.sum()]
    assert np.all(np.diff(losses) < 0)
    assert mixture.mean[0, 1] == mixture.mean[1, 1]


def test_lbfgs_reaches_the_optimum_that_scipy_finds():
    def mixture_at(p):
        return TRUTH._replace(
            log_weight=np.log([1 - p[0], p[0]]),
            mean=np.array([[p[1], p[3]], [p[2], p[3]]]),
            sd=np.array([[p[4], p[6]], [p[5], p[6]]]),
        )

    reference = optimize.minimize(
        lambda p: shortfall(mixture_at(p)),
        [0.01, 0.3, 6, -2, 3, 2, 4],
        method="Nelder-Mead",
        options={"maxfev": 3000, "fatol": 1e-6},
    )
    mixture, loss = jax.device_get(jax.jit(polish)(START, COUNTS))
    np.testing.assert_allclose(loss, reference.fun, atol=1e-3)
    np.testing.assert_allclose(mixture.mean, mixture_at(reference.x).mean, atol=0.02)
