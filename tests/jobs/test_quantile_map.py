import jax
import numpy as np
import pytest
from scipy import stats

from vbmix.jobs.impute.categories import DummyCoding
from vbmix.jobs.impute.marginals import PredictiveMarginal, TComponents
from vbmix.jobs.quantile_map import QuantileMap
from vbmix.jobs.skew import SkewBounds
from vbmix.jobs.transforms import NormalScores

NORMAL = np.random.default_rng(0).normal(size=4000)
ONES = np.ones(4000)


def test_normal_scores_undo_a_power_and_go_on_beyond_the_ends():
    def scores(known, values, bounded=False):
        transform = NormalScores.of(known[:, None], ONES, bounded=bounded)
        return transform.table(np.array(values)[:, None], ())[:, 0]

    np.testing.assert_allclose(scores(np.exp(NORMAL), np.exp([-1, 0, 2])), [-1, 0, 2], atol=0.06)
    assert scores(3 * NORMAL, [30.0]) == pytest.approx(10, rel=0.05)
    assert scores(3 * NORMAL, [30.0], bounded=True) == pytest.approx(stats.norm.isf(0.5 / 4000))


def test_matched_draws_have_the_point_masses_and_the_mean_of_the_values():
    values, draws = np.maximum(NORMAL - 0.5, 0) ** 2, stats.t(4).rvs(40_000, random_state=1)
    mapped = np.maximum(QuantileMap.matching(draws, values, ONES).value(draws), 0)
    assert np.mean(mapped == 0) == pytest.approx(np.mean(values == 0), abs=0.01)
    assert mapped.mean() == pytest.approx(values.mean(), rel=0.03)


def test_a_long_tail_excuses_its_own_cells_but_not_a_code():
    tails = SkewBounds.of(np.column_stack([NORMAL, np.exp(1.5 * NORMAL)]), ONES)
    np.testing.assert_allclose(tails.upper, [5, np.exp(7.5)], rtol=0.3)
    rows = np.array([[4, 200], [4, 99_999]])
    assert tails.excuse(rows).tolist() == [[False, True], [False, False]]


def test_indicators_leave_out_the_commonest_level_and_long_categories():
    x = np.column_stack([np.arange(12.0), [2] * 8 + [0] * 2 + [1, np.nan], np.arange(12) / 2])
    indicators = DummyCoding.of(x, (12, 4, 0), np.ones(12), wanted=True)
    table = indicators.table(x)
    expected = [[0, 0, 0, 0], [4, 1, 0, 8], [5, 0, 1, 10], [5.5, np.nan, np.nan, 11]]
    np.testing.assert_array_equal(table[[0, 8, 10, 11]], expected)
    assert indicators.schema(table).levels == (0, 0, 0, 12)
    uniform = np.full((1, 12), -np.log(12))
    chances = indicators.chances(np.ones((1, 1)), np.array([[[9, 0.3, 0.1]]]), uniform)
    np.testing.assert_allclose(chances[0], [1 / 12] * 12 + [0.3, 0.1, 0.6, 0])


def test_a_median_does_not_run_past_the_point_mass_at_the_end_of_a_column():
    quantile_map = QuantileMap.matching(NORMAL, (NORMAL > 0) * 1.0, ONES)
    centres = np.array([-9, -0.3, 0.3, 9])
    terms = TComponents(np.arange(4), np.ones(4), centres, np.full(4, 3.0), np.full(4, 30.0))
    assert PredictiveMarginal([(terms, quantile_map)], 4).quantile(0.5).tolist() == [0, 0, 1, 1]


def test_a_redrawn_share_has_its_standard_error_and_a_normal_column_is_left_alone():
    keys = jax.random.split(jax.random.key(1), 500)
    flag, normal = (
        QuantileMap.matching(NORMAL, cells, ONES) for cells in (1.0 * (NORMAL > 1), NORMAL)
    )
    shares, means = (
        jax.jit(jax.vmap(lambda key, own=own: own.bootstrapped(key, 200).value(NORMAL).mean()))(
            keys
        )
        for own in (flag, normal)
    )
    share = np.mean(NORMAL > 1)
    assert np.mean(shares) == pytest.approx(share, abs=0.005)
    assert np.std(shares) == pytest.approx(np.sqrt(share * (1 - share) / 200), rel=0.12)
    assert np.std(means) < 0.1 / np.sqrt(200)
