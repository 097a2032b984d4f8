"""Wrong cells, against a search over every set of flags with SciPy's densities."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import vbmix
from tests.tables import KEY, agreement, blank, wrong_cells
from vbmix import StudentMixture
from vbmix.core.run import Budget, Run
from vbmix.student import background
from vbmix.student.cellwise import fit as cellwise

pytestmark = pytest.mark.xdist_group("four columns")

X, LABELS, WRONG = wrong_cells()
MODEL = StudentMixture(2, cells=True)


@pytest.fixture(scope="module")
def fit():
    return vbmix.fit(MODEL, KEY, X)


def flat_density(fit, x):
    frame = fit.frame
    standard = (x - np.asarray(frame.origin + frame.centre)) / np.asarray(frame.spread)
    return np.asarray(background.cell_log_density(frame, standard.T)).T - np.log(frame.spread)[:4]


def best_explanation(fit, row, flat):
    """The component and the flagged cells of the highest joint probability."""
    weights, means, scales, df = map(np.asarray, (fit.weights, fit.means, fit.scales, fit.df))
    seen, odds = np.flatnonzero(~np.isnan(row)), float(fit.cell_rate / (1 - fit.cell_rate))
    scores = {}
    for k, size in itertools.product(range(2), range(len(seen) // 2 + 1)):
        for flagged in itertools.combinations(seen, size):
            kept = np.setdiff1d(seen, flagged)
            t = stats.multivariate_t(means[k, kept], scales[k][np.ix_(kept, kept)], df[k])
            penalty = size * np.log(odds) + flat[list(flagged)].sum()
            scores[k, flagged] = np.log(weights[k]) + t.logpdf(row[kept]) + penalty
    return max(scores, key=scores.get)


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_flags_and_expectations_match_brute_force(fit, covariance):
    if covariance == "diag":
        fit = vbmix.fit(MODEL.replace(covariance="diag"), KEY, X, n_init=1)
    x = blank(X, 0.1)
    flag, expected, deviation = map(np.asarray, fit.cells(x))
    means, scales, df = map(np.asarray, (fit.means, fit.scales, fit.df))
    flat, rows = flat_density(fit, np.nan_to_num(x)), np.r_[0:30, np.flatnonzero(WRONG.any(1))[:40]]
    n_equal = 0
    for i in rows:
        k, flagged = best_explanation(fit, x[i], flat[i])
        if tuple(np.flatnonzero(flag[i])) != flagged:
            continue
        n_equal += 1
        for j in range(4):
            rest = np.setdiff1d(np.flatnonzero(~np.isnan(x[i])), [j, *flagged])
            inverse, residual = (
                np.linalg.inv(scales[k][np.ix_(rest, rest)]),
                (x[i] - means[k])[rest],
            )
            slope = scales[k][j, rest] @ inverse
            variance = scales[k][j, j] - slope @ scales[k][rest, j]
            variance *= (df[k] + residual @ inverse @ residual) / (df[k] + len(rest))
            assert expected[i, j] == pytest.approx(means[k, j] + slope @ residual)
            size = (x[i, j] - expected[i, j]) / np.sqrt(variance)
            assert deviation[i, j] == pytest.approx(size, nan_ok=True)
    assert n_equal >= 0.97 * len(rows)  # the search is greedy


def test_wrong_cells_are_found_and_do_not_mislead(fit):
    flag = np.asarray(fit.cells(X).flag)
    assert flag[WRONG].mean() > 0.95 and flag[~WRONG].mean() < 0.01
    assert float(fit.cell_rate) == pytest.approx(WRONG.mean(), abs=0.005)
    assert agreement(fit.predict(X), LABELS) > 0.95
    np.testing.assert_allclose(fit.scales, [0.8 + 0.2 * np.eye(4)] * 2, atol=0.25)


def test_the_objective_is_the_bound_plus_the_penalty_of_the_flags(fit):
    assert fit.trace[fit.n_iter - 1] == fit.objective
    assert fit.objective > vbmix.fit(StudentMixture(2), KEY, X).objective + 100
    flag = np.asarray(fit.cells(X).flag)
    bound = MODEL.step(fit.state, vbmix.prepare(np.where(flag, np.nan, X)))[1].objective
    penalty = flat_density(fit, X)[flag].sum() + stats.bernoulli(flag.mean()).logpmf(flag).sum()
    assert float(fit.objective) == pytest.approx(float(bound + penalty), abs=0.5)


@pytest.mark.parametrize("change", [-50.0, 50.0])
def test_a_round_of_flagging_is_kept_only_if_it_raises_the_objective(fit, change):
    run = Run(fit.state, fit.objective - change, fit.trace, fit.n_iter, fit.status)
    model, budget = MODEL.replace(cells=False), Budget(10, 1000, True)
    after, gained = cellwise._round(model, run, vbmix.prepare(X), 1e-6, budget)
    assert bool(gained) == (change > 0)
    assert float(after.objective) == pytest.approx(float(fit.objective) - min(change, 0), abs=0.5)


def test_a_wrong_cell_neither_changes_nor_spoils_an_imputation(fit):
    x = X.copy()
    x[0], x[1] = [np.nan, 0.5, 0.5, 40], [np.nan, 0.5, 0.5, np.nan]
    filled = np.asarray(fit.impute(x))
    assert filled[0, 0] == pytest.approx(filled[1, 0]) and filled[0, 3] == 40


def test_it_is_traceable_and_saved(tmp_path):
    def run(x):
        fit = vbmix.fit(MODEL, KEY, x, n_init=1)
        return fit, fit.cells(x).flag

    fits, flags = jax.jit(jax.vmap(run))(np.stack([X, wrong_cells(1)[0]]))
    alone, flag = run(X)
    assert float(fits.objective[0]) == pytest.approx(float(alone.objective), rel=1e-8)
    np.testing.assert_array_equal(flags[0], flag)
    vbmix.save(tmp_path / "model", alone)
    np.testing.assert_array_equal(
        vbmix.load(tmp_path / "model").predict_proba(X), alone.predict_proba(X)
    )


def test_a_stream_is_refused():
    with pytest.raises(ValueError, match="cannot be fitted from a stream"):
        vbmix.fit_stream(MODEL, KEY, X)


def test_the_background_of_a_row_survives_a_product_that_overflows(fit):
    frame = jax.tree.map(lambda field: np.tile(field, 3), fit.frame)
    density = jax.jit(lambda rows: background.log_density(frame, rows, rows != rows, False))
    for far in (20.0, 1e60):
        rows = np.full((12, 2), [0.5, far])
        cells = jax.jit(background.cell_log_density)(frame, rows)
        np.testing.assert_allclose(density(rows), np.sum(cells, axis=0), rtol=1e-12)


@pytest.mark.parametrize("pair", [[0, 1], [2, 3]])
def test_two_wrong_cells_that_agree_do_not_shift_the_blame(pair):
    rng = np.random.default_rng(0)
    x = 50 + 10 * rng.normal(size=(400, 1)) + rng.normal(size=(400, 4))
    fit = vbmix.fit(MODEL.replace(cells=False, n_components=1), KEY, x, n_init=1)
    rows = x.copy()
    rows[:, pair] = rows[:, pair] - 50
    flag = np.asarray(fit.cells(rows).flag)[(x[:, 0] < 60) & (x[:, 0] > 40)]
    assert flag[:, pair].all() and flag.sum() == 2 * len(flag)
