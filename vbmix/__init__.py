"""Robust mixture models in JAX for tables with outliers and missing cells."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from vbmix.binned.counts import BinCounts as BinCounts
    from vbmix.binned.model import BinMarginalMixture as BinMarginalMixture
    from vbmix.binned.result import BinMarginalFit as BinMarginalFit
    from vbmix.core.data import Data as Data
    from vbmix.core.data import prepare as prepare
    from vbmix.core.fitting import fit as fit
    from vbmix.core.model import Info as Info
    from vbmix.core.model import Model as Model
    from vbmix.core.pooling import pool as pool
    from vbmix.core.result import Fit as Fit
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
    from vbmix.student.model import StudentMixture as StudentMixture
    from vbmix.student.prior import Prior as Prior
    from vbmix.student.result import StudentFit as StudentFit

# Names load on first use, so that `vbmix --help` does not wait for JAX.
_HOMES = {
    "BinCounts": "binned.counts",
    "BinMarginalFit": "binned.result",
    "BinMarginalMixture": "binned.model",
    "Data": "core.data",
    "Fit": "core.result",
    "GTM": "gtm.model",
    "GTMFit": "gtm.result",
    "Info": "core.model",
    "LaplaceFit": "laplace.result",
    "LaplaceMixture": "laplace.model",
    "Model": "core.model",
    "Prior": "student.prior",
    "Status": "core.status",
    "StudentFit": "student.result",
    "StudentMixture": "student.model",
    "Sweep": "core.sweep",
    "fit": "core.fitting",
    "fit_stream": "core.stream",
    "load": "io.archive",
    "pool": "core.pooling",
    "prepare": "core.data",
    "save": "io.archive",
    "shard": "core.sharding",
    "sweep_components": "core.sweep",
}
_SUBPACKAGES = ("estimators", "io", "plots", "radar")

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"vbmix.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'vbmix' has no attribute {name!r}")
    return getattr(import_module(f"vbmix.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
