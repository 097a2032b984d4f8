"""Outlier detection. docs/outliers.md states the method."""

from vbmix._renaming import former_names

__getattr__ = former_names(__name__, "vbmix.jobs.detect.fit", "vbmix.jobs.detect.result")
