import jax
import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

import vbmix
from tests.tables import KEY, MIXED_LEVELS, mixed_codes, two_blobs
from vbmix import estimators

X, LABELS = two_blobs(sizes=(280, 120))
BY_HAND = {
    "GaussianMixture": 1 + 2 * (2 + 2),
    "StudentMixture": 1 + 2 * (2 + 3 + 1),
    "LaplaceMixture": 1 + 2 * (2 + 2),
    "BinMarginalMixture": 1 + 2 * (2 + 2),
}


def test_a_fit_that_starts_from_itself_stays_there(model, fit, x):
    again = vbmix.fit(model, KEY, x, start=fit)
    assert int(again.n_iter) <= 5
    assert float(again.objective) == pytest.approx(float(fit.objective), abs=0.05)
    with pytest.raises(ValueError, match="start does not suit"):
        vbmix.fit(model, KEY, x[:, :1], start=fit)


def test_the_criteria_follow_from_the_likelihood_and_weights_count_as_rows(model, fit, x):
    count, deviance = int(fit.n_parameters), -2 * float(fit.log_prob(x).sum())
    if not isinstance(model, vbmix.GTM):
        assert count == BY_HAND[type(model).__name__]
    assert float(fit.aic(x)) == pytest.approx(deviance + 2 * count)
    assert float(fit.bic(x, np.full(400, 2))) == pytest.approx(2 * deviance + count * np.log(800))
    doubt = -2 * np.log(np.max(fit.predict_proba(x), axis=1)).sum()
    assert float(fit.icl(x) - fit.bic(x)) == pytest.approx(float(doubt), abs=1e-6)


@pytest.mark.xdist_group("student")
@pytest.mark.parametrize(
    ("covariance", "count"), [("full", 11), ("tied", 8), ("diag", 9), ("spherical", 7)]
)
def test_gaussian_criteria_are_scikit_learns(covariance, count):
    x = two_blobs(gaps=False)[0]
    ours = estimators.StudentMixture(
        2, covariance_type=covariance, tails="gaussian", background=False, n_init=1, random_state=0
    ).fit(x)
    peer = GaussianMixture(2, covariance_type=covariance, random_state=0).fit(x)
    assert ours.fit_.n_parameters == count
    assert (ours.bic(x), ours.aic(x)) == pytest.approx((peer.bic(x), peer.aic(x)), abs=1)


@pytest.mark.xdist_group("mixed")
def test_levels_count_as_parameters():
    schema = vbmix.Schema.from_levels(MIXED_LEVELS)
    fit = vbmix.fit(vbmix.StudentMixture(2), KEY, mixed_codes()[0], schema=schema)
    assert int(fit.n_parameters) == BY_HAND["StudentMixture"] + 2 * (2 + 1 + 3)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(vbmix.StudentMixture(2), marks=pytest.mark.xdist_group("student")),
        pytest.param(vbmix.LaplaceMixture(2), marks=pytest.mark.xdist_group("laplace")),
    ],
    ids=["student", "laplace"],
)
def test_means_and_labels_say_which_component_is_which(model):
    means, few = np.array([[-2, -2], [2, 2]]), np.where(np.arange(400) % 10, -1, LABELS)
    for start, first in ((means, -3), (means[::-1], 3), (few, -3), (1 - LABELS, 3)):
        found = vbmix.fit(model, KEY, X, start=start).means
        np.testing.assert_allclose(found, [[first] * 2, [-first] * 2], atol=0.3)
    for start, message in ((LABELS[1:], "one for each row"), (2 * LABELS, "label 2"), (X, "shape")):
        with pytest.raises(ValueError, match=message):
            vbmix.fit(model, KEY, X, start=start)


@pytest.mark.xdist_group("student")
def test_a_fit_as_a_start_takes_the_new_prior_and_can_be_traced():
    fit = vbmix.fit(vbmix.StudentMixture(2), KEY, X)
    even = fit.model.replace(prior=vbmix.Prior(concentration=1e6))
    weights = jax.jit(lambda start: vbmix.fit(even, KEY, X, start=start).weights)(fit)
    np.testing.assert_allclose(weights, 0.5, atol=0.01)


@pytest.mark.xdist_group("laplace")
def test_a_warm_start_goes_on_from_the_last_fit():
    mixture = estimators.LaplaceMixture(2, means_init=[[1, 1], [-1, -1]], warm_start=True)
    assert mixture.fit(X).means_[0, 0] == pytest.approx(3, abs=0.3)
    mixture.set_params(means_init=[[-1, -1], [1, 1]])
    assert mixture.fit(X).means_[0, 0] == pytest.approx(3, abs=0.3)
    assert mixture.set_params(warm_start=False).fit(X).means_[0, 0] < 0
