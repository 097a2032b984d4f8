"""Fitting a GTM: exactness of EM, robustness, and hard tables."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import vbmix
from experiments.gtm.robustness import spoiled_manifold
from vbmix.gtm.model import GTM
from vbmix.gtm.state import DF_BOUNDS

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", ["student_fit", "gaussian_fit", "flexible_fit"])
def test_the_objective_never_falls(request, x, name):
    fit, data = request.getfixturevalue(name), vbmix.prepare(x)
    state, plain = fit.model.init(KEY, data), []
    for _ in range(60):
        state, info = fit.model.step(state, data)
        plain.append(info.objective)
    assert fit.converged
    for trace in (np.array(plain), np.asarray(fit.trace)):
        assert np.nanmin(np.diff(trace)) > -1e-8
        assert np.nanmax(trace) > trace[0] + 100


def test_em_ends_where_the_objective_is_flat(flexible_fit, x):
    """The misprinted updates also settle, but somewhere else."""
    model, data = flexible_fit.model, vbmix.prepare(x)
    state = vbmix.fit(model, KEY, data, tol=1e-13).state
    rng = np.random.default_rng(0)
    for name, value in vars(state.parameters).items():
        direction = rng.normal(size=value.shape)
        if name == "log_df":
            direction *= (
                np.abs(np.subtract.outer(np.asarray(value), np.log(DF_BOUNDS))).min(1) > 0.1
            )
            assert direction.any()
        above, below = (
            model.step(
                state.replace(parameters=state.parameters.replace(**{name: value + step})), data
            )[1].objective
            for step in (1e-6 * direction, -1e-6 * direction)
        )
        assert abs(above - below) / 2e-6 < 0.05, name


def test_student_noise_imputes_through_outliers_and_gaussian_noise_does_not():
    errors = {"student": [], "gaussian": []}
    for seed in range(20):
        x, truth, scored = spoiled_manifold(seed, 600, outliers=0.1, missing=0.2)
        for noise, found in errors.items():
            filled = np.asarray(vbmix.fit(GTM((12, 12), noise=noise), KEY, x).impute(x))
            found.append(np.sqrt(np.mean((filled - truth)[scored] ** 2)))
    assert np.mean(errors["student"]) <= min(0.13, np.mean(errors["gaussian"]) / 2)


def test_a_curve_recovers_its_order_its_noise_and_its_df():
    rng = np.random.default_rng(0)
    position = rng.uniform(-1, 1, 2000)
    curve = np.column_stack([3 * position, np.sin(3 * position), position**2])
    x = curve + 0.1 * stats.multivariate_t(np.zeros(3), df=4).rvs(2000, random_state=rng)
    fit = vbmix.fit(GTM((60,), learn_df="shared", scaling="common"), KEY, x)
    assert abs(stats.spearmanr(np.asarray(fit.project(x))[:, 0], position).statistic) > 0.99
    assert_allclose(fit.noise_scale, 0.1, rtol=0.1)
    assert_allclose(fit.df, 4, rtol=0.2)


def test_a_distant_micro_cluster_does_not_turn_the_start(student_fit):
    x, truth, _ = spoiled_manifold(1, 600, outliers=0, missing=0.2)
    x[:60] = x[:60] / 2 + 8
    state = student_fit.model.init(KEY, vbmix.prepare(x))
    assert np.abs(student_fit.replace(state=state).means).max() < 1.5 * np.abs(truth).max()


def test_more_starts_explore_other_maps(student_fit):
    gains = []
    for seed in range(6):
        x = spoiled_manifold(seed, 600, outliers=0.1, missing=0.2)[0]
        one, many = (vbmix.fit(student_fit.model, KEY, x, n_init=n).objective for n in (1, 6))
        gains.append(many - one)
    assert max(gains) > 10


def test_ratings_with_constant_and_repeated_columns_do_not_collapse(student_fit, x):
    ratings = np.random.default_rng(0).choice([1.0, 3, 4, 5], (600, 2), p=[0.1, 0.1, 0.2, 0.6])
    table = np.column_stack([ratings, ratings, np.zeros(600), np.full(600, 7)])
    table = np.where(np.isnan(x), np.nan, table)
    fit = vbmix.fit(student_fit.model, KEY, table)
    assert fit.converged
    assert np.all(np.asarray(fit.noise_scale)[:4] > 0.99 / np.sqrt(12))
    assert_allclose(np.asarray(fit.impute(table))[:, 4:], np.tile([0, 7], (600, 1)), atol=1e-6)


def test_one_row_without_weight_decay_is_finite(student_fit, x):
    row = np.argmin(np.isnan(x).sum(axis=1))
    weights = np.arange(600) == row
    fit = vbmix.fit(student_fit.model.replace(weight_decay=0), KEY, x, weights=weights)
    assert fit.converged
    assert_allclose(fit.means, np.tile(x[row], (144, 1)), atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_short_wide_table_warns_of_collapse_and_the_advice_cures_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 100)) + rng.normal(size=(40, 100))
    model = GTM((8, 8), scaling="common")
    with pytest.warns(RuntimeWarning, match="40 rows of 100 columns.*df well above 90"):
        vbmix.fit(model, KEY, x)
    assert_allclose(vbmix.fit(model.replace(df=300), KEY, x).noise_scale, 1, rtol=0.4)


def test_a_wide_table_makes_no_array_of_rows_by_nodes_by_columns():
    x = np.random.default_rng(0).normal(size=(100, 2000))
    x[::3, ::7] = np.nan
    program = str(jax.make_jaxpr(lambda data: vbmix.fit(GTM(), KEY, data))(vbmix.prepare(x)))
    sizes = [np.prod(list(map(int, s.split(",")))) for s in re.findall(r"f64\[([\d,]+)\]", program)]
    # The largest holds each column's 19 × 19 system.
    assert max(sizes) == 2000 * 19 * 19


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"grid": 16}, "grid must be one or two counts"),
        ({"grid": (4, 4, 4)}, "grid must be one or two counts"),
        ({"grid": (8, 1)}, "Each count in grid must be an integer of at least 2"),
        ({"basis": (4,)}, "as many axes as grid"),
        ({"learn_df": True}, "learn_df must be one of False, 'shared', 'node'"),
        ({"noise": "gaussian", "learn_df": "shared"}, "no df to learn"),
        ({"df": 0}, "df must be finite and positive"),
        ({"weight_decay": [1, 2]}, "weight_decay must be one number"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        GTM(**settings)


def test_labels_are_refused(x):
    with pytest.raises(ValueError, match="cannot use labels"):
        vbmix.fit(GTM(), KEY, x, labels=np.zeros(600))


def test_a_map_with_a_basis_function_for_each_row_warns_of_its_collapse():
    x = np.random.default_rng(0).normal(size=(12, 20))
    with pytest.warns(RuntimeWarning, match="shrunk to its floor.*a smaller basis.$"):
        vbmix.fit(vbmix.GTM((4, 4)), jax.random.key(0), x)
