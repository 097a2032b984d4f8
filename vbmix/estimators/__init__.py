"""scikit-learn estimators. They accept NaN, compute in float64 and return NumPy arrays."""

from vbmix.estimators.binned import BinMarginalMixture
from vbmix.estimators.classifier import MixtureClassifier
from vbmix.estimators.clusterer import MixtureClusterer
from vbmix.estimators.detector import MixtureOutlierDetector
from vbmix.estimators.gtm import GTM
from vbmix.estimators.imputer import MixtureImputer
from vbmix.estimators.laplace import LaplaceMixture
from vbmix.estimators.student import StudentMixture

__all__ = [
    "GTM",
    "BinMarginalMixture",
    "LaplaceMixture",
    "MixtureClassifier",
    "MixtureClusterer",
    "MixtureImputer",
    "MixtureOutlierDetector",
    "StudentMixture",
]
