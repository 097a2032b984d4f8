"""A table laid out in blocks, its standard units, and sums over its rows."""

from vbmix._renaming import former_names

__getattr__ = former_names(__name__, "vbmix.core.data.layout")
