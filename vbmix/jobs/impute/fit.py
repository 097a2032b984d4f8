"""Imputation: cross-fitted mixtures of one and of many components, averaged.

Half of them see the numbers as they are, which suits sums and ratios. The others see normal
scores, which suits skew. stacking.py weighs and calibrates them.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jax import Array

from vbmix.core.columns.codes import split
from vbmix.core.columns.intervals import HostCells, exact, replaced
from vbmix.core.columns.schema import Schema, unused
from vbmix.core.data.layout import Data
from vbmix.core.data.planning import bucket
from vbmix.core.pytree import stack
from vbmix.core.result import Fit
from vbmix.core.runtime import progress
from vbmix.core.sweeps.folds import deal
from vbmix.jobs.cells import CellModel, refit_cellwise
from vbmix.jobs.censoring.fit import completed
from vbmix.jobs.impute.calibration import CalibratedEnsemble
from vbmix.jobs.impute.categories import DummyCoding, TargetEncoding
from vbmix.jobs.impute.constraints import floors_of
from vbmix.jobs.impute.relations import find_relations
from vbmix.jobs.impute.result import ImputerFit
from vbmix.jobs.impute.stacking import FittedKind, stacked
from vbmix.jobs.impute.structural_zeros import find_zeros
from vbmix.jobs.members.conditionals import review
from vbmix.jobs.members.cross_fitting import (
    CrossFitter,
    count_folds,
    into_folds,
    optimised_for,
    sparing_scarce_columns,
)
from vbmix.jobs.request import Request, is_usable
from vbmix.jobs.skew import SkewBounds
from vbmix.jobs.transforms import FeatureTransform, NormalScores
from vbmix.student.covariance import STRUCTURES
from vbmix.student.model import StudentMixture
from vbmix.student.prior import Prior
from vbmix.student.result import StudentFit

_DF, _BASE_DF, _DF_WITH_LEVELS, _ENCODING_FOLDS = 8, 3, 100, 10
_RIDGE = 0.2  # rows to a column, in which the columns are independent
# Of a rounded number's variance floor. A 0/1 column has no such error, which would blunt slopes.
_INDICATOR_FLOOR = 0.1
_PASSES, _PASSES_OF_ONE = 16, 100
_FACTORS, _MANY_FACTORS, _ROWS_FOR_FACTORS = 14, 32, 80
_MOST_FULL_COLUMNS = 130
_BASE_TOL, _TOL_OF_ONE = 1e-3, 1e-6


def impute(request: Request, n_components: int | None = None) -> ImputerFit:
    """The base fit is to every row, and the ensembles to the sample of a long table."""
    request.model(1)  # refuses bad settings before the work
    request = request.with_defaults(_BASE_TOL, 1 if n_components is None else None)
    request, pilot, intervals = completed(request, drawn=True)
    schema = request.schema or Schema.infer(request.x)
    (sample, folds), n_rows = into_folds(pilot), pilot.total_weight
    request = sample if pilot is request else request
    numbers = split(sample.x, schema.levels)[0]
    skew_bounds = SkewBounds.of(numbers, sample.row_weights)
    size = n_components or _size(n_rows)
    if request.has_factors:
        several = n_rows // _ROWS_FOR_FACTORS * (2 * n_rows >= request.n_numbers)
        size = n_components or int(np.clip(several, 1, 8))

    # Under light tails, spare components would shelter wrong cells.
    model = _model(request, size).replace(df=_BASE_DF)

    def one_start(table: Request) -> StudentFit:
        fitter = CrossFitter(table, model, table.prepared(), background=True)
        return refit_cellwise(table, fitter.in_detail(size))

    with optimised_for(request, size):
        if n_components is None and request.n_init == 1:
            base_fit = one_start(request)
        else:
            base_fit = refit_cellwise(request, request.fit(model))
        if not is_usable(base_fit := base_fit.largest_first()):
            return ImputerFit(base_fit, skew_bounds, (), schema)
        cell_model = CellModel.of(sample, base_fit, one_start)
        cleaned, wild = _cleaned(cell_model, sample)
        trusted = ~np.isnan(cleaned.x) & ~wild[:, None]
        folds = sparing_scarce_columns(folds, trusted)
    kinds = _kinds(cleaned, schema, size, folds, wild, sample.prepared())
    ensembles = stacked(kinds, sample, folds, trusted)
    filled = None if request.has_factors else review(base_fit, cleaned.x)[1]
    relations = () if filled is None else find_relations(numbers, filled)
    return ImputerFit(
        base_fit,
        skew_bounds,
        ensembles,
        schema,
        relations=relations,
        cell_model=cell_model,
        structural_zeros=find_zeros(sample.x, schema.levels, sample.row_weights, sample.groups),
        floors=floors_of(sample.x[sample.row_weights > 0], schema),
        intervals=intervals,
    )


def _size(n_rows: float) -> int:
    """The number of components with full covariances. Tables of like length share a program."""
    return 2 * int(np.clip(round(np.sqrt(bucket(round(n_rows), 1) / 12)), 3, 12))


def _kinds(
    sample: Request, schema: Schema, size: int, folds: np.ndarray, wild: np.ndarray, base_data: Data
) -> list[FittedKind]:
    """Each kind of member, on the numbers as they are and on normal scores and ranks."""
    x, weights = sample.x, sample.row_weights * ~wild
    levels = schema.levels
    tenths = np.asarray(deal(sample.generator(), x, _ENCODING_FOLDS, weights, groups=sample.groups))
    numbers, has_links = split(x, levels)[0], sample.covariance not in ("diag", "spherical")
    indicators = DummyCoding.of(x, levels, weights, wanted=has_links)
    ranks = indicators.with_ranks(x, schema, weights) if has_links else indicators
    scores, kinds = NormalScores.of(numbers, weights, bounded=False), list[FittedKind]()
    scored = scores.table(x, levels)
    for transform, own, dummies in ((FeatureTransform(), x, indicators), (scores, scored, ranks)):
        pairs = TargetEncoding.choose(scored, dummies, weights * has_links)
        encoding = pairs.fitted(own, levels, weights)
        seen = dummies.table(own, encoding.cross_fitted(own, levels, weights, tenths))
        request = sample.replace(source=seen, schema=dummies.schema(seen))
        for model in _models(request, size):
            data = request.replace(covariance=model.covariance).prepared()
            same_shape = data.values.shape == base_data.values.shape
            if same_shape and data.widths[-1] <= base_data.widths[-1]:
                data = data.replace(widths=base_data.widths)  # then the base fit's programs serve
            fitter = CrossFitter(request, model, data, folds, wild)
            with optimised_for(request, size):  # the categories have added columns
                fitted = list(_members(fitter, len(kinds), numbers.shape[1]))
            for members in fitted:
                progress.say(f"Fitted {len(kinds) + 1} kinds of member")
                ensemble = stack(members).average()
                kind = CalibratedEnsemble(transform, dummies, ensemble, encoding=encoding)
                kinds.append(FittedKind(kind, seen))
    return kinds


def _models(request: Request, size: int) -> list[StudentMixture]:
    if not request.has_factors:
        return [_model(request, size)]
    models = [_model(request, count) for count in sorted({1, size})]
    if request.n_numbers <= min(_MOST_FULL_COLUMNS, request.total_weight / 2):
        models.append(_model(request.replace(covariance="full"), _size(request.total_weight)))
    return models


def _model(request: Request, size: int) -> StudentMixture:
    """A flat prior on the weights keeps detail that is no cluster, which imputing gains from."""
    order = 8 if request.has_factors else STRUCTURES[request.covariance].order(request.n_numbers)
    prior = Prior(concentration=1, dof=order + 2)
    n_factors = _FACTORS if size > 1 else _MANY_FACTORS
    return request.model(size, n_factors, prior=prior, tails="fixed", df=_DF)


def _members(fitter: CrossFitter, number: int, n_numbers: int) -> Iterator[list[StudentFit]]:
    """For each fold, one component; and then all of them, started from that one's draws.

    Started from rougher fills, rows with the same gaps would form a cluster, which knows nothing of
    the columns that they lack. Those after the first `n_numbers` stand for categories.
    """
    model, request, folds = fitter.model, fitter.request, range(count_folds(fitter.folds))
    if model.rank or not fitter.data.n_columns:
        yield [fitter.fit(fold, number, model.n_components, _PASSES) for fold in folds]
        return
    variances, floor = np.diag(fitter.summary.covariance), fitter.summary.variance_floor
    ridge = _RIDGE * min(len(floor) / request.total_weight, 1) * variances + 1e-9
    # One component needs no floor against ties. Where gaps hide a region, it converges slowly.
    patient = dataclasses.replace(fitter, request=request.replace(tol=_TOL_OF_ONE))
    if len(floor) > n_numbers:  # heavy tails would take a rare level's rows for outliers
        patient = dataclasses.replace(patient, model=model.replace(df=_DF_WITH_LEVELS))
    least = np.where(variances > 0, ridge, floor)
    yield (ones := [patient.fit(fold, number, 1, _PASSES_OF_ONE, least) for fold in folds])
    if model.n_components > 1:
        least = ridge + floor * np.where(np.arange(len(floor)) < n_numbers, 1, _INDICATOR_FLOOR)
        starts = (review(one, request.x, request.generator())[1] for one in ones)
        yield [
            fitter.fit(fold, number, model.n_components, _PASSES, least, filled)
            for fold, filled in enumerate(starts)
        ]


def _cleaned(cell_model: CellModel, sample: Request) -> tuple[Request, np.ndarray]:
    """Without suspect cells, and (n,) the wild rows; unless that would empty a column."""
    x = np.asarray(cell_model.without_suspects(sample.x))
    wild = review(cell_model.fit, np.asarray(cell_model.table(x)))[0]
    if (np.isnan(x[~wild]).all(axis=0) & ~unused(sample.schema, x.shape[1])).any():
        return sample, np.zeros_like(wild)
    return sample.replace(source=x), wild


def from_unflagged_cells(fit: Fit, x: HostCells, filled: Array) -> np.ndarray:
    """`filled`, which is `fit.impute(x)`, with rows that have a suspect cell filled without it."""
    if isinstance(fit, StudentFit) and not fit.model.cells:
        flag, gaps = np.asarray(fit.suspects(x)), np.isnan(exact(x))
        if (flag.any(axis=1) & gaps.any(axis=1)).any():
            return np.where(gaps, fit.describe(replaced(x, flag & ~gaps, np.nan)).imputed, exact(x))
    return np.asarray(filled)
