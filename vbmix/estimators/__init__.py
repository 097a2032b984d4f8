"""scikit-learn estimators. They accept NaN, compute in float64 and return NumPy arrays."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if not name.islower()]
