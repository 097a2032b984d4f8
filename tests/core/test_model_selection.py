import numpy as np
import pytest

import vbmix
from tests.tables import KEY, two_blobs
from vbmix import Status, plots

pytestmark = pytest.mark.xdist_group("student")


def test_a_sweep_ranks_by_the_bound():
    sweep = vbmix.sweep_components(vbmix.StudentMixture(1), KEY, two_blobs()[0], [1, 2], n_init=1)
    assert [row.n_components for row in sweep.rows] == [2, 1]
    assert sweep.best.objective == sweep.rows[0].objective > sweep.rows[1].objective


def test_a_failure_is_explained_and_ranked_last():
    x = two_blobs(sizes=(280, 120))[0]
    sweep = vbmix.sweep_components(vbmix.BinMarginalMixture(1), KEY, x, [40, 2])
    assert [row.status for row in sweep.rows] == [Status.CONVERGED, Status.INVALID_DATA]
    assert "too coarse" in str(sweep)
    assert np.isnan(sweep.rows[1].score)
    assert [text.get_text() for text in plots.sweep(sweep).get_legend().texts] == ["best", "failed"]
