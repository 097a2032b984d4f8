"""Outlier detection. docs/outliers.md states the method."""

from vbmix._compat import former_names

__getattr__ = former_names(__name__)
