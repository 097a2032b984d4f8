"""Imputation from calibrated ensembles. docs/imputation.md states the method."""

from vbmix._renaming import former_names

__getattr__ = former_names(__name__, "vbmix.jobs.impute.fit", fit_imputer="impute")
