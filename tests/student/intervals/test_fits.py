"""Whole fits to interval cells, against maximum likelihood by SciPy and the true parameters."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import vbmix
from tests.tables import KEY
from vbmix import Intervals

pytestmark = pytest.mark.xdist_group("interval fits")
NAN = np.nan
MEANS, SCALE = np.array([[0, 0, 0.0], [4, -3, 3]]), (np.eye(3) + 1) / 2
MIXTURE = vbmix.StudentMixture(2)
NORMAL = vbmix.StudentMixture(1, tails="gaussian", background=False)
CLUSTER = np.arange(600) % 2
NOISE = np.random.default_rng(0).multivariate_normal(np.zeros(3), SCALE, 600)
X = MEANS[CLUSTER] + NOISE


def limited(x):
    """Half of a cluster's cells lie beyond each limit, and a row can have two such cells."""
    return Intervals.from_limits(x, below=[0, -3, NAN], above=[NAN, NAN, 3])


def bracketed(x, width=1.0):
    return Intervals(np.floor(x / width) * width, np.floor(x / width) * width + width)


def in_order(fit):
    order = np.argsort(fit.means[:, 0])
    return np.asarray(fit.means)[order], np.asarray(fit.scales)[order]


def tobit(lower, upper, others):
    """The censored column's mean, variance and covariances by maximum likelihood."""
    centred, exact = others - others.mean(axis=0), lower == upper

    def loss(p):
        given = stats.norm(p[0] + centred @ p[1:3], np.exp(p[3]))
        mass = given.cdf(np.nan_to_num(upper, nan=99)) - given.cdf(np.nan_to_num(lower, nan=-99))
        return -np.log(np.where(exact, given.pdf(lower), mass) + 1e-300).sum()

    found, covariance = optimize.minimize(loss, np.zeros(4)), centred.T @ centred / len(others)
    slopes = found.x[1:3]
    variance = np.exp(2 * found.x[3]) + slopes @ covariance @ slopes
    return found.x[0], np.append(variance, covariance @ slopes)


@pytest.mark.parametrize("kind", ["limit", "both sides", "brackets", "one inspection"])
def test_one_normal_is_the_tobit_estimate(kind):
    y, seen_at = NOISE[:, :1], np.random.default_rng(1).normal(size=(600, 1))
    own = {
        "limit": Intervals.from_limits(y, below=0.5),
        "both sides": Intervals.from_limits(y, below=seen_at - 0.5, above=seen_at + 0.5),
        "brackets": bracketed(y, 1.5),
        "one inspection": Intervals(
            *(np.where(s * y > s * seen_at, seen_at, NAN) for s in (1, -1))
        ),
    }[kind]
    cells = jax.tree.map(lambda end: np.hstack([end, NOISE[:, 1:]]), own)
    fit = vbmix.fit(NORMAL, KEY, cells, n_init=1, tol=1e-9)
    mean, covariances = tobit(own.lower[:, 0], own.upper[:, 0], NOISE[:, 1:])
    assert fit.converged and fit.means[0, 0] == pytest.approx(mean, abs=1e-3)
    np.testing.assert_allclose(fit.scales[0, 0], covariances, rtol=1e-3)


@pytest.mark.parametrize("censor", [limited, bracketed])
def test_a_mixture_recovers_its_clusters_and_its_background(censor):
    x = X.copy()
    x[:40] = np.random.default_rng(0).uniform(-15, 15, (40, 3))
    fit = vbmix.fit(MIXTURE, KEY, censor(x))
    means, scales = in_order(fit)
    parts = [X[40:][CLUSTER[40:] == k] for k in (0, 1)]
    assert fit.converged and fit.background_weight == pytest.approx(40 / 600, abs=0.015)
    np.testing.assert_allclose(means, [part.mean(axis=0) for part in parts], atol=0.06)
    np.testing.assert_allclose(scales, [np.cov(part.T) for part in parts], atol=0.2)


def test_equal_bounds_are_the_table_itself():
    x = np.where(np.random.default_rng(0).random(X.shape) < 0.1, NAN, X)
    data = vbmix.prepare(Intervals(x, x.copy()))
    assert data.bounds is None
    jax.tree.map(np.testing.assert_array_equal, data, vbmix.prepare(x))


def test_bounds_that_say_nothing_change_nothing():
    def same(cells, expected):
        found, expected = (vbmix.fit(MIXTURE, KEY, own, start=MEANS) for own in (cells, expected))
        assert found.objective == pytest.approx(float(expected.objective), abs=0.1)
        np.testing.assert_allclose(found.scales, expected.scales, atol=0.01)

    hidden = np.random.default_rng(0).random(X.shape) < [[0.6, 0.4, 0]]
    cells = Intervals.from_limits(np.where(hidden, NAN, X), above=[NAN, NAN, 3])
    same(Intervals(np.where(hidden, -10, cells.lower), np.where(hidden, 1e6, cells.upper)), cells)
    same(Intervals(cells.lower, np.where(hidden, 1e4, cells.upper)), cells)
    lower = np.minimum(np.floor(X), 3)
    same(*(Intervals(lower, np.where(lower == 3, last, lower + 1)) for last in (999999, NAN)))


