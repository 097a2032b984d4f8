"""Robust mixture models in JAX for tables with outliers and missing cells."""

from typing import TYPE_CHECKING

from vbmix import _compat
from vbmix.lazy import lazy_exports

__version__ = "0.2.0"

_compat.serve_former_modules()

if TYPE_CHECKING:
    from vbmix.binned.counts import BinCounts as BinCounts
    from vbmix.binned.model import BinMarginalMixture as BinMarginalMixture
    from vbmix.binned.result import AmbiguousFitWarning as AmbiguousFitWarning
    from vbmix.binned.result import BinMarginalFit as BinMarginalFit
    from vbmix.core.columns.column import Column as Column
    from vbmix.core.columns.column import UnseenLevelWarning as UnseenLevelWarning
    from vbmix.core.columns.schema import Schema as Schema
    from vbmix.core.data.layout import Data as Data
    from vbmix.core.data.layout import prepare as prepare
    from vbmix.core.fit import fit as fit
    from vbmix.core.large.sharding import shard as shard
    from vbmix.core.large.stream import fit_stream as fit_stream
    from vbmix.core.model import Info as Info
    from vbmix.core.model import Model as Model
    from vbmix.core.model_selection import Sweep as Sweep
    from vbmix.core.model_selection import sweep_components as sweep_components
    from vbmix.core.result import Ensemble as Ensemble
    from vbmix.core.result import Fit as Fit
    from vbmix.core.run import Status as Status
    from vbmix.core.runtime.compile_cache import keep_programs as keep_programs
    from vbmix.core.runtime.progress import show_progress as show_progress
    from vbmix.gtm.model import GTM as GTM
    from vbmix.gtm.result import GTMFit as GTMFit
    from vbmix.io.archive import load as load
    from vbmix.io.archive import save as save
    from vbmix.jobs.classify import ClassifierFit as ClassifierFit
    from vbmix.jobs.cluster.result import ClusterFit as ClusterFit
    from vbmix.jobs.impute.pooling import pool as pool
    from vbmix.laplace.model import LaplaceMixture as LaplaceMixture
    from vbmix.laplace.result import LaplaceFit as LaplaceFit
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
        "core.data.layout": ["Data", "prepare"],
        "core.fit": ["fit"],
        "core.model": ["Info", "Model"],
        "jobs.impute.pooling": ["pool"],
        "core.runtime.compile_cache": ["keep_programs"],
        "core.runtime.progress": ["show_progress"],
        "core.result": ["Ensemble", "Fit"],
        "core.columns.column": ["Column", "UnseenLevelWarning"],
        "core.columns.schema": ["Schema"],
        "core.large.sharding": ["shard"],
        "core.run": ["Status"],
        "core.large.stream": ["fit_stream"],
        "core.model_selection": ["Sweep", "sweep_components"],
        "gtm.model": ["GTM"],
        "gtm.result": ["GTMFit"],
        "io.archive": ["load", "save"],
        "laplace.model": ["LaplaceMixture"],
        "laplace.result": ["LaplaceFit"],
        "jobs.cluster.result": ["ClusterFit"],
        "jobs.classify": ["ClassifierFit"],
        "student.ensemble": ["StudentEnsemble"],
        "student.model": ["StudentMixture"],
        "student.prior": ["Prior"],
        "student.result": ["StudentFit"],
    },
    subpackages=("estimators", "extend", "io", "plots", "radar"),
)
