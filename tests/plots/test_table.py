import numpy as np
import pytest
from matplotlib.figure import Figure

import vbmix
from tests.tables import KEY, mixed_frame
from vbmix import plots

pytestmark = pytest.mark.xdist_group("mixed")

FRAME = mixed_frame()[0].rename(columns={"height": "$h^{$"})


@pytest.fixture(scope="module")
def fit():
    return vbmix.fit(vbmix.StudentMixture(2), KEY, FRAME, schema=vbmix.Schema.infer(FRAME))


def drawn(plot, *arguments):
    ax = plot(*arguments, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    return ax, [label.get_text() for label in ax.get_yticklabels()], ax.images[0].get_array()


def test_suspects_and_gaps_are_drawn_where_they_are(fit):
    frame = FRAME.copy()
    frame.loc[1004] = "red", -30, True, 3, None
    ax, names, image = drawn(plots.cells, fit, frame)
    place = [label.get_text() for label in ax.get_xticklabels()].index("5")
    assert image[:, place].tolist() == [0, 2, 0, 0, 1] and names[1].startswith(r"\$h^{\$ (1, ")


def test_levels_are_drawn_with_their_shares_in_each_cluster(fit):
    _, names, image = drawn(plots.levels, fit)
    assert names.index("colour: red") < names.index("colour: green") and len(names) == 8
    np.testing.assert_allclose(image[names.index("smoker: True")], fit.level_probabilities[1][:, 1])
