"""A table laid out in blocks, its standard units, and sums over its rows."""

from vbmix._compat import former_names

__getattr__ = former_names(__name__)
