"""Clustering by agreement. docs/clustering.md states the method."""

from vbmix._renaming import former_names

__getattr__ = former_names(__name__, "vbmix.jobs.cluster.fit", "vbmix.jobs.model_selection")
