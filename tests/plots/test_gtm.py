"""The GTM's plots put the right numbers in the right places."""

import io

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import vbmix
from vbmix.gtm.model import GTM
from vbmix.gtm.result import GTMFit
from vbmix.plots.gtm import gtm_magnification, gtm_map

X = np.random.default_rng(0).normal(size=(40, 3))
X[0, 1] = np.nan
NAMES = ("depth", r"cost $\nonsense$", "mass")


def bent_map(grid):
    """A map needs no fitting to be drawn, which spares a compile."""
    model = GTM(grid)
    state = model.init(jax.random.key(0), vbmix.prepare(X))
    shape = state.parameters.coefficients.shape
    bent = state.parameters.replace(coefficients=np.random.default_rng(1).normal(size=shape))
    return GTMFit(model, state.replace(parameters=bent), 0.0, np.zeros(1), 0, 0, NAMES)


@pytest.fixture(scope="module")
def sheet():
    return bent_map((5, 4))


@pytest.fixture
def ax():
    return Figure().subplots()


def test_labels_colour_their_own_rows_and_stay_text(sheet, ax):
    labels = np.where(X[:, 0] > 0, r"$\nonsense$", "_hidden")
    assert gtm_map(sheet, X, labels=labels, ax=ax) is ax
    for dots, rows in zip(ax.collections, (X[:, 0] > 0, X[:, 0] <= 0), strict=True):
        assert_allclose(dots.get_offsets(), np.asarray(sheet.project(X))[rows])
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$\nonsense\$", "_hidden"]
    ax.figure.savefig(io.BytesIO(), dpi=30)


def test_a_feature_shades_each_node_and_colours_each_row(sheet, ax):
    mesh, dots = gtm_map(sheet, X, feature=NAMES[1], ax=ax).collections
    corners = np.asarray(mesh.get_coordinates())
    assert_allclose(
        ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2), sheet.nodes, atol=1e-9
    )
    assert_allclose(mesh.get_array().ravel(), sheet.means[:, 1])
    assert_allclose(dots.get_array().filled(np.nan), X[:, 1])
    assert dots.norm is mesh.norm
    ax.figure.savefig(io.BytesIO(), dpi=30)


def test_magnification_is_shaded(sheet, ax):
    (mesh,) = gtm_magnification(sheet, ax=ax).collections
    assert_allclose(mesh.get_array().ravel(), sheet.magnification)


def test_a_curve_is_drawn_through_the_rows(ax):
    curve = bent_map((9,))
    gtm_map(curve, X, feature=2, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), curve.means[:, 2])
    assert_allclose(ax.collections[0].get_offsets(), np.column_stack([curve.project(X), X[:, 2]]))
    assert ax.get_ylabel() == "mass"


def test_bad_arguments_are_named(sheet, ax):
    with pytest.raises(ValueError, match="from 0 to 2 or one of 'depth'"):
        gtm_map(sheet, X, feature="height", ax=ax)
    with pytest.raises(ValueError, match=r"labels must have shape \(40,\)"):
        gtm_map(sheet, X, labels=[0, 1], ax=ax)
    with pytest.raises(ValueError, match="40 different values"):
        gtm_map(sheet, X, labels=X[:, 0], ax=ax)
    with pytest.raises(TypeError, match="fit of a GTM"):
        gtm_magnification(sheet.model, ax=ax)
