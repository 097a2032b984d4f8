"""The protocol between a model family and the loop. docs/extending.md has an example."""

from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, cast

import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.columns.codes import Levels
from vbmix.core.data.layout import Data, prepare
from vbmix.core.hooks import Hooks
from vbmix.core.pytree import unwritten
from vbmix.core.result import Fit, FitT
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import DataT, FitInput, Key, RowValues, StateT, StatisticsT, TableLike


class Info(NamedTuple):
    """What one pass learned about the state it was given.

    Attributes:
        objective: one number: the total over rows, constants included, in the units of x.

    Examples:
        >>> state, info = fit.model.step(fit.state, vbmix.prepare(x))
        >>> print(np.isclose(info.objective, fit.objective))
        True
    """

    objective: Array  # total over rows, constants included, in the units of x


class Model(Hooks[StateT, DataT, FitT], Generic[StateT, DataT, StatisticsT, FitT]):
    """Settings of a model. It holds no data, and its numeric fields are traced leaves.

    A family writes `start`, `statistics` and `update`, which lets it run on streams and across
    devices; or, if its step is no sum over rows, `start` and `advance`. All else has a default.

    Attributes:
        fit_type: the subclass of `Fit` that `vbmix.fit` returns.
        default_n_init: what `n_init=None` means in `vbmix.fit`.
        default_max_iter: what `max_iter=None` means.
        default_tol: what `tol=None` means.
        takes_categories: whether a table may have categorical columns.
        takes_intervals: whether it may have cells that are intervals, as `Block.bounds`.
        trial_iter: the passes given to each of several starts before one is chosen.

    Examples:
        >>> model, data = vbmix.StudentMixture(2), vbmix.prepare(x)
        >>> state, first = model.step(model.init(key, data), data)
        >>> print(model.step(state, data)[1].objective > first.objective)
        True
    """

    fit_type: ClassVar[Any] = Fit
    default_n_init: ClassVar[int] = 1
    default_max_iter: ClassVar[int] = 1000
    default_tol: ClassVar[float] = 1e-6
    takes_categories: ClassVar[bool] = False
    takes_intervals: ClassVar[bool] = False
    trial_iter: ClassVar[int] = 25  # passes given to each of several starts before one is chosen

    def start(self, key: Key, data: DataT, number: Array) -> StateT:
        """The `number`-th of several starts. For a long table, `data` is its pilot."""
        raise unwritten(self, "start")

    def statistics(self, state: StateT, data: DataT) -> StatisticsT:
        """The E-step: a pytree that adds up over rows."""
        raise NotImplementedError(f"{type(self).__name__} needs all its rows at once.")

    def update(self, state: StateT, statistics: StatisticsT) -> tuple[StateT, Info]:
        """The M-step: the next state, and the objective of the state passed in."""
        raise unwritten(self, "update", "Use step, which makes a whole pass.")

    def advance(self, state: StateT, data: DataT) -> tuple[StateT, Info]:
        """One iteration, as the loop traces it."""
        return self.update(state, self.statistics(state, data))

    def init(self, key: Key, data: DataT) -> StateT:
        """A starting state for `data`, which comes from `vbmix.prepare`."""
        self.check(data)
        return first_start(self, key, data)

    def step(self, state: StateT, data: DataT) -> tuple[StateT, Info]:
        """One plain pass: the next state, and the objective of the state passed in."""
        self.check_intervals(data)
        return _step(self, state, data)

    def prepare(self, x: FitInput, weights: RowValues | None, labels: RowValues | None) -> DataT:
        """Make the data of a fit, which have `total_weight`, `valid`, `pilot` and `columns`."""
        # A family whose data is not `Data` overrides this.
        if not isinstance(x, Data):
            return cast(DataT, prepare(cast(TableLike, x), weights, labels))
        if weights is not None or labels is not None:
            raise ValueError("x is already prepared; give weights and labels to vbmix.prepare.")
        return cast(DataT, x)

    def check(self, data: DataT) -> None:
        """Raise if this model cannot be fitted to `data`."""
        if not isinstance(data, Data):
            raise TypeError(f"data must come from vbmix.prepare, not be a {type(data).__name__}.")
        self.check_levels(data.levels, data.columns)
        self.check_intervals(data)

    def check_intervals(self, data: object) -> None:
        """Raise if the table has interval cells and this family takes none."""
        has_bounds = isinstance(data, Data) and data.bounds is not None
        if has_bounds and not self.takes_intervals:
            raise ValueError(
                f"{type(self).__name__} takes no cells that are intervals. Use StudentMixture, or "
                "fill them first with vbmix.fit_imputer."
            )

    def check_levels(self, levels: Levels, names: tuple[str, ...] | None) -> None:
        """Raise if the table has categories and this family takes none."""
        if levels and not self.takes_categories:
            listed = ", ".join(checks.label(column, names) for column in np.flatnonzero(levels))
            raise ValueError(
                f"{type(self).__name__} takes only numbers, not the categories in column {listed}. "
                "Leave them out, or use StudentMixture."
            )


ModelOf: TypeAlias = Model[StateT, Any, Any, Any]  # where only the type of the state matters


def pilot_of(data: DataT) -> DataT:
    """The rows on which starts are made: a sample of a long table, or all of a short one."""
    return data if data.pilot is None else data.pilot


def first_start(model: ModelOf[StateT], key: Key, data: DataT) -> StateT:
    """The start of number 0."""
    return model.starter(key, pilot_of(data))(np.int32(0))


@partial(quick_jit, work="hot")
def _step(model: ModelOf[StateT], state: StateT, data: DataT) -> tuple[StateT, Info]:
    return model.advance(state, data)