def test_weights_are_copies():
    cells, weights = limited(X), np.arange(600) % 3
    weighted = vbmix.fit(MIXTURE, KEY, cells, weights=weights, start=MEANS)
    copied = vbmix.fit(MIXTURE, KEY, cells[np.repeat(np.arange(600), weights)], start=MEANS)
    assert weighted.objective == pytest.approx(float(copied.objective), rel=1e-9)
    np.testing.assert_allclose(weighted.scales, copied.scales, atol=1e-6)


class Turning(vbmix.Model):
    """Its objective is level at the top, and then falls to where it rests."""

    takes_intervals = True

    def start(self, key, data, number):
        return jax.numpy.zeros((), int)

    def advance(self, state, data):
        objectives = jax.numpy.array([-90.0, -30, -10, -10, -15, -20, -22])
        return state + 1, vbmix.Info(objectives.at[state].get(mode="clip"))


@pytest.mark.parametrize(("censor", "objective"), [(limited, -22), (np.asarray, -10)])
def test_an_objective_that_turns_and_falls_has_not_converged(censor, objective):
    fit = vbmix.fit(Turning(), KEY, censor(X))
    assert fit.converged and fit.objective == objective


@pytest.mark.parametrize("width", [1e-4, 1e-2])
def test_narrow_brackets_are_exact_cells(width):
    fit, exact = (
        vbmix.fit(MIXTURE, KEY, own, start=MEANS)
        for own in (Intervals(X - width / 2, X + width / 2), X)
    )
    assert fit.converged
    assert fit.objective - X.size * np.log(width) == pytest.approx(float(exact.objective), abs=0.05)
    np.testing.assert_allclose(fit.scales, exact.scales, atol=0.005)


def test_rows_of_several_intervals_narrow_no_column():
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), SCALE, 20_000)
    fit = vbmix.fit(NORMAL, KEY, Intervals.from_limits(x, below=0.25), n_init=1)
    np.testing.assert_allclose(fit.means[0], x.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(fit.scales[0], np.cov(x.T), atol=0.04)


def test_a_stream_with_intervals_in_its_last_chunk_alone_resumes(tmp_path):
    def stream(cells, **options):
        return vbmix.fit_stream(NORMAL, KEY, [NOISE[:400], cells], chunk_rows=200, **options)

    last, path = limited(NOISE[400:]), tmp_path / "checkpoint"
    options = {"n_init": 1, "tol": 1e-9, "pilot_rows": 100, "checkpoint": path}
    assert not stream(last, max_iter=2, **options).converged
    fit, cells = stream(last, **options), jax.tree.map(lambda e: np.vstack([NOISE[:400], e]), last)
    data = vbmix.prepare(cells, pilot_rows=100)
    assert fit.converged
    assert NORMAL.step(fit.state, data)[1].objective == pytest.approx(float(fit.objective), 1e-9)
    whole = vbmix.fit(NORMAL, KEY, cells, n_init=1, tol=1e-9)
    np.testing.assert_allclose(fit.means, whole.means, atol=1e-3)
    with pytest.raises(ValueError, match="belongs to another"):
        stream(last.replace(upper=np.where(last.censored, last.upper + 1, last.upper)), **options)


def test_the_gradient_in_a_limit_is_that_of_differences():
    censored = NOISE < 0.3

    @jax.jit
    def summary(limit):
        ends = (jax.numpy.where(censored, end, NOISE) for end in (-np.inf, limit))
        fit = vbmix.fit(NORMAL, KEY, Intervals(*ends), n_init=1, tol=1e-13)
        return jax.numpy.stack([fit.objective, fit.means[0, 0], fit.scales[0, 0, 1]])

    slope = jax.jit(lambda limit: jax.jvp(summary, (limit,), (1.0,)))
    difference = (slope(0.3001)[0] - slope(0.2999)[0]) / 2e-4
    np.testing.assert_allclose(slope(0.3)[1], difference, rtol=1e-6)


@pytest.mark.parametrize(
    "model", [vbmix.LaplaceMixture(2), vbmix.GTM(), vbmix.BinMarginalMixture(2)]
)
def test_other_families_refuse(model):
    cells = limited(X)
    data = vbmix.prepare(cells)
    for call in (
        lambda: vbmix.fit(model, KEY, cells),
        lambda: vbmix.fit(model, KEY, data),
        lambda: vbmix.cross_fit(model, KEY, cells),
        lambda: model.init(KEY, data),
        lambda: model.step(None, data),
    ):
        with pytest.raises(ValueError, match="takes no cells that are intervals"):
            call()


def test_counts_refuse():
    with pytest.raises(ValueError, match="takes no cells that are intervals"):
        vbmix.BinCounts.from_rows(X).add_rows(limited(X))
