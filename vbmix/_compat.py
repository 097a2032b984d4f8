"""The one place that knows the paths and names of earlier releases.

A pickle names modules, classes and fields, and a saved file names classes and fields. To move or
rename any of them, add it to a table here. Nothing is imported until an old name is asked for.
"""

import functools
import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.machinery import ModuleSpec
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., object])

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
    "core.data": "core.data.layout",
    "core.ensemble": "core.sweeps.ensemble core.pytree",
    "core.fitting": "core.fit",
    "core.frame": "core.data.frame",
    "core.indicators": "jobs.impute.categories",
    "core.inference": "core.columns.infer",
    "core.krylov": "core.implicit",
    "core.levels": "core.columns.codes",
    "core.loop": "core.run core.loop",
    "core.planning": "core.data.planning core.data.pilot",
    "core.pooling": "jobs.impute.pooling",
    "core.programs": "core.runtime.compile_cache",
    "core.progress": "core.runtime.progress",
    "core.raw": "core.columns.dataframes core.columns.text",
    "core.result": "core.pytree",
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
    "core.types": "core.types core.result",
    "core.views": "jobs.transforms",
    "estimators.bounds": "estimators.imputer",
    "gtm.density": "gtm.density",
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
    "io.npz": "io.archive_checks",
    "io.numbers": "core.columns.parse_numbers core.columns.text",
    "io.ods": "io.formats.ods",
    "io.records": "io.formats.csv_sniffer",
    "io.roles": "core.columns.roles core.columns.doubts",
    "io.selection": "io.columns.select",
    "io.shapes": "io.archive_checks",
    "io.sources": "io.formats.open",
    "io.streaming": "io.tables",
    "io.summaries": "io.structure.total_rows",
    "io.survey": "io.formats.sheet_metadata",
    "io.text": "io.formats.csv",
    "io.workbooks": "io.formats.workbook",
    "io.xlsx": "io.formats.xlsx",
    "jobs.checking": "jobs.impute.validation",
    "jobs.cluster": "jobs.cluster.fit jobs.model_selection",
    "jobs.detect": "jobs.detect.fit jobs.detect.result",
    "jobs.families": "jobs.model_selection",
    "jobs.impute": "jobs.impute.fit",
    "jobs.profiling": "jobs.profiles",
    "laplace.medians": "laplace.em",
    "laplace.starts": "laplace.model",
    "plots.categories": "plots.profile",
    "plots.projection": "plots.mixture",
    "student.categories": "student.categorical",
    "student.cells": "student.cellwise.flags",
    "student.cellwise": "student.cellwise.fit",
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
    "student.tails": "student.tails",
    "student.voices": "jobs.impute.calibration _compat",
}
# By former module. A saved file names a record without its module.
RENAMED = {
    "core.anderson": {"Memory": "History"},
    "core.indicators": {"Indicators": "DummyCoding"},
    "core.loop": {"Progress": "LoopState"},
    "core.rulers": {"Ruler": "QuantileMap"},
    "core.skew": {"Tails": "SkewBounds"},
    "core.special": {"digamma_gap": "log_minus_digamma"},
    "core.types": {"Table": "TableLike", "Source": "RowSource"},
    "core.views": {"View": "FeatureTransform"},
    "gtm.density": {"Rows": "NodePosterior"},
    "io.cells": {"Cells": "Batch"},
    "io.ledger": {"Ledger": "TotalRowDetector"},
    "io.records": {"Record": "Line"},
    "io.sources": {"Source": "OpenFile"},
    "io.survey": {"Survey": "SheetMetadata"},
    "jobs.impute": {"fit_imputer": "impute"},
    "student.committee": {"Member": "BaseLearner"},
    "student.filler": {"Filler": "ImputerFit"},
    "student.forecasts": {"Forecast": "PredictiveMarginal", "Terms": "TComponents"},
    "student.imputation": {"Gaps": "CellMarginals"},
    "student.outliers": {"Remoteness": "RowDistances"},
    "student.predictive": {"Rows": "ConditionedRows"},
    "student.separation": {"Shapes": "Ellipsoids"},
    "student.survey": {"Survey": "StartSummary"},
    "student.tails": {"Tails": "FixedTails"},
    "student.voices": {"Answer": "Prediction", "Voice": "CalibratedEnsemble"},
}
RENAMED_RECORDS = RENAMED["core.views"] | RENAMED["student.committee"]
# Fields and methods, by the present name of their class.
RENAMED_ATTRIBUTES = {
    "BaseLearner": {"view": "transform"},
    "CalibratedEnsemble": {"rulers": "quantile_maps"},
    "ClassifierFit": {"lead": "base_fit", "votes": "stacking_weights"},
    "DummyCoding": {"spelt": "coded_levels"},
    "Hooks": {"credit": "selection_bonus", "most_credit": "max_selection_bonus"},
    "ImputerFit": {"lead": "base_fit", "tails": "skew_bounds", "voices": "ensembles"},
    "MixtureImputer": {"_fitted_filler": "_result"},
    "StudentState": {"shuns_strays": "penalises_spurious"},
    "WorkingPrior": {"blur": "variance_floor"},
}


