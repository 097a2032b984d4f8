"""The protocol between a model family and the loop."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.compiling import quick_jit
from vbmix.core.data import Data, prepare
from vbmix.core.levels import Levels
from vbmix.core.pytree import Record
from vbmix.core.types import (
    DataT,
    FitInput,
    FitT,
    Key,
    RowValues,
    Scalar,
    StateT,
    StatisticsT,
    Table,
)

if TYPE_CHECKING:
    from vbmix.core.loop import Run
    from vbmix.core.search import Budget


class Info(NamedTuple):
    """What one pass learned about the state it was given."""

    objective: Array  # total over rows, constants included, in the units of x


class Model(Record, Generic[StateT, DataT, StatisticsT, FitT]):
    """Settings of a model. It holds no data, and its numeric fields are traced leaves.

    A family implements `start`, and either `statistics` with `update`, which lets it run on
    streams and across devices, or `advance`. The other methods are optional.

    For a type checker it may name its state, data, statistics and fit, as in
    `Model[GTMState, Data, Statistics, GTMFit]`.
    """

    fit_type: ClassVar[type[FitT]]
    default_n_init: ClassVar[int] = 1
    default_max_iter: ClassVar[int] = 1000
    default_tol: ClassVar[float] = 1e-6
    takes_categories: ClassVar[bool] = False
    trial_iter: ClassVar[int] = 25  # passes given to each of several starts before one is chosen

    def init(self, key: Key, data: DataT) -> StateT:
        """A starting state for `data`, which comes from `vbmix.prepare`."""
        self.check(data)
        return numbered_start(self, key, data if data.pilot is None else data.pilot, np.int32(0))

    def step(self, state: StateT, data: DataT) -> tuple[StateT, Info]:
        """One plain pass: the next state, and the objective of the state passed in."""
        return _step(self, state, data)

    def prepare(self, x: FitInput, weights: RowValues | None, labels: RowValues | None) -> DataT:
        """Make the data of a fit, which have `total_weight`, `valid`, `pilot` and `columns`."""
        # A family whose data is not `Data` overrides this.
        if not isinstance(x, Data):
            return cast(DataT, prepare(cast(Table, x), weights, labels))
        if weights is not None or labels is not None:
            raise ValueError("x is already prepared; give weights and labels to vbmix.prepare.")
        return cast(DataT, x)

    def check(self, data: DataT) -> None:
        """Raise if this model cannot be fitted to `data`."""
        if not isinstance(data, Data):
            raise TypeError(f"data must come from vbmix.prepare, not be a {type(data).__name__}.")
        self.check_levels(data.levels, data.columns)

    def check_levels(self, levels: Levels, names: tuple[str, ...] | None) -> None:
        """Raise if the table has categories and this family takes none."""
        if levels and not self.takes_categories:
            listed = ", ".join(checks.label(column, names) for column in np.flatnonzero(levels))
            raise ValueError(
                f"{type(self).__name__} takes only numbers, not the categories in column {listed}. "
                "Leave them out, or use StudentMixture."
            )

    def check_differentiable(self) -> None:
        """Raise unless a fit ends at a smooth fixed point of `advance`, in its `coordinates`."""
        raise TypeError(
            f"A fit of a {type(self).__name__} has no gradient: its updates are not smooth in its "
            "inputs. Use a StudentMixture or a GTM, or pass the inputs through "
            "jax.lax.stop_gradient."
        )

    def start(self, key: Key, data: DataT, number: Array) -> StateT:
        """The `number`-th of several starts. For a long table, `data` is its pilot."""
        raise NotImplementedError

    def start_from(self, key: Key, data: Data, labels: Array, means: Array) -> StateT:
        """A start at (K, d) `means` in standard units. `labels` gives them the rows of `data`."""
        raise NotImplementedError

    def restart(self, key: Key, data: DataT, state: StateT) -> StateT:
        """Another fit's state, with any settings that it carries replaced by this model's."""
        return state

    def statistics(self, state: StateT, data: DataT) -> StatisticsT:
        """The E-step: a pytree that adds up over rows."""
        raise NotImplementedError(f"{type(self).__name__} needs all its rows at once.")

    def update(self, state: StateT, statistics: StatisticsT) -> tuple[StateT, Info]:
        """The M-step."""
        raise NotImplementedError

    def advance(self, state: StateT, data: DataT) -> tuple[StateT, Info]:
        """The body of `step`."""
        return self.update(state, self.statistics(state, data))

    def starter(self, key: Key, sample: DataT) -> Callable[[np.int32 | Array], StateT]:
        """From a number to that start, compiled. Override it if the starts can share work."""
        return partial(_start, self, key, sample)

    def coordinates(self, state: StateT) -> object:
        """All that a step changes, as unconstrained floats for SQUAREM; None to go without it."""
        return None

    def at_coordinates(self, state: StateT, coordinates: Any) -> StateT:
        """`state` with that part replaced."""
        raise NotImplementedError

    def improve(
        self, key: Key, data: DataT, run: "Run[StateT]", tol: Scalar, budget: "Budget"
    ) -> "Run[StateT]":
        """A family's chance to go on from the converged `Run`, with all the rows at hand."""
        return run

    def as_of_version(self, state: StateT, version: int) -> StateT:
        """`state` with the fields and static settings under which a checkpoint was made."""
        return state

    def conclude(self, fit: FitT, data: DataT) -> FitT:
        """The fit that `vbmix.fit` returns: a family's chance to add diagnostics or to warn."""
        return fit

    def credit(self, state: StateT) -> Scalar:
        """What the search adds to a state's objective. Its leaves may be NumPy's or traced."""
        return 0

    def most_credit(self, state: StateT) -> float:
        """A bound on the `credit` of any state of this shape."""
        return 0

    def move_budget(self) -> tuple[int, int]:
        """The most moves to try after the starts, and the failures in a row that end them."""
        return 0, 0

    def move(self, key: Key, state: StateT, data: DataT, attempt: Array) -> StateT:
        """A start made by changing the best state so far, on which `attempt` moves have failed."""
        raise NotImplementedError


def numbered_start(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    sample: DataT,
    number: np.int32 | Array,
) -> StateT:
    """`model.start`, compiled, with a key for each number."""
    return model.starter(key, sample)(number)


@partial(quick_jit, work="brief")
def _start(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    sample: DataT,
    number: np.int32 | Array,
) -> StateT:
    # If the table is a constant of an enclosing jit, XLA would sort it while compiling, slowly.
    sample = jax.lax.optimization_barrier(sample)
    return model.start(jax.random.fold_in(key, number), sample, cast(Array, number))


@partial(quick_jit, work="hot")
def _step(
    model: Model[StateT, DataT, StatisticsT, FitT], state: StateT, data: DataT
) -> tuple[StateT, Info]:
    return model.advance(state, data)
