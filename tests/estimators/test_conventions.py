"""scikit-learn's own checks, at small settings that compile quickly."""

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


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:.*noise has shrunk:RuntimeWarning")  # a GTM on 20 rows
@parametrize_with_checks(ESTIMATORS)
def test_scikit_learn_checks(estimator, check):
    with jax.enable_x64(False):  # the estimators must not rely on the caller's mode
        check(estimator)
