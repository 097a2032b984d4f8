import io

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

import vbmix
from tests.tables import KEY, two_blobs
from vbmix import plots
from vbmix.jobs.cluster.result import ClusterFit, Grouping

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


def test_a_cluster_of_two_components_has_one_contour_about_nine_tenths_of_it(fit):
    grouping = Grouping.none(2).replace(cuts=np.array([[0, 0], [0, 1]]), count=np.array(1))
    ax = plots.clusters(ClusterFit.of(fit, grouping), two_blobs()[0], ax=Figure().subplots())
    (patch,) = ax.patches
    draws = np.asarray(fit.sample(KEY, 20_000))
    inside = np.any([Path(p).contains_points(draws) for p in patch.get_path().to_polygons()], 0)
    assert inside.mean() == pytest.approx(0.9, abs=0.01)
    heights = np.asarray(fit.log_prob(np.resize(patch.get_path().vertices, (400, 2))))
    assert np.ptp(heights) < 0.05


def test_a_censored_cell_is_drawn_at_its_bounds_and_counted_at_its_fill(fit):
    x = two_blobs()[0]
    x[:3] = np.asarray(fit.means)[0]
    (a, b), lower, upper = x[0], x.copy(), x.copy()
    lower[0, 0], upper[1, 1], lower[2, 0], upper[2, 0] = np.nan, np.nan, a - 1, a + 2
    cells = vbmix.Intervals(lower, upper)
    ax = plots.clusters(fit, cells, ax=Figure().subplots())
    (line,) = [own for own in ax.collections if isinstance(own, LineCollection)]
    np.testing.assert_allclose(line.get_segments(), [[[a - 1, b], [a + 2, b]]])
    scattered = [own for own in ax.collections if own is not line]
    assert sum(len(own.get_offsets()) for own in scattered) == len(x) - 1
    tips = [
        own.get_paths()[0].vertices[1]
        for own in scattered
        if np.isclose(own.get_offsets(), x[0]).all(axis=1).any()
    ]
    assert np.sign(np.round(tips, 6)).tolist() == [[-1, 0], [0, 1]]

    ax = plots.cells(fit, cells, ax=Figure().subplots())
    assert ax.images[0].get_array()[:, :3].tolist() == [[5, 0, 5], [0, 5, 0]]
    assert ax.get_yticklabels()[0].get_text().endswith("(0, 10, 2)")
    ax = plots.profiles(fit, cells[np.zeros(len(x), int)], ax=Figure().subplots())
    medians = sorted(float(text.get_text()) for text in ax.texts)
    np.testing.assert_allclose(medians, sorted(fit.impute(cells)[0].tolist()), rtol=1e-3)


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
