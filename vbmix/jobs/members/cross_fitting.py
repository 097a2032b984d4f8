"""Fit each kind of member once for each fold, so that it is judged on rows that it never saw."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import jax
import numpy as np
from jax import Array

from vbmix.core.data.layout import Data
from vbmix.core.data.planning import bucket
from vbmix.core.fit import as_fit, resolve_settings
from vbmix.core.loop import iterate
from vbmix.core.model import pilot_of
from vbmix.core.runtime.jit import few_passes
from vbmix.core.sweeps.folds import deal
from vbmix.core.sweeps.members import without_rows
from vbmix.jobs.request import Request, is_usable
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit
from vbmix.student.search.init import StartSummary, starter, summarise_for_starts
from vbmix.student.state import StudentState

N_FOLDS = 5
_ENOUGH_HELD_OUT = 480  # rows
_POINT_MASS = 10  # times the usual weight of a row
_MANY_PASSES, _SLIGHT_WORK = 50, 150_000  # rows times d² K
_LEAST_CELLS = 5  # of a column, in any fold's training rows
_LEAST_ROWS, _LEAST_SHARE = 5, 0.1  # of a component; the smaller counts
_FEW_CELLS = 50_000  # times components, under which optimising takes longer than fitting


def into_folds(sample: Request, labelled: bool = False) -> tuple[Request, np.ndarray]:
    """The distinct rows of `sample`, and (n,) the fold that holds each out, or -1 for none.

    Where rows repeat by chance, as answers do, a common one is shared among the folds. A long table
    with no groups uses only as many folds as hold enough rows to learn from. If the table is
    `labelled`, its first column has classes, which are dealt evenly.
    """
    sample = sample.distinct()
    x, weights = sample.x, sample.row_weights
    labels = x[:, 0] if labelled else None
    folds = np.asarray(deal(sample.generator(), x, N_FOLDS, weights, labels, sample.groups))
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
    return np.unique(np.append(folds, [-1]), return_inverse=True)[1][:-1] - 1


def count_folds(folds: np.ndarray | int) -> int:
    """The members of each kind. A table too short to hold any row out still gets one."""
    return max(int(np.max(folds)) + 1, 1)


def optimised_for(request: Request, n_components: int) -> AbstractContextManager[None]:
    """Within this block, programs are optimised as far as a job's few hundred passes repay."""
    n_rows, n_columns = request.cells.shape
    return few_passes(int(bucket(n_rows, 1) * n_columns * n_components > _FEW_CELLS))


@dataclass(frozen=True)
class CrossFitter:
    """One table, laid out once. The rows that a member sees are data to its program.

    Attributes:
        folds: (n,) as from `sparing_scarce_columns`. By default no row is held out.
        untrusted: (n,) rows that no member is fitted to.
        background: whether members have one. In it the rows of a long tail would teach nothing.
    """

    request: Request
    model: StudentMixture
    data: Data
    folds: np.ndarray | int = -1
    untrusted: np.ndarray | bool = False
    background: bool = False

    @cached_property
    def summary(self) -> StartSummary:
        """The table's units, which all its members share."""
        self.model.check(self.data)
        trusted = pilot_of(self._without(self.untrusted))
        return jax.tree.map(np.asarray, summarise_for_starts(self.model, trusted))

    def fit(
        self,
        fold: int,
        number: int,
        n_active: int,
        passes: int | None,
        variance_floor: np.ndarray | None = None,
        filled: np.ndarray | None = None,
    ) -> StudentFit:
        """The member of this `fold` from the `number`-th start, after at most so many `passes`.

        It starts from the (n, d) `filled` numbers, if they are given.
        """
        summary, model = self.summary, self.model
        data = self._without((self.folds == fold) | self.untrusted)
        pilot = pilot_of(data)
        summary = summary._replace(weights=summary.weights * (np.ravel(pilot.weights) > 0))
        if variance_floor is not None:
            summary = summary._replace(variance_floor=cast(Array, variance_floor))
        if filled is not None:
            frame, rows = summary.frame, filled.take(np.ravel(pilot.rows), axis=0, mode="clip")
            points = ((rows - frame.origin - frame.centre) / frame.spread).T * (summary.weights > 0)
            summary = summary._replace(filled=points, points=points)
        number = 2 * (number * N_FOLDS + fold) + (not self.background)
        state = starter(model, self.request.key, pilot, summary)(
            np.int32(number), np.int32(n_active)
        )
        size = model.n_components
        slight = data.values.size * data.n_columns * size < _SLIGHT_WORK
        if n_active > 1 or (passes or 0) < _MANY_PASSES or slight:
            return self._from(model, state, data, passes)
        # One component makes many passes, which repay a program of its own.
        with optimised_for(self.request, 1):
            one = self._from(model.replace(n_components=1), _resized(state, 1), data, passes)
        return one.replace(model=model, state=_resized(one.state, size))

    def in_detail(self, n_active: int) -> StudentFit:
        """A density of all rows with components to spare, so one start is as good as another.

        A component of a few rows would shelter outliers, so it is switched off and the fit goes on.
        """
        fit = self.fit(0, 0, n_active, None)
        counts = np.asarray(fit.state.counts)
        tiny = np.append(counts[:-1] < min(_LEAST_ROWS, _LEAST_SHARE * counts.sum()), False)
        if is_usable(fit) and counts[tiny].sum() > 0.5 and not tiny[:-1].all():
            state = fit.state.replace(active=np.asarray(fit.state.active) & ~tiny)
            fit = self._from(self.model, state, self.data.unnamed(), None)
        return fit.replace(columns=self.data.columns, schema=self.request.schema)

    def _without(self, rows: np.ndarray | bool) -> Data:
        data = self.data.unnamed()
        return without_rows(data, np.asarray(rows)) if np.any(rows) else data

    def _from(
        self, model: StudentMixture, state: StudentState, data: Data, passes: int | None
    ) -> StudentFit:
        own = self.request
        budget, tol = resolve_settings(model, own.key, 1, own.max_iter, own.tol, True)
        return as_fit(model, iterate(model, state, data, tol, budget, passes), None, None)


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
