"""When a job treats single cells as wrong."""

import numpy as np

from vbmix.core.columns.codes import split
from vbmix.core.fit import as_fit, resolve_settings
from vbmix.core.run import Run
from vbmix.jobs.request import Request, is_usable
from vbmix.jobs.skew import SkewBounds
from vbmix.student.cellwise import fit
from vbmix.student.result import StudentFit

# The tails and the background cope with fewer rows than this, and skew alone gives fewer cells.
_LEAST_ROWS, _LEAST_CELLS = 0.015, 0.004


def are_many(flag: np.ndarray, weights: np.ndarray) -> bool:
    """Whether enough of (n, d) cells are flagged for a fit to leave them out."""
    rows, cells = (np.average(share, weights=weights) for share in (flag.any(1), flag.mean(1)))
    return bool(rows >= _LEAST_ROWS and cells >= _LEAST_CELLS)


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
    flag = split(np.asarray(plain.suspects(sample.x, fit.FIRST_RATE)), plain.levels)[0]
    if not are_many(flag & ~SkewBounds.of(numbers, weights).excuse(numbers), weights):
        return plain

    request.say("Many rows have a cell that does not fit. Fitting again without those cells ...")
    model, key = plain.model, request.key
    budget, tol = resolve_settings(model, key, request.n_init, request.max_iter, request.tol, True)
    run = Run(plain.state, plain.objective, plain.trace, plain.n_iter, plain.status)
    run = fit.fit_cellwise(model, key, request.prepared(labels).unnamed(), run, tol, budget)
    assert run.state.cell_rate is not None
    if not run.state.cell_rate > 0:
        return plain
    return as_fit(model.replace(cells=True), run, plain.columns, plain.schema)
