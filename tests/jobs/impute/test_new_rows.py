"""What the imputer states holds on cells that it never saw."""

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import KEY, blank, wrong_cells
from vbmix.jobs.impute.structural_zeros import ExcludedPairs
from vbmix.jobs.members import conditionals

pytestmark = pytest.mark.xdist_group("four columns")


def correlated(seed, shape=(400, 4)):
    rng = np.random.default_rng(seed)
    return np.sqrt(0.6) * rng.normal(size=(shape[0], 1)) + np.sqrt(0.4) * rng.normal(size=shape)


def coverage(imputer, whole, level=0.95):
    lower, upper = imputer.impute_interval(x := blank(whole, 0.2), level)
    return ((lower <= whole) & (whole <= upper))[np.isnan(x)].mean()


def test_intervals_hold_with_few_rows_to_a_column():
    found = []
    for seed in range(3):
        whole = correlated(seed, (120, 16))
        imputer = vbmix.fit_imputer(KEY, blank(whole[:60], 0.2))
        found.append([coverage(imputer, whole[60:], level) for level in (0.8, 0.95)])
    np.testing.assert_allclose(np.mean(found, axis=0), [0.8, 0.95], rtol=0, atol=0.035)


def test_the_programs_for_heavy_rows_give_the_same_intervals(monkeypatch):
    whole = correlated(0, (120, 16))
    imputer, x = vbmix.fit_imputer(KEY, blank(whole[:60], 0.2)), blank(whole[60:], 0.45)
    x = np.vstack([x, np.tile(blank(whole, 0.1), (2, 1))])  # blocks of many gaps, and of few
    expected, sizes = imputer.impute_interval(x), set()

    def spy(method, mixture, block, widths, arguments, run=conditionals._of_block):
        sizes.add((len(mixture.weights), widths))
        return run(method, mixture, block, widths, arguments)

    monkeypatch.setattr(conditionals, "_HEAVY_ROW", len(x.T) ** 2)
    monkeypatch.setattr(conditionals, "_of_block", spy)
    np.testing.assert_allclose(imputer.impute_interval(x), expected, atol=1e-7)
    assert sizes == {(1, (16,)), (6, (8, 16))}


def test_columns_that_are_never_seen_together_are_linked_through_the_others():
    slopes = []
    for seed in range(3):
        x = correlated(seed)
        x[:200, 0] = x[200:, 1] = np.nan
        tables = vbmix.fit_imputer(KEY, x).impute_multiple(KEY, x, 10)
        slopes += [np.polyfit(table[:, 0], table[:, 1], 1)[0] for table in tables]
    # Given the other two they are taken as independent: 2 · 0.6² / 1.6.
    assert np.mean(slopes) == pytest.approx(0.45, abs=0.06)


def test_repeated_visits_state_no_more_than_their_patients_can():
    patients = correlated(0, (620, 4)) ** 3
    visits = patients[:20].repeat(20, axis=0) + 0.01 * correlated(1)
    grouped, loose = (
        coverage(vbmix.fit_imputer(KEY, visits, groups=groups), patients[20:420])
        for groups in ([f"patient {row // 20}" for row in range(400)], None)
    )
    assert grouped > 0.85 > loose


def test_a_positive_column_stays_positive():
    x = blank(np.exp(correlated(0)) + 0.2, 0.3)
    imputer = vbmix.fit_imputer(KEY, x)
    assert imputer.impute_multiple(KEY, x).min() > 0.1
    assert imputer.impute_interval(x, 1 - 1e-9)[0].min() > 0.1


def test_chunks_of_a_long_table_share_their_parameters_and_not_their_noise(monkeypatch):
    x = correlated(0)
    imputer = vbmix.fit_imputer(
        KEY, np.where(np.arange(400)[:, None] < 20, x, x * [np.nan, 1, 1, 1])
    )
    monkeypatch.setattr(conditionals, "_CHUNK_ROWS", 400)
    x[:, 0] = np.nan
    first, second = np.split(imputer.impute_multiple(KEY, np.vstack([x, x]))[:, :, 0], 2, axis=1)
    assert np.mean(first == second) < 0.01
    assert np.corrcoef(first.mean(axis=1), second.mean(axis=1))[0, 1] > 0.7


def test_a_rule_without_exception_is_never_broken():
    z = correlated(0)
    status = np.digitize(z[:, 0], [-0.5, 0.5])
    whole = np.column_stack([np.where(status, np.exp(3 + z[:, 1] / 2), 0), z[:, 2], status])
    x = blank(whole, 0.25)
    imputer = vbmix.fit_imputer(KEY, x, categorical=[2])
    for table in imputer.impute_multiple(jax.random.key(1), x, 10):
        np.testing.assert_array_equal(table[:, 2] == 0, table[:, 0] == 0)
        assert not table[x[:, 2] == 0, 0].any()
    rows = imputer.sample(KEY, 400)
    np.testing.assert_array_equal(rows[:, 2] == 0, rows[:, 0] == 0)
    assert not imputer.impute_sd(x)[x[:, 2] == 0, 0].any()


def test_chance_and_one_exception_make_no_rule():
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [rng.integers(3, size=400), rng.integers(5, size=400), rng.random(400) < 0.02]
    )
    levels, weights = (0, 5, 2), np.ones(400)
    assert ExcludedPairs.of(1.0 * x, levels, weights) is None
    x[x[:, 1] == 0, 2], x[x[:, 1] > 1, 2] = 0, 1
    assert ExcludedPairs.of(1.0 * x, levels, weights).excluded[0, 6]
    x[np.argmax(x[:, 1] == 0), 2] = 1
    assert not ExcludedPairs.of(1.0 * x, levels, weights).excluded[0, 6]


def test_many_wrong_cells_hardly_widen_the_distribution():
    gaps = np.isnan(blank(clean := wrong_cells(share=0)[0], 0.15))
    sds = [
        np.median(vbmix.fit_imputer(KEY, x).impute_sd(x)[gaps])
        for x in np.where(gaps, np.nan, [wrong_cells(share=0.06)[0], clean])
    ]
    assert sds[0] < 1.3 * sds[1]


def test_a_small_difference_of_large_columns_is_not_derived_from_their_fills():
    z = correlated(0)
    whole = np.column_stack([8 * z[:, 0], 8 * z[:, 0] + z[:, 1], z[:, 1], z[:, 2]])
    x = blank(whole, 0.35)
    table = vbmix.fit_imputer(KEY, x).impute_multiple(KEY, x, 1)[0]
    assert np.abs(table[:, 2]).max() < 5
    np.testing.assert_allclose(table[:, 1] - table[:, 0], table[:, 2], atol=1e-6)


def test_draws_can_be_mapped_over_keys_alone():
    x, keys = blank(correlated(0), 0.2), jax.random.split(KEY, 2)
    imputer = vbmix.fit_imputer(KEY, x)
    mapped = jax.vmap(lambda key: imputer.impute_multiple(key, x[:8], 1))(keys)
    np.testing.assert_allclose(mapped[1], imputer.impute_multiple(keys[1], x[:8], 1), atol=1e-6)
