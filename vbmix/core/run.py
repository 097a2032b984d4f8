"""A run of the loop: its settings, its result and its status."""

from enum import IntEnum
from typing import Generic, Literal, NamedTuple

from jax import Array

from vbmix.core.pytree import Record
from vbmix.core.types import StateT

Acceleration = bool | Literal["anderson"]


class Status(IntEnum):
    """Result code of a fit. Traced code cannot raise, so it reports one of these.

    Attributes:
        CONVERGED: the objective changed by less than `tol` per row.
        MAX_ITER: the fit was still improving at `max_iter`. It can predict.
        NON_FINITE: the objective stopped being finite.
        INVALID_DATA: a cell is infinite, a column is empty, or weights or labels are invalid.
        RUNNING: the fit has not finished.

    Examples:
        >>> vbmix.Status(int(fit.status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_ITER = 1
    NON_FINITE = 2
    INVALID_DATA = 3
    RUNNING = 4

    @property
    def is_usable(self) -> bool:
        """Whether the fit can predict, even if it had further to go."""
        return self in (Status.CONVERGED, Status.MAX_ITER)

    @property
    def message(self) -> str:
        """What happened and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The objective changed by less than tol per row.",
    Status.MAX_ITER: "The fit was still improving at max_iter. Raise max_iter or tol.",
    Status.NON_FINITE: (
        "The objective stopped being finite. Look for astronomically large cells or an "
        "improper prior, and use float64."
    ),
    Status.INVALID_DATA: (
        "The data hold an infinite cell, a column with nothing observed, or invalid weights, "
        "labels or n_active. Call vbmix.fit outside jit and vmap to have the cause named."
    ),
    Status.RUNNING: "The fit has not finished.",
}


class Run(Record, Generic[StateT]):
    """The last state whose objective is known, and the way there."""

    state: StateT
    objective: Array
    trace: Array
    n_iter: Array
    status: Array


class Budget(NamedTuple):
    """The static settings of a fit."""

    n_init: int
    max_iter: int
    accelerate: Acceleration
