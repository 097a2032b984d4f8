"""`fits.average()` against its members."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import vbmix
from tests.tables import KEY, two_blobs
from vbmix.core.pytree import stack

pytestmark = pytest.mark.xdist_group("command line")

X = two_blobs()[0]
GAPS = np.isnan(X)


@pytest.fixture(scope="module")
def members():
    """Three fits that differ in their answers, and in their standard units."""
    return [vbmix.fit(vbmix.StudentMixture(2), KEY, X * s + 2 * (s - 1)) for s in (1, 1.3, 0.8)]


@pytest.fixture(scope="module")
def ensemble(members):
    return stack(members).average()


def test_the_density_and_the_fills_are_the_means_of_the_members(ensemble, members):
    each = np.array([fit.log_prob(X) for fit in members])
    np.testing.assert_allclose(ensemble.log_prob(X), logsumexp(each, axis=0) - np.log(3))
    filled = np.asarray(ensemble.impute(X))
    np.testing.assert_allclose(filled, np.mean([fit.impute(X) for fit in members], axis=0))
    assert np.array_equal(filled[~GAPS], X[~GAPS])


def test_intervals_spreads_and_draws_agree_with_the_integrated_density(ensemble):
    grid = np.linspace(-20, 20, 400)
    density = np.exp(ensemble.log_prob(np.column_stack([grid, np.full(400, np.nan)])))
    below = (np.cumsum(density) - density / 2) * (grid[1] - grid[0])
    empty = np.where(np.arange(400)[:, None] < 399, np.nan, X)
    lower, upper = ensemble.impute_interval(empty, 0.8)
    ends = np.interp([0.1, 0.9], below, grid)
    np.testing.assert_allclose([lower[0, 0], upper[0, 0]], ends, atol=0.01)
    variance = np.cov(grid, aweights=density, ddof=0)
    assert float(ensemble.impute_sd(empty)[0, 0]) == pytest.approx(np.sqrt(variance), rel=0.01)
    for draws in (ensemble.sample(KEY, 1200), ensemble.impute_multiple(KEY, empty, 3)[:, :399]):
        first = np.ravel(draws[..., 0])
        assert stats.kstest(first, lambda v: np.interp(v, grid, below)).pvalue > 0.01


def test_a_failed_member_has_no_share(members):
    broken = jax.tree.map(
        lambda a: a * np.nan if np.asarray(a).dtype.kind == "f" else a, members[1]
    )
    broken = broken.replace(status=np.int32(vbmix.Status.NON_FINITE.value))
    ensemble = stack([broken, members[0]]).average()
    np.testing.assert_allclose(ensemble.log_prob(X), members[0].log_prob(X))
    np.testing.assert_allclose(ensemble.impute_sd(X), members[0].impute_sd(X))
    with pytest.raises(ValueError, match="Every fit in the batch failed"):
        broken.average()


def test_a_vmapped_batch_is_averaged_and_used_under_jit(members):
    def answers(fits, x):
        ensemble = fits.average()
        return (
            ensemble.log_prob(x),
            ensemble.impute(x),
            ensemble.impute_interval(x)[0],
            ensemble.impute_multiple(KEY, x, 1)[0] * 0 + ensemble.impute_sd(x),
        )

    fits = jax.vmap(lambda fit: fit)(stack(members))
    for traced, eager in zip(jax.jit(answers)(fits, jnp.asarray(X)), answers(fits, X), strict=True):
        np.testing.assert_allclose(traced, eager, atol=1e-7)


@pytest.mark.parametrize("model", [vbmix.StudentMixture(2), vbmix.LaplaceMixture(2)])
def test_an_ensemble_is_saved_whole(model, tmp_path):
    fits = [vbmix.fit(model, KEY, X + shift) for shift in (0, 1)]
    vbmix.save(tmp_path / "e.npz", stack(fits).average())
    loaded = vbmix.load(tmp_path / "e.npz")
    assert isinstance(loaded, vbmix.Ensemble) and len(loaded) == 2
    np.testing.assert_allclose(loaded.impute(X), (fits[0].impute(X) + fits[1].impute(X)) / 2)
