import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import vbmix
from vbmix.binned.counts import BinCounts
from vbmix.binned.model import BinMarginalMixture
from vbmix.plots.binned import binned_marginal


@pytest.fixture(scope="module")
def fitted():
    x = np.random.default_rng(0).standard_normal((20_000, 3))
    x[:200] += [6, -6, 6]
    counts = BinCounts.from_rows(x)
    fit = vbmix.fit(BinMarginalMixture(2), jax.random.key(0), counts)
    return fit, counts.replace(columns=("a", r"$\cost$", "c"))


def test_each_curve_holds_its_cluster_and_names_stay_text(fitted):
    figure = Figure()
    ax = binned_marginal(*fitted, column=r"$\cost$", ax=figure.subplots())
    figure.draw_without_rendering()  # would fail on the name read as mathematics
    np.testing.assert_array_equal(ax.patches[0].get_data().values, fitted[1].counts[1])
    for line, size, centre in zip(ax.lines, (19_800, 200), (0, -6), strict=False):
        assert line.get_ydata().sum() == pytest.approx(size, rel=0.03)
        assert np.average(line.get_xdata(), weights=line.get_ydata()) == pytest.approx(
            centre, abs=0.2
        )
    assert len(ax.lines) == 3


@pytest.mark.parametrize("column", [3, "d"])
def test_an_unknown_column_is_named(fitted, column):
    with pytest.raises(ValueError, match=f"from 0 to 2 or one of .* not {column!r}"):
        binned_marginal(*fitted, column=column)
