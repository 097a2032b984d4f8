"""scikit-learn's own checks, at small settings that compile quickly and at the defaults."""

import jax
import pytest
from sklearn.utils.estimator_checks import estimator_checks_generator

from vbmix import estimators

QUICK = {"n_init": 1, "covariance_type": "diag"}
QUICK = [
    estimators.StudentMixture(2, **QUICK),
    estimators.MixtureClusterer(2, **QUICK),
    estimators.MixtureImputer(2, **QUICK),
    estimators.MixtureOutlierDetector(2, level=0.05, **QUICK),
    estimators.MixtureClassifier(1, **QUICK),
    estimators.LaplaceMixture(2, n_init=1),
    estimators.GTM((4, 4)),
    estimators.BinMarginalMixture(2),
]
DEFAULTS = [type(estimator)() for estimator in QUICK]


def of_each(instances):
    """An estimator's checks share programs, so they go to one worker."""
    return [
        pytest.param(
            *pair,
            id=f"{pair[0]}-{check_name(pair[1])}",
            marks=pytest.mark.xdist_group(type(own).__name__),
        )
        for own in instances
        for pair in estimator_checks_generator(own)
    ]


def check_name(check):
    return "-".join([check.func.__name__, *check.keywords])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:.*noise has shrunk:RuntimeWarning")
@pytest.mark.parametrize(("estimator", "check"), of_each(QUICK + DEFAULTS))
def test_scikit_learn_checks(estimator, check):
    with jax.enable_x64(False):  # the estimators must not rely on the caller's mode
        check(estimator)
