"""When a job treats single cells as wrong."""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from vbmix.core.columns.codes import split
from vbmix.core.columns.intervals import CellTable, TableT
from vbmix.core.fit import as_fit, resolve_settings
from vbmix.core.pytree import Record, array_module, is_concrete
from vbmix.core.run import Run
from vbmix.core.runtime.jit import is_eager
from vbmix.core.types import HostOrDevice
from vbmix.jobs.members.conditionals import by_blocks, distances, in_use
from vbmix.jobs.members.cross_fitting import optimised_for
from vbmix.jobs.request import Request, is_usable
from vbmix.jobs.skew import SkewBounds, Unskewed
from vbmix.student.cellwise import fit
from vbmix.student.cellwise.flags import Cells, flag_cells, most_flags
from vbmix.student.result import StudentFit

# The tails and the background cope with fewer rows than this, and skew alone gives fewer cells.
_MANY_ROWS_SHARE, _MANY_CELLS_SHARE = 0.015, 0.004
# In log density, were a row's distance halfway to typical. A flag costs more than -log(0.002).
_LEAST_GAIN = 6


class CellModel(Record):
    """A fit to the columns on their own scales, on which a long tail is not wrong."""

    transform: Unskewed
    fit: StudentFit

    @staticmethod
    def of(
        sample: Request, base_fit: StudentFit, refit: Callable[[Request], StudentFit]
    ) -> "CellModel":
        """`base_fit` serves if no column is skewed. Otherwise `refit` makes another like it."""
        transform = Unskewed.of(split(sample.x, base_fit.levels)[0], sample.row_weights)
        if transform.unit.any():
            own = refit(sample.replace(source=transform.table(sample.x, base_fit.levels)))
            if is_usable(own):
                return CellModel(transform, own)
        return CellModel(transform.replace(unit=0 * transform.unit), base_fit)

    def table(self, x: TableT) -> TableT:
        """(n, d) `x` as `fit` reads it."""
        return jax.tree.map(lambda end: self.transform.table(end, self.fit.levels), x)

    def cells(self, x: CellTable) -> Cells:
        """As `StudentFit.cells`. Expected values are in the units of `x`."""
        found = self.fit.cells(self.table(x))
        expected = array_module(is_concrete(found)).asarray(found.expected)
        return found._replace(
            expected=cast(Array, self.transform.inverse(expected, self.fit.levels))
        )

    def misfits(self, x: HostOrDevice, shared: bool = False) -> tuple[HostOrDevice, HostOrDevice]:
        """(n,) squared distances from the likeliest component, per number; and `wrong_cells`.

        Searching a row for wrong cells is dear, so only one that lies far enough out has any.
        """
        mixture, x, xp = self.fit.density, self.table(x), array_module(is_eager((self, x)))
        if xp is np:
            rows = distances(mixture := in_use(mixture, len(x)), np.asarray(x), shared=shared)
        else:
            rows = self.fit.distances(x)
        own, count = rows.shares.argmax(axis=1), rows.n_observed
        distance, df = rows.distance[xp.arange(len(x)), own], xp.asarray(mixture.df)[own]
        far = (df + count) / 2 * xp.log1p((distance - count / 2) / (df + count / 2)) > _LEAST_GAIN
        return distance / count.clip(1), wrong_cells(self.fit, x, far)

    def without_suspects(self, x: HostOrDevice) -> HostOrDevice:
        wrong = self.misfits(x if is_concrete(x) else stop_gradient(x), True)[1] != 0
        return array_module(is_concrete((x, wrong))).where(wrong, np.nan, x)


def wrong_cells(
    fit: StudentFit, x: HostOrDevice, rows: HostOrDevice, rate: float | None = None
) -> HostOrDevice:
    """(n, d) the deviations of the numbers that `fit` flags in the (n,) chosen `rows`, else 0."""
    xp, is_number = array_module(is_eager((fit, x))), np.array([fit.levels or [0]]) == 0
    if xp is not np:
        found = fit.cells(x)
        return xp.where(found.flag & rows[:, None] & is_number, found.deviation, 0)
    deviation, mixture = np.zeros(x.shape), in_use(fit.density, len(x))
    chosen, rate_used = np.flatnonzero(rows), float(rate or fit._rate_of_suspects())
    turns = most_flags(mixture.mean.shape[1])  # each costs about as much as a prediction
    blocks = by_blocks(flag_cells, mixture, np.asarray(x), chosen, rate_used, uses=turns)
    for places, found in blocks:
        deviation[places] = np.where(found.flag & is_number, found.deviation, 0)
    return deviation


def are_many(flag: np.ndarray, weights: np.ndarray) -> bool:
    """Whether enough of (n, d) cells are flagged for a fit to leave them out."""
    rows, cells = (np.average(share, weights=weights) for share in (flag.any(1), flag.mean(1)))
    return bool(rows >= _MANY_ROWS_SHARE and cells >= _MANY_CELLS_SHARE)


def refit_cellwise(
    request: Request, plain: StudentFit, labels: np.ndarray | None = None
) -> StudentFit:
    """`plain`; or, if many rows have a suspect cell and flagging them pays, the fit that does.

    Cells that their column's skew explains are no reason to try.
    """
    if request.is_streamed or request.has_factors or len(plain.frame.spread) < 2:
        return plain
    if not is_usable(plain):
        return plain
    sample = request.sample()
    numbers, weights = split(sample.x, plain.levels)[0], sample.row_weights
    # Every row is searched: one with a wrong cell can lie close to a component that shelters it.
    wrong = wrong_cells(plain, sample.x, weights >= 0, fit.FIRST_RATE)
    flag = split(np.asarray(wrong), plain.levels)[0] != 0
    if not are_many(flag & ~SkewBounds.of(numbers, weights).excuse(numbers), weights):
        return plain

    request.say("Many rows have a cell that does not fit. Fitting again without those cells ...")
    model, key = plain.model, request.key
    budget, tol = resolve_settings(model, key, request.n_init, request.max_iter, request.tol, True)
    run = Run(plain.state, plain.objective, plain.trace, plain.n_iter, plain.status)
    # The rounds cost more for each column, since a row has more cells to try.
    with optimised_for(request, max(model.n_components * request.n_numbers // 16, 2)):
        run = fit.fit_cellwise(model, key, request.prepared(labels).unnamed(), run, tol, budget)
    assert run.state.cell_rate is not None
    if not run.state.cell_rate > 0:
        return plain
    return as_fit(model.replace(cells=True), run, plain.columns, plain.schema)
