"""Fills, draws, shifted draws and synthetic rows keep to the rules of their table."""

import jax
import numpy as np
import pandas as pd
import pytest

import vbmix
from tests.tables import KEY, blank
from vbmix.core.columns.codes import split
from vbmix.estimators import MixtureImputer
from vbmix.jobs.impute.constraints import as_shift
from vbmix.jobs.impute.structural_zeros import LevelRanges, find_zeros

pytestmark = pytest.mark.xdist_group("four columns")

RNG = np.random.default_rng(0)
Z, PATIENT = RNG.normal(size=(4, 400)), np.arange(400) // 5
BMI = np.round(26 + 4 * Z[0], 1)
VISITS = pd.DataFrame(
    {
        "sex": np.where(Z[1][PATIENT] > 0, "f", "m"),
        "heavy": np.where(BMI >= 25, "yes", "no"),
        "height": 170 + 9 * Z[2][PATIENT],
        "bmi": BMI,
    }
).mask(RNG.random((400, 4)) < 0.25)
VISITS.loc[PATIENT < 10, ["sex", "height"]] = None  # never recorded for these
VISITS["patient"] = PATIENT
PARTS = np.exp([Z[0] / 2, Z[1] / 2 + 2])
AMOUNTS = blank(np.column_stack([*PARTS, PARTS.sum(axis=0), 1 + RNG.poisson(1.5, 400)]), 0.3)
SCORE = Z[3].round(1)
FLAGS = blank(np.column_stack([BMI.round(), BMI.round() < 22, SCORE, 1 + (abs(SCORE) > 1.7)]), 0.3)


@pytest.fixture(scope="module")
def flagged():
    return vbmix.fit_imputer(KEY, FLAGS)


@pytest.fixture(scope="module")
def visits():
    imputer = MixtureImputer(2, categorical=["patient"], random_state=0)
    return imputer.set_output(transform="pandas").fit(VISITS)


@pytest.fixture(scope="module")
def amounts():
    return vbmix.fit_imputer(KEY, AMOUNTS)


def test_patients_keep_their_constants_and_a_flag_agrees_with_its_number(visits):
    draws = visits.impute_multiple(VISITS, 3)
    shifted = visits.impute_multiple(VISITS, 1, shift={"bmi": 3, "height": 5})
    for table in visits.transform(VISITS), *draws, *shifted, visits.sample(400):
        assert table.notna().all(axis=None)
        assert (table.groupby("patient")[["sex", "height"]].nunique() == 1).all(axis=None)
        assert ((table["bmi"] >= 25) == (table["heavy"] == "yes")).all()
    assert pd.concat(draws)["bmi"][VISITS["bmi"].isna()].isin([24.9, 25]).mean() < 0.05
    lower, upper = visits.impute_interval(VISITS)
    assert lower[VISITS["heavy"] == "yes", 3].min() >= 25 > upper[VISITS["heavy"] == "no", 3].max()
    recorded = VISITS.groupby("patient")["height"].transform("count") > 0
    np.testing.assert_array_equal(visits.impute_sd(VISITS)[:, 2] == 0, recorded)


def test_flags_of_numbers_and_flags_for_both_tails_agree_with_their_numbers(flagged):
    def broken(table):
        low, rare = table[:, 1] != (table[:, 0] < 22), table[:, 3] != 1 + (abs(table[:, 2]) > 1.7)
        return low.sum() + rare.sum()

    draws = flagged.impute_multiple(KEY, FLAGS, 5)
    shifted = flagged.impute_multiple(KEY, FLAGS, 1, shift={0: 3, 2: 1})
    for table in flagged.impute(FLAGS, True), *draws, *shifted, flagged.sample(KEY, 400):
        assert not broken(table)
    neither = np.isnan(FLAGS[:, :2]).all(axis=1)
    assert draws[:, neither, 1].mean() == pytest.approx(np.nanmean(FLAGS[:, 1]), abs=0.07)
    extreme = draws[:, np.isnan(FLAGS[:, 2]) & (FLAGS[:, 3] == 2), 2]
    assert 0.15 < (extreme > 0).mean() < 0.85
    lower, upper = flagged.impute_interval(FLAGS)
    assert (lower <= upper).all() and upper[FLAGS[:, 1] == 1, 0].max() < 22


