"""Heaps, spikes and constant columns."""

import numpy as np
import pytest
from scipy import stats

import vbmix
from tests.tables import KEY, agreement, blank, two_blobs
from vbmix import StudentMixture
from vbmix.core.data.frame import heaping_variance, robust_frame
from vbmix.estimators import MixtureClusterer, MixtureImputer

pytestmark = pytest.mark.xdist_group("four columns")


def heaped_ratings(seed=0):
    rng = np.random.default_rng(seed)
    labels, heaps = np.repeat([0, 1], 200), np.array([1, 6, 12])
    felt = np.where(labels, 9, 4)[:, None] + 2.5 * rng.normal(size=(400, 4))
    nearest = heaps[np.abs(felt[..., None] - heaps).argmin(axis=-1)]
    return np.where(rng.random(felt.shape) < 0.6, nearest, np.clip(felt.round(), 1, 12)), labels


def rain():
    rng = np.random.default_rng(0)
    wetness = rng.normal(size=(400, 1)) + 0.6 * rng.normal(size=(400, 4)) - 0.3
    whole = (np.maximum(wetness, 0) ** 1.5 * 10).round(1)
    return np.where(rng.random(whole.shape) < 0.15, np.nan, whole), whole


def test_the_variance_of_heaping_matches_its_formula():
    x = blank(np.column_stack([heaped_ratings()[0][:, 0], rain()[1][:, 0], *two_blobs()[0].T]), 0.1)
    block = vbmix.prepare(x).as_one_block()
    frame, expected = robust_frame(block), []
    for column in x.T:
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        kernel = stats.norm(values, stats.iqr(values) / 1.349 / 2)
        widths = np.array(
            [c / (counts @ kernel.pdf(v)) for v, c in zip(values, counts, strict=True)]
        )
        excess = np.maximum(widths**2 - np.diff(values).min() ** 2, 0) / 12
        gaps, reach = (
            np.abs(values[:, None] - values),
            np.maximum(1.5 * np.diff(values).min(), widths / 2),
        )
        beside = np.max(counts * ((gaps > 0) & (gaps < reach[:, None])), axis=1)
        heaped = (counts >= max(5, counts.sum() / 50)) & (
            counts - beside > 3 * np.sqrt(counts + beside)
        )
        expected.append(np.average(excess * heaped, weights=counts))
    assert min(expected[:2]) > 0.3 and max(expected[2:]) == 0
    np.testing.assert_allclose(
        heaping_variance(frame, block) * frame.spread**2, expected, rtol=1e-9
    )


@pytest.mark.parametrize("seed", range(3))
def test_heaps_capture_no_cluster(seed):
    x, labels = heaped_ratings(seed)
    assert agreement(MixtureClusterer(2, random_state=0).fit_predict(x), labels) > 0.75
    unaided = MixtureClusterer(random_state=0).fit(x)
    assert unaided.n_clusters_ == 2 and agreement(unaided.labels_, labels) > 0.75


def test_wet_days_are_imputed_from_wet_days():
    x, whole = rain()
    imputer = MixtureImputer(random_state=0).fit(x)
    assert np.sqrt(np.mean((imputer.transform(x) - whole)[np.isnan(x)] ** 2)) < 5
    assert 15 < imputer.transform(np.vstack([[np.nan, 20, 20, 20], x[1:]]))[0, 0] < 25


def test_a_spike_of_zeros_leaves_a_fixed_prior_finite():
    fit = vbmix.fit(StudentMixture(2, learn_prior=False), KEY, rain()[0])
    assert fit.converged and np.isfinite(fit.log_prob(rain()[0])).all()


def test_a_departure_from_a_constant_is_flagged_whatever_its_origin():
    x, labels = two_blobs()
    densities = []
    for constant in (0, 7, -1e6):
        table = np.column_stack([x[:, 0], np.where(np.isnan(x[:, 1]), np.nan, constant)])
        fit = vbmix.fit(StudentMixture(2), KEY, table)
        assert agreement(fit.predict(table), labels) > 0.9
        table[0, 1] += 0.25
        flags = fit.outliers(table).flag
        assert flags[0] and flags[1:].mean() < 0.02
        densities.append(fit.log_prob(table))
    np.testing.assert_allclose(densities[1:], [densities[0]] * 2, rtol=1e-6)