class Lens:
    """Two fields of a `CalibratedEnsemble`, as 0.2 pickled them."""

    indicators: object
    scores: tuple[object, ...]


def former_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a former module, or of one that has lost a name."""
    former = module.removeprefix("vbmix.")

    def find(name: str) -> Any:
        current = RENAMED.get(former, {}).get(name, name)
        # A package is asked for its own submodules too, which must not import the others.
        own = Path(__file__).parent.joinpath(*former.split("."), f"{name}.py").exists()
        for home in () if own or name.startswith("__") else MOVED_MODULES[former].split():
            if current in (contents := vars(import_module(f"vbmix.{home}"))):
                return contents[current]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _FormerModules:
    """An importer that is asked last, and so only for modules that no longer exist."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        known = name.startswith("vbmix.") and name.removeprefix("vbmix.") in MOVED_MODULES
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_names(module.__name__)


def serve_former_modules() -> None:
    sys.meta_path.append(_FormerModules())  # type: ignore[arg-type]


def former_keywords(**renamed: str) -> Callable[[F], F]:
    """Let a function take some of its arguments by their former names too."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*values: object, **named: object) -> object:
            return function(*values, **{renamed.get(name, name): v for name, v in named.items()})

        return cast(F, call)

    return decorate


def current_fields(kind: type, fields: Mapping[str, Any]) -> dict[str, Any]:
    """The stored fields of an instance of `kind`, under their present names."""
    if isinstance(lens := fields.get("lens"), Lens):
        transforms = import_module("vbmix.jobs.transforms")
        scores = transforms.NormalScores.inverting(lens.scores)
        transform = scores if lens.scores else transforms.FeatureTransform()
        fields = {**fields, "dummies": lens.indicators, "transform": transform}
        del fields["lens"]
    if isinstance(maps := fields.get("rulers"), tuple):  # they were kept one by one
        fields = {
            **fields,
            "rulers": import_module("vbmix.core.pytree").stack(maps) if maps else None,
        }
    renamed = _renamed_attributes(kind)
    former = {renamed[name]: value for name, value in fields.items() if name in renamed}
    return {name: value for name, value in fields.items() if name not in renamed} | former


def keep_former_attributes(kind: Any) -> None:
    """Let a record answer to former names, and a user's subclass override a method by one."""
    for former, current in _renamed_attributes(kind).items():
        if former in vars(kind):
            setattr(kind, current, vars(kind)[former])
        elif current in kind.__dataclass_fields__:
            setattr(kind, former, property(attrgetter(current)))
        elif current in vars(kind):
            setattr(kind, former, vars(kind)[current])
    if set(_renamed_attributes(kind).values()) & set(kind.__dataclass_fields__):
        init = kind.__init__
        kind.__init__ = functools.wraps(init)(
            lambda self, *values, **named: init(self, *values, **current_fields(kind, named))
        )


def _renamed_attributes(kind: type) -> dict[str, str]:
    tables = (RENAMED_ATTRIBUTES.get(base.__name__, {}) for base in kind.__mro__)
    return {former: current for table in tables for former, current in table.items()}
