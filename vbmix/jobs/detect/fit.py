"""Outlier detection: one detailed fit to say what is ordinary, and coarse ones to rank the rows.

A detailed fit gives a micro-cluster of outliers a component, and then finds it typical. So the
ranking comes from short fits of a few components to the core of the table, which no micro-cluster
can join. Their scores of rows that they never saw turn a score into a probability.
"""

import jax
import numpy as np
from scipy.special import betainc

from vbmix.core.columns.codes import split
from vbmix.core.runtime import progress
from vbmix.jobs.cells import CellModel, refit_cellwise
from vbmix.jobs.censoring.fit import completed
from vbmix.jobs.detect.conformal import Conformal
from vbmix.jobs.detect.result import DetectorFit
from vbmix.jobs.members.cross_fitting import (
    CrossFitter,
    count_folds,
    into_folds,
    optimised_for,
    sparing_scarce_columns,
)
from vbmix.jobs.request import Request, is_usable
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit

_TOL, _START_ROWS = 1e-3, 1024
_SOME_DETAIL, _MOST_DETAIL = 3, 10
_COUNTS = (1, 2, 4, 8)
_PASSES = 4
_ROWS_FOR_A_COMPONENT, _ROWS_FOR_FACTORS = 10, 100
_TRIMMED_SHARE, _CORE_DF, _CORE_STEPS = 0.25, 8, 10


def detect(request: Request, n_components: int | None = None, level: float = 0.01) -> DetectorFit:
    """The detailed fit has up to ten components, unless their number is given."""
    request = request.with_defaults(_TOL, 1 if n_components is None else None)
    request, pilot, intervals = completed(request, drawn=False)
    sample, folds = into_folds(pilot.replace(pilot_rows=_START_ROWS))
    request = sample if pilot is request else request.replace(pilot_rows=_START_ROWS)
    room = _room(request, request.total_weight)
    model = request.model(room if request.has_factors else _MOST_DETAIL, prune=True)

    def in_detail(table: Request) -> StudentFit:
        if n_components is None and table.n_init == 1:
            return _best_of_sizes(table, model, room)
        return refit_cellwise(
            table, table.fit(table.model(n_components) if n_components else model)
        )

    with optimised_for(request, 2):
        if not is_usable(detailed := in_detail(request).largest_first()):
            return DetectorFit(detailed, level=level)
        cell_model = CellModel.of(sample, detailed, in_detail)

        progress.say("Fitting the ranking")
        observed = ~np.isnan(sample.x)
        trimmed = sparing_scarce_columns(-1 * _in_core(sample, detailed), observed) >= 0
        folds = sparing_scarce_columns(folds, observed & ~trimmed[:, None])
        fitter = CrossFitter(sample, model, sample.prepared(), folds, trimmed)
        room = _room(request, sample.row_weights @ ~trimmed)
        counts = sorted({min(count, room) for count in _COUNTS})
        members = tuple(
            fitter.fit(fold, number, count, _PASSES)
            for fold in range(count_folds(folds))
            for number, count in enumerate(counts)
        )
    result = DetectorFit(detailed, level=level, cell_model=cell_model, intervals=intervals)
    if not all(map(is_usable, members)):
        return result
    conformal = Conformal.of(members, cell_model, sample, folds)
    return result.replace(members=members, conformal=conformal)


def _best_of_sizes(request: Request, model: StudentMixture, room: int) -> StudentFit:
    """The highest bound from three numbers of components, which share one program.

    Spare components shelter wrong cells. So if those are many, smaller fits get a second chance.
    """
    fitter = CrossFitter(request, model, request.prepared(), background=True)
    sizes = [room] if request.has_factors else sorted({1, min(_SOME_DETAIL, room), room})
    fits = [fitter.in_detail(size) for size in sizes]
    place = max(range(len(fits)), key=lambda own: _bound(fits[own]))
    best = refit_cellwise(request, fits[place])
    smaller = fits[:place] if best.model.cells else []
    return max([best, *(refit_cellwise(request, fit) for fit in smaller)], key=_bound)


def _bound(fit: StudentFit) -> float:
    return float(fit.objective) if is_usable(fit) else -np.inf


def _room(request: Request, n_rows: float) -> int:
    """The most components that these rows can bear."""
    each = _ROWS_FOR_FACTORS if request.has_factors else _ROWS_FOR_A_COMPONENT
    return int(np.clip(n_rows // each, 1, _MOST_DETAIL))


def _in_core(sample: Request, detailed: StudentFit) -> np.ndarray:
    """(n,) all but the rows that lie furthest out, column by column. No micro-cluster is left."""
    numbers, weights = split(sample.x, detailed.levels)[0], sample.row_weights
    frame, variance_floor = jax.tree.map(
        np.asarray, (detailed.frame, detailed.state.prior.variance_floor)
    )
    seen, n_seen = ~np.isnan(numbers), np.sum(~np.isnan(numbers), axis=1)
    values = np.clip(
        np.nan_to_num((numbers - frame.origin - frame.centre) / frame.spread), -1e6, 1e6
    )
    # One t with independent columns, by a few steps of EM.
    centre, variance = np.zeros_like(variance_floor), 1 + variance_floor
    for _ in range(_CORE_STEPS):
        distance = np.sum(seen * (values - centre) ** 2 / variance, axis=1)
        trust = seen * (weights * (_CORE_DF + n_seen) / (_CORE_DF + distance))[:, None]
        centre = np.sum(trust * values, axis=0) / trust.sum(axis=0)
        variance = (
            np.sum(trust * (values - centre) ** 2, axis=0) / trust.sum(axis=0) + variance_floor
        )
    tail = betainc(_CORE_DF / 2, np.maximum(n_seen, 1) / 2, _CORE_DF / (_CORE_DF + distance))
    # The nudge keeps rounding from deciding which side of the cut a row falls.
    cut = np.quantile(tail, _TRIMMED_SHARE, weights=weights, method="inverted_cdf")
    return tail >= cut * (1 - 1e-9)
