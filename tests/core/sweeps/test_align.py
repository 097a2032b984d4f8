"""What tells components apart when their means do not."""

import itertools

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import CENTRES, KEY, MIXED_LEVELS, mixed_codes, t_table

pytestmark = pytest.mark.xdist_group("t table")


@pytest.fixture(scope="module")
def fit():
    return vbmix.fit(vbmix.StudentMixture(3), KEY, t_table()[0])


def with_posterior(fit, **fields):
    return fit.replace(state=fit.state.replace(posterior=fit.state.posterior.replace(**fields)))


def test_every_order_is_undone_in_other_units_and_under_jit(fit):
    other = vbmix.fit(fit.model, KEY, t_table()[0][:800] + 0.3)
    expected = np.asarray(vbmix.align(other, fit).means)
    np.testing.assert_allclose(expected, np.asarray(fit.means), atol=0.7)
    for order in itertools.permutations(range(3)):
        shuffled = other._reordered(np.array(order))
        np.testing.assert_array_equal(jax.jit(vbmix.align)(shuffled, fit).means, expected)


def test_concentric_components_are_told_by_their_correlations(fit):
    roots = np.tile(np.eye(4), (3, 1, 1))
    roots[:, 1, 0], roots[:, 1, 1] = [-0.9, 0, 0.9], [0.19**0.5, 1, 0.19**0.5]
    crossed = with_posterior(fit, mean=np.zeros((3, 4)), factor=roots, log_concentration=np.ones(4))
    aligned = vbmix.align(crossed._reordered(np.array([2, 0, 1])), crossed)
    np.testing.assert_array_equal(aligned.state.posterior.factor, roots)


def test_a_stray_component_displaces_no_pair_and_spare_ones_go_last(fit):
    line = with_posterior(fit, mean=np.outer([0.0, 2, 4], np.ones(4)))
    stray = with_posterior(fit, mean=np.outer([2.0, 4, 90], np.ones(4)))
    assert vbmix.align(stray, line).state.posterior.mean[:, 0].tolist() == [90, 2, 4]
    centres = CENTRES[::-1] - CENTRES[0]
    np.testing.assert_allclose(vbmix.align(fit, centres[:2]).means, centres, atol=0.5)


@pytest.mark.xdist_group("mixed")
def test_latent_classes_are_told_by_their_levels():
    x, schema = mixed_codes()[0], vbmix.Schema.from_levels(MIXED_LEVELS)
    fit = vbmix.fit(vbmix.StudentMixture(2), KEY, x, schema=schema)
    alike = {
        name: own[np.array([0, 0])]
        for name, own in vars(fit.state.posterior).items()
        if own is not None
    }
    fit = with_posterior(
        fit,
        **alike | {"log_levels": fit.state.posterior.log_levels, "log_concentration": np.ones(3)},
    )
    aligned = vbmix.align(fit._reordered(np.array([1, 0])), fit)
    np.testing.assert_array_equal(aligned.level_probabilities[0], fit.level_probabilities[0])


def test_components_stay_in_their_classes_and_bad_references_are_named(fit):
    named, backward = fit.replace(classes=("a", "b", "c")), np.asarray(fit.means)[::-1]
    np.testing.assert_array_equal(vbmix.align(named, backward).means, fit.means)
    for reference, message in (
        (np.zeros((4, 4)), "at most 3 means of 4 columns"),
        (np.full((3, 4), np.nan), "finite"),
        (fit.replace(columns=tuple("badc")), "same columns"),
    ):
        with pytest.raises(ValueError, match=message):
            vbmix.align(fit.replace(columns=tuple("abcd")), reference)
