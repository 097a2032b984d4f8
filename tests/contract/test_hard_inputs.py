"""Inputs that break mixture libraries, for every family."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import vbmix
from tests.tables import KEY, agreement


def test_units_and_origin_change_only_the_units(model, x, fit):
    scale, shift = np.array([1000.0, 1e-3]), np.array([5e6, -2.0])
    moved = vbmix.fit(model, KEY, x * scale + shift)
    np.testing.assert_allclose(
        moved.predict_proba(x * scale + shift), fit.predict_proba(x), atol=1e-5
    )
    jacobian = np.sum(~np.isnan(x) * np.log(scale))
    assert moved.objective + jacobian == pytest.approx(float(fit.objective), abs=1e-3)


def test_integer_weights_are_repeated_rows(model, x):
    weights = np.random.default_rng(0).choice([0, 1, 2], len(x), p=[0.25, 0.4, 0.35])
    weighted = vbmix.fit(model, KEY, x, weights=weights)
    repeated = vbmix.fit(model, KEY, np.repeat(x, weights, axis=0))
    assert weighted.objective == pytest.approx(float(repeated.objective), rel=1e-7)
    np.testing.assert_allclose(weighted.means, repeated.means, atol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["ratings", "constant", "duplicate", "mostly zero"])
def test_ties_give_a_finite_fit_without_collapse(model, x, kind):
    table = np.clip(np.round(3 + x / 3), 1, 5) if kind == "ratings" else x.copy()
    if kind != "ratings":
        filler = {"constant": 7.0, "duplicate": x[:, 0], "mostly zero": np.round(x[:, 1] > 4)}
        table[:, 1] = np.where(np.isnan(x[:, 1]), np.nan, filler[kind])
    result = vbmix.fit(model, KEY, table)
    log_prob = np.asarray(result.log_prob(table))
    assert np.isfinite(result.objective) and np.isfinite(log_prob).all()
    if kind == "ratings" and not isinstance(model, vbmix.BinMarginalMixture):
        # A spike on one value would give a density far above 1 for each unit square.
        assert log_prob.max() < 2


def test_a_row_with_nothing_observed_gets_the_weights(fit, x):
    rows = np.vstack([x[1:], [np.nan, np.nan]])
    np.testing.assert_allclose(fit.predict_proba(rows)[-1], fit.weights, atol=1e-12)
    assert fit.log_prob(rows)[-1] == 0


def test_imputing_returns_observed_cells_bit_for_bit(fit, x):
    filled, observed = np.asarray(fit.impute(x)), ~np.isnan(x)
    assert np.array_equal(filled[observed], x[observed])
    # The two columns share their cluster's sign.
    assert np.all(np.sign(filled[~observed]) == np.sign(filled[:, ::-1][~observed]))


def test_the_density_integrates_to_one_and_draws_follow_it(fit):
    axis = np.linspace(-5, 5, 601)
    points, widths = 2 * np.sinh(axis), 2 * np.cosh(axis) * (axis[1] - axis[0])
    grid = np.stack(np.meshgrid(points, points, indexing="ij"), axis=-1).reshape(-1, 2)
    mass = np.exp(np.asarray(fit.log_prob(grid))) * np.outer(widths, widths).ravel()
    assert mass.sum() == pytest.approx(1, abs=2e-3)
    draws = np.asarray(fit.sample(KEY, 20_000))
    for corner in ([-3, -3], [0, 0], [3, 4]):
        share = np.mean(np.all(draws < corner, axis=1))
        assert share == pytest.approx(mass[np.all(grid < corner, axis=1)].sum(), abs=0.015)


def test_a_far_row_is_flagged_and_ordinary_ones_are_not(fit, x):
    flags = np.asarray(fit.describe(np.vstack([x[1:], [40, -40]])).outlier)
    assert flags[-1] and flags.mean() < 0.04


def test_every_route_from_a_frame_carries_its_names(model, x):
    frame = pd.DataFrame(x, columns=["a", "b"])
    fits = [vbmix.fit(model, KEY, vbmix.prepare(frame))]
    if type(model).statistics is not vbmix.Model.statistics:
        parts = [frame[:100], frame[100:][["b", "a"]]]
        fits += [vbmix.fit_stream(model, KEY, source) for source in (frame, parts, parts.__iter__)]
    assert [fit.columns for fit in fits] == [("a", "b")] * len(fits)


def test_data_frames_are_matched_by_name(model, x, fit):
    frame = pd.DataFrame(x, columns=["a", "b"]).astype("Float64")
    named = vbmix.fit(model, KEY, frame)
    assert named.columns == ("a", "b")
    assert agreement(named.predict(frame[["b", "a"]]), fit.predict(x)) == 1
    np.testing.assert_allclose(named.impute(frame[["b", "a"]]), fit.impute(x))
    with pytest.raises(ValueError, match="lacks the column 'a'"):
        named.predict(frame.rename(columns={"a": "c"}))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[1.0, 2.0], [3.0, np.inf]], "infinite in row 1, column 1"),
        ([[1.0, 2.0], ["tall", 4.0]], "'tall' in row 1, column 0"),
        ([[1.0, np.nan], [3.0, np.nan]], "Nothing is observed in column 1"),
        (np.arange(5.0), r"not \(5,\)"),
        (np.empty((0, 2)), "empty|no rows"),
    ],
)
def test_bad_tables_are_named(model, table, message):
    with pytest.raises(ValueError, match=message):
        vbmix.fit(model, KEY, table)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(-np.ones(400), "not negative"), (np.zeros(400), "all zero"), (np.ones(3), "shape|rows")],
)
def test_bad_weights_are_named(model, x, weights, message):
    with pytest.raises(ValueError, match=message):
        vbmix.fit(model, KEY, x, weights=weights)


def test_the_wrong_width_at_prediction_is_named(fit):
    with pytest.raises(ValueError, match=r"3 columns.*2 are expected"):
        fit.predict(np.zeros((4, 3)))


def test_saving_and_loading_is_exact(fit, x, tmp_path):
    named = fit.replace(columns=("größe", "$b"))
    if type(fit) is vbmix.Fit:
        with pytest.raises(TypeError, match="Use pickle"):
            vbmix.save(tmp_path / "model", named)
        loaded = pickle.loads(pickle.dumps(named))
    else:
        vbmix.save(tmp_path / "model", named)
        loaded = vbmix.load(tmp_path / "model")
    assert jax.tree.structure(loaded) == jax.tree.structure(named)
    jax.tree.map(np.testing.assert_array_equal, loaded, named)
    assert np.array_equal(loaded.log_prob(x), fit.log_prob(x))
