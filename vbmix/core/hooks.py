"""The optional parts of a model. Each has a default, so a new family can leave them all out."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic

import jax
import numpy as np
from jax import Array

from vbmix._renaming import former_attributes
from vbmix.core.data.layout import Data
from vbmix.core.pytree import Record, not_constant, unwritten
from vbmix.core.result import FitT
from vbmix.core.run import Budget, Run
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import DataT, Flag, Key, Scalar, StateT


@former_attributes(credit="selection_bonus", most_credit="max_selection_bonus")
class Hooks(Record, Generic[StateT, DataT, FitT]):
    """The base of `Model`, in the order of what each group of methods buys."""

    # Acceleration and gradients.

    def coordinates(self, state: StateT) -> object:
        """All that a step changes, as unconstrained floats for SQUAREM; None to go without it."""
        return None

    def at_coordinates(self, state: StateT, coordinates: Any) -> StateT:
        """`state` with that part replaced."""
        raise unwritten(self, "at_coordinates")

    def check_differentiable(self) -> None:
        """Raise unless a fit ends at a smooth fixed point of `advance`, in its `coordinates`."""
        raise TypeError(
            f"A fit of a {type(self).__name__} has no gradient: its updates are not smooth in its "
            "inputs. Use a StudentMixture or a GTM, or pass the inputs through "
            "jax.lax.stop_gradient."
        )

    # Warm starts.

    def start_from(self, key: Key, data: Data, labels: Array, means: Array) -> StateT:
        """A start at (K, d) `means` in standard units. `labels` gives them the rows of `data`."""
        raise unwritten(self, "start_from")

    def restart(self, key: Key, data: DataT, state: StateT) -> StateT:
        """A state of this model for `data`, with only the parameters of another fit's `state`."""
        return state

    # A better search.

    def starter(self, key: Key, sample: DataT) -> Callable[[np.int32 | Array], StateT]:
        """From a number to that start, compiled. Override it if the starts can share work."""
        return partial(_numbered_start, self, key, sample)

    def selection_bonus(self, state: StateT) -> Scalar:
        """What the search adds to a state's objective. Its leaves may be NumPy's or traced."""
        return 0

    def max_selection_bonus(self, state: StateT) -> Scalar:
        """A bound on that for any state of this shape."""
        return 0

    def move_budget(self) -> tuple[int, int]:
        """The most moves to try after the starts, and the failures in a row that end them."""
        return 0, 0

    def move(self, key: Key, state: StateT, data: DataT, attempt: Array) -> StateT:
        """A start made by changing the best state so far, on which `attempt` moves have failed."""
        raise unwritten(self, "move")

    def repair(self, state: StateT, data: DataT) -> tuple[StateT, Flag]:
        """A trial's state without what passes cannot undo, and whether it differs."""
        return state, np.False_

    # Checkpoints.

    def as_of_version(self, state: StateT, version: int) -> StateT:
        """`state` with the fields and static settings that a checkpoint of this format had."""
        return state

    # After convergence.

    def improve(
        self, key: Key, data: DataT, run: Run[StateT], tol: Scalar, budget: Budget
    ) -> Run[StateT]:
        """Go on from the converged run, with all the rows at hand."""
        return run

    def conclude(self, fit: FitT, data: DataT) -> FitT:
        """Add diagnostics to the fit that `vbmix.fit` returns, or warn."""
        return fit


@partial(quick_jit, work="brief")
def _numbered_start(model: Any, key: Key, sample: object, number: np.int32 | Array) -> Any:
    # If the table is a constant of an enclosing jit, XLA would sort it while compiling, slowly.
    sample = not_constant(sample)
    return model.start(jax.random.fold_in(key, number), sample, number)
