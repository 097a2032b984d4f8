"""scikit-learn's own checks, at small settings that compile quickly and at the defaults."""

import jax
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from vbmix import estimators

QUICK = {"n_init": 1, "covariance_type": "diag"}
ESTIMATORS = [
    estimators.StudentMixture(2, **QUICK),
    estimators.MixtureClusterer(2, **QUICK),
    estimators.MixtureImputer(2, **QUICK),
    estimators.MixtureOutlierDetector(2, level=0.05, **QUICK),
    estimators.MixtureClassifier(1, **QUICK),
    estimators.LaplaceMixture(2, n_init=1),
    estimators.GTM((4, 4)),
    estimators.BinMarginalMixture(2),
]
NO_QUOTA = "It wants a row of clean normal blobs flagged, and none is as rare as level=0.01."
EXEMPT = {
    "MixtureOutlierDetector": dict.fromkeys(
        ["check_outliers_fit_predict", "check_outliers_train"], NO_QUOTA
    )
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:.*noise has shrunk:RuntimeWarning")  # a GTM on 20 rows
@parametrize_with_checks(ESTIMATORS)
def test_scikit_learn_checks(estimator, check):
    with jax.enable_x64(False):  # the estimators must not rely on the caller's mode
        check(estimator)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:.*noise has shrunk:RuntimeWarning")
@parametrize_with_checks(
    [type(estimator)() for estimator in ESTIMATORS],
    expected_failed_checks=lambda estimator: EXEMPT.get(type(estimator).__name__, {}),
    xfail_strict=True,
)
def test_the_checks_at_the_defaults(estimator, check):
    with jax.enable_x64(False):
        check(estimator)
