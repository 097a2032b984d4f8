import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.mixture import GaussianMixture

import vbmix
from tests.contract.conftest import manual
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


def assert_as_cold(warm, cold):
    assert warm.converged
    # A curve can fold into two blobs in many ways, whose objectives differ by tenths.
    tolerance = 0.2 if isinstance(warm, vbmix.GTMFit) else 0.05
    assert float(warm.objective) == pytest.approx(float(cold.objective), abs=tolerance)
    np.testing.assert_allclose(warm.frame.spread, cold.frame.spread)


def test_a_start_from_another_sample_keeps_its_order_and_reaches_the_cold_fit(model, fit, x):
    sizes = (280, 120) if isinstance(model, vbmix.GTM) else (120, 280)  # a map cannot slide far
    other = two_blobs(seed=1, sizes=sizes)[0] * [1.3, 0.8] + [0.5, -0.5]
    start = vbmix.fit(model, KEY, other)
    warm = vbmix.fit(model, KEY, x, start=start)
    assert np.sign(warm.means[0, 0]) == np.sign(start.means[0, 0])
    if type(warm) is not vbmix.Fit:  # the manual's family keeps the units of its start
        assert_as_cold(warm, fit)
    from_state = vbmix.fit(model, KEY, x, start=start.state)  # which keeps its units and its prior
    for begun in (warm,) if isinstance(model, vbmix.GTM) else (warm, from_state):
        assert float(begun.log_prob(x).sum()) == pytest.approx(float(fit.log_prob(x).sum()), abs=2)


OTHER_SETTINGS = {
    "StudentMixture": [{"covariance": "diag", "tails": "gaussian", "background": False}],
    "LaplaceMixture": [{"method": "adam", "min_scale": 2.0}],
    "GTM": [{"learn_df": "node", "scaling": "learned"}],
}


def test_a_start_from_other_settings_gives_only_parameters(model, fit, x):
    """A binned fit has no settings, but ties a column in which its clusters are alike."""
    tied = np.column_stack([x[:, 0], np.random.default_rng(0).normal(size=len(x))])
    for settings in OTHER_SETTINGS.get(type(model).__name__, [{}]):
        other = model.replace(
            **settings | ({"n_factors": None} if "covariance" in settings else {})
        )
        start = vbmix.fit(other, KEY, x if settings else tied, n_init=1)
        warm = vbmix.fit(model, KEY, x, start=start)
        assert jax.tree.structure(warm) == jax.tree.structure(fit)
        assert float(warm.objective) == pytest.approx(float(fit.objective), abs=0.1)
        if settings:
            back = vbmix.fit(other, KEY, x, start=fit)
            assert jax.tree.structure(back) == jax.tree.structure(start)
            assert float(back.objective) == pytest.approx(float(start.objective), abs=1)
        elif isinstance(model, vbmix.BinMarginalMixture):
            assert (start.n_parameters, warm.n_parameters) == (7, 9)


def test_a_start_with_the_columns_in_another_order_is_refused(model, fit, x):
    with pytest.raises(ValueError, match="fitted to the columns"):
        vbmix.fit(
            model, KEY, pd.DataFrame(x, columns=["a", "b"]), start=fit.replace(columns=("b", "a"))
        )


def test_the_criteria_follow_from_the_likelihood_and_weights_count_as_rows(model, fit, x):
    count, deviance = int(fit.n_parameters), -2 * float(fit.log_prob(x).sum())
    if getattr(model, "rank", 0):
        assert count == 1 + 2 * (2 + 2 + 1) + 2 * int(fit.n_factors.sum())
    elif not isinstance(model, vbmix.GTM):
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
    mixture.fit(pd.DataFrame(X, columns=["a", "b"]))
    with pytest.raises(ValueError, match="fitted to the columns"):
        mixture.fit(pd.DataFrame(X, columns=["b", "c"]))
    assert mixture.set_params(warm_start=False).fit(X).means_[0, 0] < 0


@pytest.mark.xdist_group("laplace")
def test_a_density_estimator_gives_long_integers_back_exactly():
    ids = 1_700_000_000_000_000_001 + 3 * np.arange(400)
    frame = pd.DataFrame({"a": X[:, 0], "b": ids})
    assert estimators.LaplaceMixture(2).fit(frame).impute(frame)[:, 1].tolist() == ids.tolist()


@pytest.mark.xdist_group("manual")
@pytest.mark.parametrize("axis", [0, 1], ids=["tied", "spherical"])
def test_a_variant_that_shares_parameters_must_state_their_number(axis):
    fit = vbmix.fit(manual.GaussianMixture(2), KEY, X)
    shared = fit.state.replace(sds=np.broadcast_to(fit.state.sds.mean(axis, keepdims=True), (2, 2)))
    with pytest.raises(TypeError, match=r"entry of sds.*n_parameters"):
        fit.replace(state=shared).bic(X)
    assert np.isnan(jax.jit(lambda own: own.n_parameters)(fit.replace(state=shared)))

    class Stated(manual.Gaussians):
        n_parameters = 7

    stated = fit.replace(state=Stated(**vars(shared)))
    assert float(stated.aic(X)) == pytest.approx(14 - 2 * float(stated.log_prob(X).sum()))