def test_a_level_for_both_tails_conflicts_only_with_the_middle():
    (rule,) = find_zeros(np.column_stack([SCORE, abs(SCORE) > 1]), (0, 2), np.ones(400))
    rows = np.array([[-2, 1], [0.2, 1], [-0.2, 1], [2, 0], [np.nan, 1]])
    assert rule.conflicts(rows, (0, 2), 1).tolist() == [[1, 0], [0, 1], [0, 1], [1, 0], [0, 0]]
    np.testing.assert_array_equal(rule.held(rows, (0, 2))[:, 0], [-2, 1.1, -1.1, 1, np.nan])


def test_traced_rules_are_the_eager_ones(visits, amounts, flagged):
    coded = visits.schema_.encode(VISITS)
    for fit, x in (visits.result_, coded), (amounts, AMOUNTS), (flagged, FLAGS):
        numbers = split(x[::-1], fit.schema.levels)[0]
        numbers = np.where(np.isnan(numbers), np.nanmean(numbers, axis=0), numbers)
        chances = RNG.random((400, sum(fit.schema.levels)))

        def complete(x, amount, fit=fit, numbers=numbers, chances=chances):
            rules, shift = fit._constraints(x), as_shift({2: amount}, fit.schema)[None]
            return rules.shared(rules.completed(numbers, lambda _: chances, shift=shift))

        np.testing.assert_allclose(jax.jit(complete)(x, -4.0), complete(x, -4.0), atol=1e-9)
    assert jax.eval_shape(lambda key: amounts.sample(key, 21), KEY).shape == (21, 4)


def test_positive_parts_stay_positive_and_add_up(amounts):
    shifted = amounts.impute_multiple(KEY, AMOUNTS, 2, shift=[-3, 0, 0, -2])
    draws, rows = amounts.impute_multiple(KEY, AMOUNTS, 5), amounts.sample(KEY, 400)
    for table in amounts.impute(AMOUNTS), *draws, *shifted, rows:
        assert (table >= np.nanmin(AMOUNTS, axis=0) / 2).all()
        np.testing.assert_allclose(table[:, 0] + table[:, 1], table[:, 2], rtol=1e-6)
    assert amounts.impute_interval(AMOUNTS, 1 - 1e-9)[0].min() > 0
    assert (rows[:, 3] % 1 == 0).all() and len(np.unique(rows[:, 0])) > 350
    np.testing.assert_allclose(rows.mean(axis=0), np.nanmean(AMOUNTS, axis=0), rtol=0.12)
    np.testing.assert_allclose(rows.std(axis=0), np.nanstd(AMOUNTS, axis=0), rtol=0.25)


@pytest.mark.parametrize("column", [0, 2])
def test_only_drawn_cells_move_and_by_the_shift(amounts, column):
    moves = amounts.impute_multiple(KEY, AMOUNTS, 5, shift={column: 2.5, 3: 0.3})
    moves, gaps = moves - amounts.impute_multiple(KEY, AMOUNTS, 5), np.isnan(AMOUNTS)
    drawn = gaps[:, column] & (gaps[:, :3].sum(axis=1) > 1)  # two cells would settle the third
    free = gaps[:, 2] | ~drawn  # a part cannot outgrow an observed total
    np.testing.assert_allclose(moves[:, free, column] - 2.5 * drawn[free], 0, atol=1e-6)
    assert not moves[:, ~gaps].any() and set(moves[:, :, 3].flat) == {0, 1}
    assert moves[:, gaps[:, 3], 3].mean() == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize(
    ("shift", "message"),
    [
        ({"sex": 1}, "'sex' holds none"),
        ([0, 1, 0, 0, 0], "'heavy' holds none"),
        ({"weight": 1, 3: 1}, "no column 'weight'"),
        ({"bmi": np.nan}, "finite"),
        ({"bmi": "much"}, "finite"),
        (2, "each of the 5 columns"),
    ],
)
def test_a_bad_shift_is_named(visits, shift, message):
    with pytest.raises(ValueError, match=message):
        visits.impute_multiple(VISITS, shift=shift)


def test_chance_strong_links_and_lone_rows_make_no_ranges():
    linked, rare = Z[0] + 0.2 * Z[1] > 0, np.arange(400) < 1
    x = np.column_stack([Z[0], linked, rare, np.arange(400)])
    found = find_zeros(x, (0, 2, 2, 400), np.full(400, 3.0))
    assert not any(isinstance(own, LevelRanges) for own in found)
    assert not find_zeros(x[:, :3], (), np.full(400, 3.0))
