import numpy as np
import pytest
from scipy import stats

import vbmix


def test_pooling_matches_a_case_worked_by_hand():
    pooled = vbmix.pool([1.0, 2.0, 3.0], [0.5, 1.0, 1.5])
    # Within 1 and between 1, so the total is 7 / 3 and df = 2 (1 + 3 / 4)².
    assert (pooled.estimate, pooled.df) == (2, pytest.approx(6.125))
    assert pooled.upper == pytest.approx(2 + stats.t(6.125).ppf(0.975) * np.sqrt(7 / 3))


def test_identical_imputations_give_the_complete_data_interval():
    pooled = vbmix.pool(np.ones((5, 2)), np.full((5, 2), 4.0))
    np.testing.assert_allclose(pooled.upper, 1 + 2 * stats.norm.ppf(0.975))
    assert vbmix.pool([1, 1], [4, 4], df=10).df == pytest.approx(10 * 11 / 13)


def test_a_small_sample_loses_degrees_of_freedom_to_the_gaps():
    # As above, so 4 / 7 of the variance is missing: Barnard and Rubin's formulas by hand.
    observed = 10 * 11 / 13 * (1 - 4 / 7)
    pooled = vbmix.pool([1.0, 2.0, 3.0], [0.5, 1.0, 1.5], df=10)
    assert pooled.df == pytest.approx(1 / (1 / 6.125 + 1 / observed))


def test_no_variance_within_the_tables_still_gives_limits():
    pooled = vbmix.pool([1.0, 2.0, 3.0], [0.0, 0.0, 0.0], df=10)
    assert -100 < pooled.lower < 1 and 3 < pooled.upper < 100


def test_one_imputation_is_refused():
    with pytest.raises(ValueError, match="at least 2"):
        vbmix.pool([1.0], [1.0])
