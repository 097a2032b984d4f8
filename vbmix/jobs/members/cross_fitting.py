"""Fit each kind of member once for each fold, so that it is judged on rows that it never saw."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import jax
import numpy as np
from jax import Array

from vbmix.core.data.layout import Data
from vbmix.core.fit import as_fit, resolve_settings
from vbmix.core.loop import iterate
from vbmix.core.model import pilot_of
from vbmix.core.sweeps.folds import deal
from vbmix.core.sweeps.members import without_rows
from vbmix.jobs.request import Request
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit
from vbmix.student.search.init import StartSummary, starter, summarise_for_starts
from vbmix.student.state import StudentState

N_FOLDS = 5
_ENOUGH_HELD_OUT = 480  # rows
_POINT_MASS = 10  # times the usual weight of a row
_MANY_PASSES, _SLIGHT_WORK = 50, 150_000  # rows times d² K
_LEAST_CELLS = 5  # of a column, in any fold's training rows


def into_folds(sample: Request) -> tuple[Request, np.ndarray]:
    """The distinct rows of `sample`, and (n,) the fold that holds each out, or -1 for none.

    Where rows repeat by chance, as answers do, a common one is shared among the folds. A long table
    with no groups uses only as many folds as hold enough rows to learn from.
    """
    sample = sample.distinct()
    x, weights = sample.x, sample.row_weights
    folds = np.asarray(deal(sample.generator(), x, N_FOLDS, weights, groups=sample.groups))
    if sample.groups is not None:
        return sample, folds
    copies = np.clip(weights + 1e-9, 1, np.where(_repeats_by_chance(x, weights), N_FOLDS, 1))
    copies = copies.astype(int)
    x, weights, folds = (own.repeat(copies, axis=0) for own in (x, weights / copies, folds))
    folds = (folds + np.arange(len(x)) - (copies.cumsum() - copies).repeat(copies)) % N_FOLDS
    needed = folds * len(x) / N_FOLDS < _ENOUGH_HELD_OUT
    return sample.replace(source=x, weights=weights), np.where(needed, folds, -1)


def _repeats_by_chance(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n,) whether independent columns would show a row, or it is a point mass of the table."""
    places = (np.unique(cells, return_inverse=True)[1] for cells in x.T)
    log_chance = sum(np.log(np.bincount(own, weights)[own] / weights.sum()) for own in places)
    heavy = weights > _POINT_MASS * np.median(weights)
    return np.asarray(heavy | (log_chance > -np.log(weights.sum())))


def sparing_scarce_columns(folds: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """`folds`, numbered anew, without the rows that hold a column's last few `observed` cells."""
    folds = folds.copy()
    for fold in range(N_FOLDS):
        scarce = observed[folds != fold].sum(axis=0) < _LEAST_CELLS
        folds[(folds == fold) & observed[:, scarce].any(axis=1)] = -1
    return np.unique(np.append(folds, -1), return_inverse=True)[1][:-1] - 1


def count_folds(folds: np.ndarray) -> int:
    """The members of each kind. A table too short to hold any row out still gets one."""
    return max(int(folds.max()) + 1, 1)


@dataclass(frozen=True)
class CrossFitter:
    """One table, laid out once. The rows that a member sees are data to its program.

    Attributes:
        folds: (n,) as from `sparing_scarce_columns`.
        untrusted: (n,) rows that no member is fitted to.
    """

    request: Request
    model: StudentMixture
    data: Data
    folds: np.ndarray
    untrusted: np.ndarray

    @cached_property
    def summary(self) -> StartSummary:
        """The table's units, which all its members share."""
        trusted = pilot_of(without_rows(self.data, self.untrusted))
        return jax.tree.map(np.asarray, summarise_for_starts(self.model, trusted))

    def fit(
        self,
        fold: int,
        number: int,
        n_active: int,
        passes: int,
        variance_floor: np.ndarray | None = None,
        filled: np.ndarray | None = None,
    ) -> StudentFit:
        """The member of this `fold` from the `number`-th start, after at most so many `passes`.

        It starts from the (n, d) `filled` numbers, if they are given. It has no background, in
        which the rows of a long tail would teach nothing.
        """
        request, summary, model = self.request, self.summary, self.model
        data = without_rows(self.data, (self.folds == fold) | self.untrusted)
        pilot = pilot_of(data)
        summary = summary._replace(weights=summary.weights * (np.ravel(pilot.weights) > 0))
        if variance_floor is not None:
            summary = summary._replace(variance_floor=cast(Array, variance_floor))
        if filled is not None:
            frame, rows = summary.frame, filled.take(np.ravel(pilot.rows), axis=0, mode="clip")
            points = ((rows - frame.origin - frame.centre) / frame.spread).T * (summary.weights > 0)
            summary = summary._replace(filled=points, points=points)
        start = starter(model, request.key, pilot, summary)
        state = start(np.int32(2 * (number * N_FOLDS + fold) + 1), np.int32(n_active))
        budget, tol = resolve_settings(model, request.key, 1, request.max_iter, request.tol, True)
        size = model.n_components
        if (
            n_active > 1
            or passes < _MANY_PASSES
            or data.values.size * data.n_columns * size < _SLIGHT_WORK
        ):
            return as_fit(model, iterate(model, state, data, tol, budget, passes), None, None)
        # One component makes many passes, which repay a program of its own.
        run = iterate(model.replace(n_components=1), _resized(state, 1), data, tol, budget, passes)
        return as_fit(model, run.replace(state=_resized(run.state, size)), None, None)


def _resized(state: StudentState, size: int) -> StudentState:
    """The first component and the background, with room for `size` components."""
    before = len(state.active) - 1

    def resize(field: Array) -> np.ndarray:
        return np.asarray(field)[[0] * size + [before] * (len(field) > before)]

    return state.replace(
        prior=state.prior.replace(concentration=resize(state.prior.concentration)),
        posterior=jax.tree.map(resize, state.posterior),
        active=np.append(np.arange(size) == 0, np.asarray(state.active)[-1]),
    )
