"""The modules of earlier releases that are gone, which pickles and programs still name.

It knows every floor, so only the package's `__init__` imports it. A module, class or function that
still exists declares its own former names, with `_renaming.py`.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

from vbmix._renaming import former_names

# Where the contents of each former module are now.
MOVED_MODULES = {
    "cli.demo": "cli.commands",
    "cli.imputing": "cli.commands",
    "core.anderson": "core.numerics.anderson",
    "core.atomic": "core.runtime.files",
    "core.blocks": "core.data.blocks",
    "core.checkpoint": "core.large.checkpoint",
    "core.chunks": "core.large.chunks",
    "core.compiling": "core.runtime.jit",
    "core.crosstabs": "jobs.crosstabs",
    "core.ensemble": "core.sweeps.ensemble core.pytree",
    "core.fitting": "core.fit",
    "core.frame": "core.data.frame",
    "core.indicators": "jobs.impute.categories",
    "core.inference": "core.columns.infer",
    "core.krylov": "core.implicit",
    "core.levels": "core.columns.codes",
    "core.planning": "core.data.planning core.data.pilot",
    "core.pooling": "jobs.impute.pooling",
    "core.programs": "core.runtime.compile_cache",
    "core.progress": "core.runtime.progress",
    "core.raw": "core.columns.dataframes core.columns.text",
    "core.resuming": "core.warm_start",
    "core.rulers": "jobs.quantile_map",
    "core.schema": "core.columns.column core.columns.schema",
    "core.sharding": "core.large.sharding",
    "core.shelf": "core.runtime.compile_cache",
    "core.skew": "jobs.skew",
    "core.special": "core.numerics.special",
    "core.starts": "core.numerics.kmeans",
    "core.status": "core.run",
    "core.stream": "core.large.stream",
    "core.sweep": "core.model_selection",
    "core.text": "jobs.reporting",
    "core.ties": "core.data.frame core.columns.infer",
    "core.views": "jobs.transforms",
    "estimators.bounds": "estimators.imputer",
    "io.archive": "saving.archive",
    "io.archive_checks": "saving.checks",
    "io.arrays": "io.formats.arrays",
    "io.batches": "io.tables",
    "io.categories": "io.columns.convert",
    "io.cells": "io.formats.batch",
    "io.columns.parse_numbers": "core.columns.parse_numbers core.columns.text",
    "io.columns.roles": "core.columns.roles core.columns.doubts",
    "io.delimiters": "io.formats.csv_sniffer",
    "io.encoding": "io.formats.csv",
    "io.extents": "io.formats.sheet_metadata",
    "io.footers": "io.structure.footer",
    "io.header": "io.structure.header",
    "io.layout": "io.structure.header",
    "io.ledger": "io.structure.total_rows",
    "io.measurements": "io.columns.convert",
    "io.npz": "saving.checks",
    "io.numbers": "core.columns.parse_numbers core.columns.text",
    "io.ods": "io.formats.ods",
    "io.records": "io.formats.csv_sniffer",
    "io.roles": "core.columns.roles core.columns.doubts",
    "io.selection": "io.columns.select",
    "io.shapes": "saving.checks",
    "io.sources": "io.formats.open",
    "io.streaming": "io.tables",
    "io.summaries": "io.structure.total_rows",
    "io.survey": "io.formats.sheet_metadata",
    "io.text": "io.formats.csv",
    "io.workbooks": "io.formats.workbook",
    "io.xlsx": "io.formats.xlsx",
    "jobs.checking": "jobs.impute.validation",
    "jobs.families": "jobs.model_selection",
    "jobs.profiling": "jobs.profiles",
    "laplace.medians": "laplace.em",
    "laplace.starts": "laplace.model",
    "plots.categories": "plots.profile",
    "plots.projection": "plots.mixture",
    "student.categories": "student.categorical",
    "student.cells": "student.cellwise.flags",
    "student.clusters": "jobs.cluster.result",
    "student.committee": "jobs.classify",
    "student.conditioning": "student.kernels.conditioning",
    "student.estep": "student.updates",
    "student.expectations": "student.updates",
    "student.export": "student.predict.to_numpyro",
    "student.filler": "jobs.impute.result",
    "student.forecasts": "jobs.impute.marginals",
    "student.grouping": "jobs.cluster.result",
    "student.imputation": "student.predict.imputation",
    "student.moves": "student.search.moves",
    "student.mstep": "student.updates",
    "student.online": "student.svi",
    "student.outliers": "student.predict.outliers",
    "student.predictive": "student.predict.predictive",
    "student.products": "student.kernels.products",
    "student.redrawing": "student.predict.parameter_draws",
    "student.separation": "jobs.separation",
    "student.starts": "student.search.init",
    "student.strays": "student.search.penalty",
    "student.surprise": "student.predict.density_level",
    "student.survey": "student.search.init",
    "student.voices": "jobs.impute.calibration jobs.impute.former_fields",
}
# The names that changed on the way, by former module.
RENAMED = {
    "core.anderson": {"Memory": "History"},
    "core.indicators": {"Indicators": "DummyCoding"},
    "core.rulers": {"Ruler": "QuantileMap"},
    "core.skew": {"Tails": "SkewBounds"},
    "core.special": {"digamma_gap": "log_minus_digamma"},
    "core.views": {"View": "FeatureTransform"},
    "io.cells": {"Cells": "Batch"},
    "io.ledger": {"Ledger": "TotalRowDetector"},
    "io.records": {"Record": "Line"},
    "io.sources": {"Source": "OpenFile"},
    "io.survey": {"Survey": "SheetMetadata"},
    "student.committee": {"Member": "BaseLearner"},
    "student.filler": {"Filler": "ImputerFit"},
    "student.forecasts": {"Forecast": "PredictiveMarginal", "Terms": "TComponents"},
    "student.imputation": {"Gaps": "CellMarginals"},
    "student.outliers": {"Remoteness": "RowDistances"},
    "student.predictive": {"Rows": "ConditionedRows"},
    "student.separation": {"Shapes": "Ellipsoids"},
    "student.survey": {"Survey": "StartSummary"},
    "student.voices": {"Answer": "Prediction", "Voice": "CalibratedEnsemble"},
}


class _FormerModules:
    """An importer that is asked last, and so only for modules that no longer exist."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        known = name.startswith("vbmix.") and name.removeprefix("vbmix.") in MOVED_MODULES
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        former = module.__name__.removeprefix("vbmix.")
        homes = (f"vbmix.{home}" for home in MOVED_MODULES[former].split())
        find = former_names(module.__name__, *homes, **RENAMED.get(former, {}))
        vars(module)["__getattr__"] = find


def serve_former_modules() -> None:
    sys.meta_path.append(_FormerModules())  # type: ignore[arg-type]
