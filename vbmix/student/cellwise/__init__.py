"""Robustness to single wrong cells."""

from vbmix._renaming import former_names

__getattr__ = former_names(__name__, "vbmix.student.cellwise.fit")
