"""Robust mixture models in JAX for tables with outliers and missing cells."""

from typing import TYPE_CHECKING

from vbmix.lazy import lazy_exports

__version__ = "0.2.0"

if TYPE_CHECKING:
    from vbmix.binned.counts import BinCounts as BinCounts
    from vbmix.binned.model import BinMarginalMixture as BinMarginalMixture
    from vbmix.binned.result import AmbiguousFitWarning as AmbiguousFitWarning
    from vbmix.binned.result import BinMarginalFit as BinMarginalFit
    from vbmix.core.data import Data as Data
    from vbmix.core.data import prepare as prepare
    from vbmix.core.ensemble import Ensemble as Ensemble
    from vbmix.core.fitting import fit as fit
    from vbmix.core.model import Info as Info
    from vbmix.core.model import Model as Model
    from vbmix.core.pooling import pool as pool
    from vbmix.core.programs import keep_programs as keep_programs
    from vbmix.core.progress import show_progress as show_progress
    from vbmix.core.result import Fit as Fit
    from vbmix.core.schema import Column as Column
    from vbmix.core.schema import Schema as Schema
    from vbmix.core.schema import UnseenLevelWarning as UnseenLevelWarning
    from vbmix.core.sharding import shard as shard
    from vbmix.core.status import Status as Status
    from vbmix.core.stream import fit_stream as fit_stream
    from vbmix.core.sweep import Sweep as Sweep
    from vbmix.core.sweep import sweep_components as sweep_components
    from vbmix.gtm.model import GTM as GTM
    from vbmix.gtm.result import GTMFit as GTMFit
    from vbmix.io.archive import load as load
    from vbmix.io.archive import save as save
    from vbmix.laplace.model import LaplaceMixture as LaplaceMixture
    from vbmix.laplace.result import LaplaceFit as LaplaceFit
    from vbmix.student.clusters import ClusterFit as ClusterFit
    from vbmix.student.committee import ClassifierFit as ClassifierFit
    from vbmix.student.ensemble import StudentEnsemble as StudentEnsemble
    from vbmix.student.model import StudentMixture as StudentMixture
    from vbmix.student.prior import Prior as Prior
    from vbmix.student.result import StudentFit as StudentFit

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "binned.counts": ["BinCounts"],
        "binned.model": ["BinMarginalMixture"],
        "binned.result": ["AmbiguousFitWarning", "BinMarginalFit"],
        "core.data": ["Data", "prepare"],
        "core.ensemble": ["Ensemble"],
        "core.fitting": ["fit"],
        "core.model": ["Info", "Model"],
        "core.pooling": ["pool"],
        "core.programs": ["keep_programs"],
        "core.progress": ["show_progress"],
        "core.result": ["Fit"],
        "core.schema": ["Column", "Schema", "UnseenLevelWarning"],
        "core.sharding": ["shard"],
        "core.status": ["Status"],
        "core.stream": ["fit_stream"],
        "core.sweep": ["Sweep", "sweep_components"],
        "gtm.model": ["GTM"],
        "gtm.result": ["GTMFit"],
        "io.archive": ["load", "save"],
        "laplace.model": ["LaplaceMixture"],
        "laplace.result": ["LaplaceFit"],
        "student.clusters": ["ClusterFit"],
        "student.committee": ["ClassifierFit"],
        "student.ensemble": ["StudentEnsemble"],
        "student.model": ["StudentMixture"],
        "student.prior": ["Prior"],
        "student.result": ["StudentFit"],
    },
    subpackages=("estimators", "io", "plots", "radar"),
)
