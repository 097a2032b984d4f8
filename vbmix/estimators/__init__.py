"""scikit-learn estimators. They accept NaN, compute in float64 and return NumPy arrays."""

from typing import TYPE_CHECKING

from vbmix.lazy import lazy_exports

if TYPE_CHECKING:
    from vbmix.estimators.binned import BinMarginalMixture as BinMarginalMixture
    from vbmix.estimators.classifier import MixtureClassifier as MixtureClassifier
    from vbmix.estimators.clusterer import MixtureClusterer as MixtureClusterer
    from vbmix.estimators.detector import MixtureOutlierDetector as MixtureOutlierDetector
    from vbmix.estimators.gtm import GTM as GTM
    from vbmix.estimators.imputer import MixtureImputer as MixtureImputer
    from vbmix.estimators.laplace import LaplaceMixture as LaplaceMixture
    from vbmix.estimators.student import StudentMixture as StudentMixture

_EXPORTS = {
    "binned": ["BinMarginalMixture"],
    "classifier": ["MixtureClassifier"],
    "clusterer": ["MixtureClusterer"],
    "detector": ["MixtureOutlierDetector"],
    "gtm": ["GTM"],
    "imputer": ["MixtureImputer"],
    "laplace": ["LaplaceMixture"],
    "student": ["StudentMixture"],
}
__getattr__, __dir__, __all__ = lazy_exports(__name__, _EXPORTS, ["base", *_EXPORTS])
