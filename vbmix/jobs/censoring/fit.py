"""Fit the model of a table's interval cells, and complete the table with it."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.columns.intervals import Intervals, as_intervals, exact, is_missing, points
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import UNSET, stack, to_numpy
from vbmix.core.run import Status
from vbmix.core.runtime import progress
from vbmix.core.runtime.jit import few_passes
from vbmix.core.sweeps.folds import deal
from vbmix.jobs.censoring.bounds import open_ended
from vbmix.jobs.censoring.model import IntervalModel
from vbmix.jobs.censoring.scale import LogScale
from vbmix.jobs.impute.categories import DummyCoding
from vbmix.jobs.members.conditionals import by_blocks, review
from vbmix.jobs.members.cross_fitting import (
    N_FOLDS,
    CrossFitter,
    count_folds,
    optimised_for,
    sparing_scarce_columns,
)
from vbmix.jobs.request import Request, is_usable
from vbmix.student.covariance import STRUCTURES
from vbmix.student.predict.outliers import RowDistances
from vbmix.student.predict.predictive import ConditionedRows, Predictive, on_blocks
from vbmix.student.prior import Prior
from vbmix.student.result import StudentFit

_SIZES, _DF, _PASSES, _TOL = (6, 2, 4, 3, 5), 20, 14, 1e-4
_WIDENING_STEPS = 3
_NEARLY_ALL = 0.9
_NORMAL_DF, _PASSES_OF_ONE = 100, 40


class Completed(NamedTuple):
    """A request and its `sample()`, with a value in each interval cell. A stream keeps its own."""

    request: Request
    pilot: Request
    intervals: IntervalModel | None


def completed(request: Request, *, drawn: bool) -> Completed:
    """Draws keep the table's distribution. Means can be given to new rows in the same way."""
    pilot = request.sample()
    if not any(isinstance(own.source, Intervals) for own in (request, pilot)):
        return Completed(request, pilot, None)
    model = fit_intervals(pilot)

    def complete(own: Request) -> Request:
        x = model.draws(own.key, own.cells, 0) if drawn else model.means(own.cells)
        return own.replace(source=np.asarray(x), schema=model.schema)

    if request.is_streamed:
        return Completed(request, complete(pilot), model)
    request = complete(request)
    return Completed(request, request.sample(), model)


def fit_intervals(pilot: Request) -> IntervalModel:
    """Short fits on each column's scale, one for each fold, of the kind that predicts best.

    Spare components would blunt the correlations of a table that one describes.
    """
    progress.say("Fitting the censored cells")
    schema, weights = pilot.schema or Schema.infer(pilot.cells), pilot.row_weights
    cells = open_ended(as_intervals(pilot.cells), schema)
    _warn_if_nearly_all_censored(cells[weights > 0], schema)
    has_links = pilot.covariance not in ("diag", "spherical")
    dummies = DummyCoding.of(exact(cells), schema.levels, weights, wanted=has_links)
    model = IntervalModel(UNSET, LogScale.of(cells, schema, weights), dummies, schema)
    seen = model.table(cells)
    typical = np.asarray(points(seen))
    request = pilot.replace(source=seen, schema=dummies.schema(typical), tol=_TOL)
    order = 8 if request.has_factors else STRUCTURES[request.covariance].order(request.n_numbers)
    prior = Prior(concentration=1, dof=order + 2)
    mixture = request.model(max(_SIZES), 14, prior=prior, tails="fixed", df=_DF)
    folds = np.asarray(deal(pilot.generator(), typical, N_FOLDS, weights, groups=pilot.groups))
    folds = sparing_scarce_columns(folds, ~np.isnan(exact(seen)) & (weights > 0)[:, None])
    fitter = CrossFitter(request, mixture, request.prepared(), folds)
    held_out = [np.flatnonzero(folds == fold) for fold in range(count_folds(folds))]
    with optimised_for(request, mixture.n_components):
        kinds = [kind for kind in _kinds(fitter, seen) if all(map(is_usable, kind))]
    if not kinds:
        raise ValueError(f"The fit failed. {Status.NON_FINITE.message}")
    scored = [_calibrated(kind, seen, held_out, weights) for kind in kinds]
    members = max(scored, key=lambda own: own[0])[1]
    return to_numpy(model.replace(ensemble=stack(members).average()))


def _kinds(fitter: CrossFitter, seen: Intervals) -> Iterator[list[StudentFit]]:
    """For each fold, one nearly normal component; and then several, started from its draws."""
    folds, key = range(count_folds(fitter.folds)), fitter.request.key
    normal = dataclasses.replace(fitter, model=fitter.model.replace(df=_NORMAL_DF))
    yield (ones := [normal.fit(fold, 0, 1, _PASSES_OF_ONE) for fold in folds])
    if fitter.model.rank:  # its starts work on principal scores, and take no fills
        yield [fitter.fit(fold, 1, _SIZES[fold], _PASSES) for fold in folds]
        return
    several = []
    for fold, one in enumerate(ones):
        with few_passes():
            drawn = one._with_intervals_drawn(seen, jax.random.fold_in(key, fold), one.density)
        start = review(one, np.asarray(drawn), fitter.request.generator())[1]
        several.append(fitter.fit(fold, 1, _SIZES[fold], _PASSES, filled=start))
    yield several


def _warn_if_nearly_all_censored(cells: Intervals, schema: Schema) -> None:
    """Brackets are left out, since they do say where a column's values lie."""
    beyond = np.sum(np.isnan(cells.lower) != np.isnan(cells.upper), axis=0)
    shares = beyond / np.maximum(np.sum(~is_missing(cells), axis=0), 1)
    if listed := [
        f"{checks.label(j, schema.names)} ({shares[j]:.0%})"
        for j in np.flatnonzero(shares > _NEARLY_ALL)
    ]:
        warnings.warn(
            f"Nearly all the cells are censored in column {', '.join(listed)}. Fills there rest on "
            "the model more than on the table, so report the share beyond the limit, not a mean.",
            stacklevel=7,
        )


def _calibrated(
    members: list[StudentFit], seen: Intervals, held_out: list[np.ndarray], weights: np.ndarray
) -> tuple[float, list[StudentFit]]:
    """The log density of the rows that they never saw, and the members widened to suit those.

    The factor on all their scales comes from a few steps of EM.
    """
    df = float(np.asarray(members[0].model.df))
    for _ in range(_WIDENING_STEPS):
        score, spread, count = 0.0, 1.0, 1.0
        for member, rows in zip(members, held_out, strict=True):
            for places, (log_prob, own) in by_blocks(
                _density_and_distances, member.density, seen, rows
            ):
                u = (df + own.n_observed[:, None]) / (df + own.distance)
                spread += weights[places] @ np.sum(own.shares * u * own.distance, axis=1)
                count += weights[places] @ own.n_observed
                score += weights[places] @ log_prob
        members = [_widened(member, np.sqrt(spread / count)) for member in members]
    return score, members


@on_blocks
def _density_and_distances(
    mixture: Predictive, rows: ConditionedRows
) -> tuple[Array, RowDistances]:
    return rows.log_density, RowDistances.of(rows)


def _widened(member: StudentFit, factor: float) -> StudentFit:
    posterior = member.state.posterior
    if (factors := posterior.factors) is not None:
        factors = factors.replace(loadings=factor * np.asarray(factors.loadings))
    posterior = posterior.replace(factor=factor * np.asarray(posterior.factor), factors=factors)
    return member.replace(state=member.state.replace(posterior=posterior))
