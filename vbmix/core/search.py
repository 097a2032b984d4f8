"""The search for a good optimum: short runs from several starts and moves, the best continued.

A short run is dropped as soon as it is too slow to overtake the best so far.

Called eagerly, the rounds are driven from Python, so that the start, the move and the loop compile
as three small programs that other settings reuse. Under `jit` or `vmap` they form one loop.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from vbmix.core import progress
from vbmix.core.blocks import batch_max
from vbmix.core.compiling import is_eager, quick_jit
from vbmix.core.loop import Acceleration, Run, converge
from vbmix.core.model import Model, numbered_start
from vbmix.core.pytree import array_module, is_concrete, select, zeros_like
from vbmix.core.status import Status
from vbmix.core.types import DataT, FitT, Flag, HostOrDevice, Key, Scalar, StateT, StatisticsT

_PILOT_TOL, _TRIAL_TOL = 1e-5, 1e-4
# Per row. Demanding a real gain keeps rounding from choosing between two copies of one optimum.
_MIN_GAIN = 5e-4


class Budget(NamedTuple):
    """The static settings of a fit."""

    n_init: int
    max_iter: int
    accelerate: Acceleration


def solve(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    data: DataT,
    tol: Scalar,
    budget: Budget,
) -> Run[StateT]:
    """From a table to a converged run. A long table is searched on its pilot."""
    if budget.n_init > 1 and data.pilot is None:
        return search(model, key, data, tol, budget)
    sample = data if data.pilot is None else data.pilot
    return run_from(model, opening(model, key, sample, budget), data, tol, budget)


def opening(
    model: Model[StateT, DataT, StatisticsT, FitT], key: Key, sample: DataT, budget: Budget
) -> StateT:
    """The state from which to pass over a whole table: one start, or the best fit to its pilot."""
    if budget.n_init == 1:
        return numbered_start(model, key, sample, np.int32(0))
    return search(model, key, sample, _PILOT_TOL, budget).state


def search(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    data: DataT,
    tol: Scalar,
    budget: Budget,
) -> Run[StateT]:
    """Try `budget.n_init` starts and the model's moves, then run the best to convergence."""
    drive = _search_now if is_eager((model, key, data, tol)) else _search_traced
    return drive(model, key, data, tol, budget)


def run_from(
    model: Model[StateT, DataT, StatisticsT, FitT],
    state: StateT,
    data: DataT,
    tol: Scalar,
    budget: Budget,
    passes: int | None = None,
) -> Run[StateT]:
    """Run one state to convergence, with a trace of its own. Fewer `passes` compile nothing new."""
    trace = np.zeros(budget.max_iter, data.total_weight.dtype)
    limit = min(passes or budget.max_iter, budget.max_iter)
    return _converge(model, state, data, trace, 0, tol, limit, budget)


def _search_now(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    data: DataT,
    tol: Scalar,
    budget: Budget,
) -> Run[StateT]:
    n_moves, patience = model.move_budget()
    trace = np.zeros(budget.max_iter, data.total_weight.dtype)
    trial = (trace, 0, max(tol, _TRIAL_TOL), min(budget.max_iter, model.trial_iter), budget)
    start = model.starter(key, data)
    best = _converge(model, start(np.int32(0)), data, *trial)
    total_weight, failures = np.asarray(data.total_weight), 0
    bar = _bar(model, jax.device_get(best), total_weight)
    for number in np.arange(1, budget.n_init + n_moves, dtype=np.int32):
        if number < budget.n_init:
            progress.say(f"Start {number + 1} of {budget.n_init}")
            state = start(number)
        elif failures < patience:
            progress.say(f"Move {number - budget.n_init + 1}")
            state = _numbered_move(model, key, best.state, data, number, np.int32(failures))
        else:
            break
        goal = bar - model.most_credit(state)
        run = _converge(model, state, data, *trial, goal)
        # A run that is short of its goal needs no further look.
        wins = np.asarray(run.objective) > goal and _clears(model, jax.device_get(run), bar)
        if wins:
            best, bar = run, _bar(model, jax.device_get(run), total_weight)
        failures = 0 if wins or number < budget.n_init else failures + 1
    # The pass that evaluates the winner again takes the place of its last one.
    resume = (best.trace, int(best.n_iter) - 1, tol, budget.max_iter, budget)
    return _converge(model, best.state, data, *resume)


