"""Robust mixture models in JAX for tables with outliers and missing cells."""

import lazy_loader

from vbmix import _compat
from vbmix.core.runtime import sources as _sources  # noqa: F401  (it must run now)

__version__ = "0.2.0"

_compat.serve_former_modules()
# Names load on first use: `vbmix --help` needs no JAX, and `vbmix.save` no polars.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted(set(__all__) - {"estimators", "extend", "io", "plots", "radar"})
