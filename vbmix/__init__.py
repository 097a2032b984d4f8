"""Robust mixture models in JAX for tables with outliers and missing cells."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from vbmix.core.data import Data as Data
    from vbmix.core.data import prepare as prepare
    from vbmix.core.fitting import fit as fit
    from vbmix.core.model import Info as Info
    from vbmix.core.model import Model as Model
    from vbmix.core.result import Fit as Fit
    from vbmix.core.status import Status as Status
    from vbmix.student.model import StudentMixture as StudentMixture
    from vbmix.student.prior import Prior as Prior
    from vbmix.student.result import StudentFit as StudentFit

# Names load on first use, so that `vbmix --help` does not wait for JAX.
_HOMES = {
    "Data": "core.data",
    "Fit": "core.result",
    "Info": "core.model",
    "Model": "core.model",
    "Status": "core.status",
    "StudentMixture": "student.model",
    "StudentFit": "student.result",
    "Prior": "student.prior",
    "fit": "core.fitting",
    "prepare": "core.data",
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