@partial(jax.jit, static_argnames="budget")
def _search_traced(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    data: DataT,
    tol: Scalar,
    budget: Budget,
) -> Run[StateT]:
    n_moves, patience = model.move_budget()
    final, start = budget.n_init + n_moves, model.starter(key, data)

    def one_round(carry: tuple[Array, Array, Run[StateT]]) -> tuple[Array, Array, Run[StateT]]:
        number, failures, best = carry
        proposals = [lambda: start(number), lambda: best.state]
        if n_moves:
            proposals.append(lambda: _numbered_move(model, key, best.state, data, number, failures))
        starting, last = number < budget.n_init, number == final
        bar = _bar(model, best, data.total_weight)
        run = _converge(
            model,
            lax.switch(jnp.where(starting, 0, jnp.where(last, 1, 2)), proposals),
            data,
            best.trace,
            jnp.where(last, best.n_iter - 1, 0),
            jnp.where(last, tol, jnp.maximum(tol, _TRIAL_TOL)),
            jnp.where(last, budget.max_iter, min(budget.max_iter, model.trial_iter)),
            budget,
            jnp.where(last | (number == 0), -jnp.inf, bar - model.most_credit(best.state)),
        )
        wins = _clears(model, run, bar) & (starting | (failures < patience))
        failures = jnp.where(starting | wins, 0, failures + 1)
        # Fits under one vmap leave the moves together, which keeps `number` unbatched.
        exhausted = (batch_max(patience - failures) <= 0) & ~starting & ~last
        best = select(last | (number == 0) | wins, run, best)
        return jnp.where(exhausted, final, number + 1), failures, best

    zero, dtype = jnp.zeros((), jnp.int32), data.total_weight.dtype
    state = zeros_like(jax.eval_shape(start, zero))
    nothing = Run(state, jnp.zeros((), dtype), jnp.zeros(budget.max_iter, dtype), zero, zero)
    return lax.while_loop(lambda carry: carry[0] <= final, one_round, (zero, zero, nothing))[2]


def _converge(
    model: Model[StateT, DataT, StatisticsT, FitT],
    state: StateT,
    data: DataT,
    trace: HostOrDevice,
    n_iter: Scalar,
    tol: Scalar,
    limit: Scalar,
    budget: Budget,
    goal: Scalar = -np.inf,
) -> Run[StateT]:
    """`converge` with its scalars in fixed types, so that all calls share one program."""

    def fixed(value: Scalar, dtype: DTypeLike) -> HostOrDevice:
        return value.astype(dtype) if isinstance(value, Array) else np.asarray(value, dtype)

    scalars = fixed(n_iter, np.int32), fixed(tol, trace.dtype), fixed(limit, np.int32)
    return converge(
        model, state, data, trace, *scalars, fixed(goal, trace.dtype), budget.accelerate
    )


@partial(quick_jit, work="rowless")
def _numbered_move(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    state: StateT,
    data: DataT,
    number: np.int32 | Array,
    attempt: np.int32 | Array,
) -> StateT:
    return model.move(jax.random.fold_in(key, number), state, data, cast(Array, attempt))


def beats(
    model: Model[StateT, DataT, StatisticsT, FitT],
    challenger: Run[StateT],
    holder: Run[StateT],
    total_weight: Scalar,
) -> Flag:
    """A failed run never wins, and loses to any other."""
    return _clears(model, challenger, _bar(model, holder, total_weight))


def _bar(
    model: Model[StateT, DataT, StatisticsT, FitT], holder: Run[StateT], total_weight: Scalar
) -> HostOrDevice:
    """What another run's objective and credit must exceed."""
    score = holder.objective + model.credit(holder.state) + _MIN_GAIN * total_weight
    xp = array_module(is_concrete((score, holder.status)))
    return xp.where(holder.status <= Status.MAX_ITER.value, score, -np.inf)


def _clears(
    model: Model[StateT, DataT, StatisticsT, FitT], run: Run[StateT], bar: HostOrDevice
) -> Flag:
    return (run.status <= Status.MAX_ITER.value) & (run.objective + model.credit(run.state) > bar)
