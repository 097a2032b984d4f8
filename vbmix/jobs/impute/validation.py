"""How good an imputer is on one's own table: hide some observed cells, fill them, and compare."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from vbmix.core import checks
from vbmix.core.columns.column import Column
from vbmix.core.columns.intervals import as_intervals, points, replaced
from vbmix.jobs.reporting import aligned, one_line
from vbmix.jobs.request import Request

HIDDEN_SHARE = 0.1


class ColumnCheck(NamedTuple):
    """How well the hidden cells of one column were filled.

    Attributes:
        column: its name, or its position if it has none.
        is_category: whether it is a category.
        hidden: the number of cells that were hidden.
        error: the mean absolute error of their fills, or for a category the share that is wrong.
            That of a censored cell is how far its fill lies outside its bounds.
        baseline: the same for filling with the column's median or commonest level.
    """

    column: str | int
    is_category: bool
    hidden: int
    error: float
    baseline: float


class FillCheck(list[ColumnCheck]):
    """A `ColumnCheck` for each column with at least two observed cells. It prints as a table."""

    def __repr__(self) -> str:
        rows = [("column", "hidden", "error", "baseline", "saved"), *map(_as_text, self)]
        return "\n".join(aligned(rows))


def check_fills(
    request: Request, fill: Callable[[Request], np.ndarray], share: float = HIDDEN_SHARE
) -> FillCheck:
    """`fill` must fit anew to the table it is given, since a fit to this one knows the answers."""
    checks.check_probability("share", share)
    # Censored cells are hidden too. Exact ones alone lie within the limits, which only the
    # baseline would know.
    x, weights = np.asarray(points(request.cells), float), request.row_weights
    cells = jax.tree.map(lambda end: np.asarray(end, float), as_intervals(request.cells))
    rng = request.generator()
    observed, hidden = ~np.isnan(x) & (weights > 0)[:, None], np.zeros(x.shape, bool)
    for position, rows in enumerate(map(np.flatnonzero, observed.T)):
        count = min(int(np.ceil(share * len(rows))), max(len(rows) - 1, 0))
        hidden[rng.choice(rows, count, replace=False), position] = True
    filled = np.asarray(fill(request.replace(source=replaced(request.cells, hidden, np.nan))))

    found = FillCheck()
    for position, column in enumerate(request.schema or [Column()] * x.shape[1]):
        asked, known = hidden[:, position], observed[:, position] & ~hidden[:, position]
        if not asked.any():
            continue
        errors, truth = [], cells[asked, position]
        for guess in filled[asked, position], _usual(column, x[known, position], weights[known]):
            misses = np.fmax(truth.lower - guess, guess - truth.upper).clip(0)
            misses = misses if column.is_numeric else misses > 0
            errors.append(float(np.average(misses, weights=weights[asked])))
        name = position if column.name is None else column.name
        found.append(ColumnCheck(name, not column.is_numeric, int(asked.sum()), *errors))
    return found


def _usual(column: Column, cells: np.ndarray, weights: np.ndarray) -> float:
    if column.is_numeric:
        return float(np.quantile(cells, 0.5, weights=weights, method="inverted_cdf"))
    return float(np.bincount(cells.astype(int), weights).argmax())


def _as_text(check: ColumnCheck) -> tuple[str, ...]:
    errors = (
        f"{error:.0%} wrong" if check.is_category else f"{error:.4g}"
        for error in (check.error, check.baseline)
    )
    saved = f"{1 - check.error / check.baseline:.0%}" if check.baseline else ""
    return one_line(check.column), str(check.hidden), *errors, saved
