"""`StudentMixture`: its settings and its updates, wired to the shared loop."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.data.layout import Data
from vbmix.core.model import Info, Model
from vbmix.core.pytree import is_concrete, select
from vbmix.core.run import Budget, Run
from vbmix.core.runtime.jit import full_precision
from vbmix.core.types import Flag, HostOrDevice, Key, Scalar
from vbmix.student import updates
from vbmix.student.cellwise.fit import fit_cellwise
from vbmix.student.result import StudentFit
from vbmix.student.search import moves, penalty
from vbmix.student.search.init import first_state, starter, state_from_fit, summarise_for_starts
from vbmix.student.search.repair import repaired
from vbmix.student.settings import Settings, check_width
from vbmix.student.state import Posterior, Statistics, StudentState


class StudentMixture(Settings, Model[StudentState, Data, Statistics, StudentFit]):
    """A variational Bayesian mixture of Student-t distributions that marginalises missing cells.

    Attributes:
        n_components: K. Components that the data do not need empty themselves.
        tails: "joint" or "independent" put that prior on the gamma's shape and rate; "point"
            maximises each df; "fixed" uses `df`; "gaussian" has no latent scale.
        shape_method: how the shape α is integrated: "importance", "laplace" or "quadrature".
        covariance: "full", "tied", "diag", "spherical"; or "factor", `W W'` + a diagonal matrix.
        n_factors: the most columns of W, 8 by default. Those not needed switch themselves off.
        background: whether a flat component takes scattered outliers; "auto" lets the bound say.
        prior: a `Prior`; fields left None follow the data.
        df: the degrees of freedom for `tails="fixed"`; None for all other tails.
        prune: treat `n_components` as an upper limit, and search for the number of clusters.
        learn_prior: learn the prior's scale and mean precision, which pools the covariances.
            If False they are fixed, as in the papers.
        starts: "robust", or "random" for the start of the radar paper.
        components_per_class: component k serves label `k // components_per_class`. Classes that
            no row is labelled with are free for unlabelled rows to form.
        cells: flag the cells that do not fit the rest of their row, and fit and predict as if they
            were missing. The rate of such cells is learned.
        n_active: how many of the components are in use, as `vbmix.fit` sets it; None for all.

    Examples:
        >>> fit = vbmix.fit(vbmix.StudentMixture(2), key, x)
        >>> print(np.round(fit.weights, 1), np.sort(fit.means[:, 0]).round())
        [0.5 0.5] [-3.  3.]
    """

    fit_type: ClassVar = StudentFit
    default_n_init: ClassVar[int] = 10
    takes_categories: ClassVar[bool] = True
    takes_intervals: ClassVar[bool] = True

    def check(self, data: Data) -> None:
        """Raise if the prior, the labels or the layout of `data` do not suit this model."""
        super().check(data)
        check_width(data.n_columns if self.rank else 0)
        self.prior.check_against(data.n_columns, self.structure.order(data.n_columns))
        if self.cells and data.mesh is not None:
            raise ValueError("cells=True needs the rows on one device: use vbmix.prepare.")
        if data.labels is not None and is_concrete(data.labels):
            labels: HostOrDevice = data.labels if data.mesh else np.asarray(data.labels)
            with jax.ensure_compile_time_eval():
                needed = int(labels.max()) + 1
            if is_concrete(self.n_usable) and needed * self.components_per_class > self.n_usable:
                setting = "n_components" if self.n_active is None else "n_active"
                raise ValueError(
                    f"labels go up to {needed - 1}, which takes {setting} of at least "
                    f"{needed * self.components_per_class}, not {self.n_usable}."
                )

    def check_differentiable(self) -> None:
        """Raise if `cells` is set, since such a fit has no gradient."""
        if self.cells:
            raise TypeError(
                "A fit with cells=True has no gradient, since its flags jump. Blank the cells that "
                "fit.suspects(x) marks, and differentiate a fit with cells=False."
            )

    @full_precision
    def start(self, key: Key, data: Data, number: Array) -> StudentState:
        """The state of the `number`-th start."""
        return first_state(
            self.suited_to(data), key, data, summarise_for_starts(self, data), number
        )

    def starter(self, key: Key, sample: Data) -> Callable[[np.int32 | Array], StudentState]:
        """A function from a number to that start. The starts share one summary of `sample`."""
        if type(self).start is not StudentMixture.start:  # a subclass has starts of its own
            return super().starter(key, sample)
        return starter(self, key, sample)

    @full_precision
    def start_from(self, key: Key, data: Data, labels: Array, means: Array) -> StudentState:
        """A state at (K, d) `means` in standard units, whose rows are given by `labels`."""
        one_each = self.replace(components_per_class=1)
        labels = jnp.where(labels < self.n_usable, labels, -1)
        state = one_each.start(key, data.replace(labels=labels), jnp.zeros((), jnp.int32))
        return state.replace(posterior=state.posterior.replace(mean=means))

    @full_precision
    def restart(self, key: Key, data: Data, state: StudentState) -> StudentState:
        """A state for `data` with the parameters of another fit's `state`."""
        model = self.suited_to(data)
        moved = state_from_fit(model, key, data, state)
        if self.prune or data.labels is not None:
            return moved
        # What the other fit's sparse prior switched off is no parameter.
        return select(state.prior.concentration[0] < 1, moves.refilled(model, key, moved), moved)

    @full_precision
    def statistics(self, state: StudentState, data: Data) -> Statistics:
        """The E-step: sufficient statistics, which add up over rows."""
        model = self.suited_to(state)
        return updates.e_step(model, state, updates.expectations(model, state), data)

    @full_precision
    def update(self, state: StudentState, statistics: Statistics) -> tuple[StudentState, Info]:
        """The M-step: the next state, and the bound of the state passed in."""
        import chex  # slow to import, and a kept program needs no tracing

        chex.assert_equal_shape([statistics.first, state.posterior.mean])
        model = self.suited_to(state)
        return updates.update(model, state, updates.expectations(model, state), statistics)

    @full_precision
    def advance(self, state: StudentState, data: Data) -> tuple[StudentState, Info]:
        """An E-step and an M-step: the next state, and the bound of the state passed in."""
        return updates.iteration(self.suited_to(state), state, data)

    def coordinates(self, state: StudentState) -> Posterior:
        """The variational posterior, which is what acceleration extrapolates."""
        return state.posterior

    def at_coordinates(self, state: StudentState, coordinates: Posterior) -> StudentState:
        """`state` with that posterior."""
        return state.replace(posterior=coordinates)

    def improve(
        self, key: Key, data: Data, run: Run[StudentState], tol: Scalar, budget: Budget
    ) -> Run[StudentState]:
        """With `cells`, the run continued without the flagged cells; otherwise `run`."""
        if not self.cells or data.n_columns < 2:
            return run
        return fit_cellwise(self, key, data, run, tol, budget)

    def selection_bonus(self, state: StudentState) -> Scalar:
        """The number that the search adds to a state's bound for its count of clusters."""
        return penalty.selection_bonus(self, state)

    def max_selection_bonus(self, state: StudentState) -> Scalar:
        """An upper limit on `selection_bonus`."""
        return penalty.bonus_per_cluster(self, state) * self.n_usable

    def move_budget(self) -> tuple[int, int]:
        """The most moves to try, and the failures in a row that end them; 0 for random starts."""
        patience = len(moves.schedule(self)) if self.starts == "robust" else 0
        return (2 * patience + 2 * self.n_components if patience else 0), patience

    @full_precision
    def move(self, key: Key, state: StudentState, data: Data, attempt: Array) -> StudentState:
        """A start made from `state` by merging, deleting or splitting components."""
        return moves.propose(
            self.suited_to(state), key, state, attempt, labelled=data.labels is not None
        )

    def repair(self, state: StudentState, data: Data) -> tuple[StudentState, Flag]:
        """`state` without spurious components or means that rest on no cells, and if it differs."""
        if data.labels is not None or not data.n_columns or self.starts != "robust":
            return state, np.False_
        return repaired(self, state, data)

    def as_of_version(self, state: StudentState, version: int) -> StudentState:
        """`state` with the fields and static settings that a checkpoint of this format had."""
        column_gaps = state.column_gaps if version >= 3 else None
        return state.replace(wide_background=version >= 2, column_gaps=column_gaps)
