"""The two-level weighted median, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from vbmix.laplace.em import weighted_medians

_medians = jax.jit(weighted_medians)


@pytest.mark.parametrize("share_missing", [0, 0.3, 0.95])
@pytest.mark.parametrize("decimals", [0, 8])
def test_integer_weights_give_the_median_of_repeated_cells(share_missing, decimals):
    rng = np.random.default_rng(decimals)
    column = np.round(2 * rng.normal(size=320), decimals)
    seen = rng.random(320) >= share_missing
    counts = rng.integers(0, 3, (320, 40))
    order = np.argsort(np.where(seen, column, np.nan))
    # Thirds do not add exactly, so an even split has to be recognised through rounding.
    found = _medians(column * seen, seen.astype(float), order, counts / 3)
    assert_allclose(found, [np.median(np.repeat(column[seen], n[seen])) for n in counts.T])
