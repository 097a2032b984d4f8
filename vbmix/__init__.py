"""Robust mixture models in JAX for tables with outliers and missing cells.

Shapes are written with n rows, d columns and K components. Every example in the reference
follows this set-up: two clusters of 200 rows, with 20 cells missing.

Examples:
    >>> import jax
    >>> import numpy as np
    >>> import vbmix
    >>> rng = np.random.default_rng(0)
    >>> y = np.repeat([0, 1], 200)
    >>> x = rng.normal(size=(400, 2)) + np.repeat([-3, 3], 200)[:, None]
    >>> x[::20, 1] = np.nan
    >>> key = jax.random.key(0)
    >>> fit = vbmix.fit(vbmix.StudentMixture(2), key, x)
"""

import lazy_loader

from vbmix import _compat
from vbmix.core.runtime import sources as _sources  # noqa: F401  (it must run now)

__version__ = "0.4.0"

_compat.serve_former_modules()
# Names load on first use: `vbmix --help` needs no JAX, and `vbmix.save` no polars.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted(set(__all__) - {"estimators", "extend", "io", "plots", "radar"})
