import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import vbmix
from tests.tables import KEY, two_blobs
from vbmix import plots

pytestmark = pytest.mark.xdist_group("student")


@pytest.fixture(scope="module")
def fit():
    return vbmix.fit(vbmix.StudentMixture(2), KEY, two_blobs()[0]).replace(columns=("$\\a$", "b"))


def test_every_row_is_drawn_once_and_a_wild_one_does_not_set_the_view(fit):
    x = two_blobs()[0]
    x[0] = 9999
    ax = plots.clusters(fit, x, ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO())  # fails if the name is read as mathematics
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == len(x)
    assert ax.get_xlim()[1] < 20
    legend = [text.get_text() for text in ax.get_legend().texts]
    assert legend == ["cluster 0", "cluster 1", "imputed", "outlier", "90% of a cluster"]


def test_an_ellipse_holds_nine_tenths_of_its_cluster(fit):
    ax = plots.clusters(fit, two_blobs()[0], ["$\\a$", 1], ax=Figure().subplots())
    draws, labels = map(np.asarray, fit.sample_with_labels(KEY, 20_000))
    inside = ax.patches[0].get_path().contains_points(draws[labels == 0])
    assert inside.mean() == pytest.approx(0.9, abs=0.01)
    with pytest.raises(ValueError, match="columns must be"):
        plots.clusters(fit, two_blobs()[0], ["c"], ax=ax)


def test_the_trace_stops_at_the_last_pass(fit):
    (line,) = plots.trace(fit, ax=Figure().subplots()).lines
    np.testing.assert_array_equal(line.get_ydata(), fit.trace[: fit.n_iter])


def test_clusters_that_no_two_columns_show_are_projected():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], 200)
    x = rng.normal(size=(400, 4))
    x[:, 3] = 0.1 * x[:, 3] + labels - x[:, :3].sum(axis=1)
    fit = vbmix.fit(vbmix.StudentMixture(2), KEY, x, labels=labels, n_init=1)
    ax = plots.clusters(fit, x, ax=Figure().subplots())
    first, second = (dots.get_offsets()[:, 0] for dots in ax.collections[:3:2])
    assert ax.get_xlabel().startswith("discriminant 1")
    assert abs(first.mean() - second.mean()) > 8 * first.std()
    assert plots.clusters(fit, x, [0, 1], ax=Figure().subplots()).get_xlabel() == "column 0"
