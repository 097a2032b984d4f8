"""Robustness to single wrong cells."""

from vbmix._compat import former_names

__getattr__ = former_names(__name__)
