"""The search for a good optimum: short runs from several starts and moves, the best continued.

A short run is dropped as soon as it is too slow to overtake the best so far. One that could win is
repaired by its model, if need be, and run on before it is judged.

Called eagerly, the rounds are driven from Python, so that the start, the move and the loop compile
as three small programs that other settings reuse. Under `jit` or `vmap` they form one loop.
"""

from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbmix.core.data.blocks import batch_max
from vbmix.core.loop import iterate
from vbmix.core.model import ModelOf, first_start, pilot_of
from vbmix.core.pytree import array_module, is_concrete, select, zeros_like
from vbmix.core.run import Budget, Run, Status
from vbmix.core.runtime import progress
from vbmix.core.runtime.jit import full_precision, is_eager, quick_jit
from vbmix.core.types import Flag, HostOrDevice, Key, Prepared, Scalar, StateT

_PILOT_TOL, _TRIAL_TOL = 1e-5, 1e-4
# Per row. Demanding a real gain keeps rounding from choosing between two copies of one optimum.
_MIN_GAIN = 5e-4
_REPAIRS = 2  # of one run


def optimise(
    model: ModelOf[StateT],
    key: Key,
    data: Prepared,
    first: StateT | None,
    tol: Scalar,
    budget: Budget,
) -> Run[StateT]:
    """The converged run from the state `first`, or if that is None from the best start."""
    if first is None and budget.n_init > 1 and data.pilot is None:
        return multistart(model, key, data, tol, budget)
    first = best_start(model, key, pilot_of(data), budget) if first is None else first
    return iterate(model, first, data, tol, budget)


def best_start(model: ModelOf[StateT], key: Key, pilot: Prepared, budget: Budget) -> StateT:
    """The state from which to pass over a whole table: one start, or the best fit to its pilot."""
    if budget.n_init == 1:
        return first_start(model, key, pilot)
    return multistart(model, key, pilot, _PILOT_TOL, budget).state


def multistart(
    model: ModelOf[StateT], key: Key, data: Prepared, tol: Scalar, budget: Budget
) -> Run[StateT]:
    """Try `budget.n_init` starts and the model's moves, then run the best to convergence."""
    if not is_eager((model, key, data, tol)):
        return _traced_multistart(model, key, data, tol, budget)
    (n_moves, patience), start = model.move_budget(), model.starter(key, data)
    trial = (data, max(tol, _TRIAL_TOL), budget, model.trial_iter)
    best = _iterate_and_repair(model, start(np.int32(0)), *trial)
    total_weight, failures = np.asarray(data.total_weight), 0
    bar = _score_to_beat(model, jax.device_get(best), total_weight)
    for number in np.arange(1, budget.n_init + n_moves, dtype=np.int32):
        if number < budget.n_init:
            progress.say(f"Start {number + 1} of {budget.n_init}")
            state = start(number)
        elif failures < patience:
            progress.say(f"Move {number - budget.n_init + 1}")
            state = _numbered_move(model, key, best.state, data, number, np.int32(failures))
        else:
            break
        goal = bar - model.max_selection_bonus(state)
        run = _iterate_and_repair(model, state, *trial, goal)
        # A run that is short of its goal needs no further look.
        wins = np.asarray(run.objective) > goal and _exceeds(model, jax.device_get(run), bar)
        if wins:
            best, bar = run, _score_to_beat(model, jax.device_get(run), total_weight)
        failures = 0 if wins or number < budget.n_init else failures + 1
    # The pass that evaluates the winner again takes the place of its last one.
    after = best.trace, int(best.n_iter) - 1
    return _iterate_and_repair(model, best.state, data, tol, budget, budget.max_iter, after=after)


def _iterate_and_repair(
    model: ModelOf[StateT],
    state: StateT,
    data: Prepared,
    tol: Scalar,
    budget: Budget,
    limit: Scalar,
    goal: Scalar = -np.inf,
    after: tuple[HostOrDevice, Scalar] | None = None,
) -> Run[StateT]:
    """`iterate`, begun again from a repaired state if the run reaches its goal but needs one."""
    if is_eager((model, state, data, tol)):
        run = iterate(model, state, data, tol, budget, limit, goal, after)
        for _ in range(_REPAIRS):
            state, changed = model.repair(run.state, data)
            if not (np.asarray(run.objective) > goal and changed):
                break
            run = iterate(model, state, data, tol, budget, limit, goal)
        return run

    def attempt(carry: tuple[Array, Flag, StateT, Run[StateT]]) -> tuple[Array, Flag, StateT, Run]:
        count, _, state, last = carry
        after = last.trace, jnp.where(count, 0, last.n_iter)
        run = iterate(model, state, data, tol, budget, limit, goal, after)
        state, changed = model.repair(run.state, data)
        return count + 1, changed & (run.objective > goal) & (count < _REPAIRS), state, run

    assert after is not None
    (trace, n_iter), zero = map(jnp.asarray, after), jnp.zeros((), jnp.int32)
    first: Any = zero, jnp.asarray(True), state, Run(state, trace[0], trace, n_iter, zero)
    return lax.while_loop(lambda carry: carry[1], attempt, first)[3]


@partial(jax.jit, static_argnames="budget")
@full_precision
def _traced_multistart(
    model: ModelOf[StateT], key: Key, data: Prepared, tol: Scalar, budget: Budget
) -> Run[StateT]:
    n_moves, patience = model.move_budget()
    final, start = budget.n_init + n_moves, model.starter(key, data)

    def one_round(carry: tuple[Array, Array, Run[StateT]]) -> tuple[Array, Array, Run[StateT]]:
        number, failures, best = carry
        proposals = [lambda: start(number), lambda: best.state]
        if n_moves:
            proposals.append(lambda: _numbered_move(model, key, best.state, data, number, failures))
        starting, last = number < budget.n_init, number == final
        bar = _score_to_beat(model, best, data.total_weight)
        goal = bar - model.max_selection_bonus(best.state)
        run = _iterate_and_repair(
            model,
            lax.switch(jnp.where(starting, 0, jnp.where(last, 1, 2)), proposals),
            data,
            jnp.where(last, tol, jnp.maximum(tol, _TRIAL_TOL)),
            budget,
            limit=jnp.where(last, budget.max_iter, min(budget.max_iter, model.trial_iter)),
            goal=jnp.where(last | (number == 0), -jnp.inf, goal),
            after=(best.trace, jnp.where(last, best.n_iter - 1, 0)),
        )
        wins = _exceeds(model, run, bar) & (starting | (failures < patience))
        failures = jnp.where(starting | wins, 0, failures + 1)
        # Fits under one vmap leave the moves together, which keeps `number` unbatched.
        exhausted = (batch_max(patience - failures) <= 0) & ~starting & ~last
        best = select(last | (number == 0) | wins, run, best)
        return jnp.where(exhausted, final, number + 1), failures, best

    zero, dtype = jnp.zeros((), jnp.int32), data.total_weight.dtype
    state = zeros_like(jax.eval_shape(start, zero))
    nothing = Run(state, jnp.zeros((), dtype), jnp.zeros(budget.max_iter, dtype), zero, zero)
    return lax.while_loop(lambda carry: carry[0] <= final, one_round, (zero, zero, nothing))[2]


@partial(quick_jit, work="rowless")
def _numbered_move(
    model: ModelOf[StateT],
    key: Key,
    state: StateT,
    data: Prepared,
    number: np.int32 | Array,
    attempt: np.int32 | Array,
) -> StateT:
    return model.move(jax.random.fold_in(key, number), state, data, cast(Array, attempt))


def beats(
    model: ModelOf[StateT], challenger: Run[StateT], holder: Run[StateT], total_weight: Scalar
) -> Flag:
    """A failed run never wins, and loses to any other."""
    return _exceeds(model, challenger, _score_to_beat(model, holder, total_weight))


def _score_to_beat(
    model: ModelOf[StateT], holder: Run[StateT], total_weight: Scalar
) -> HostOrDevice:
    """What another run's objective and selection bonus must exceed."""
    score = holder.objective + model.selection_bonus(holder.state) + _MIN_GAIN * total_weight
    xp = array_module(is_concrete((score, holder.status)))
    return xp.where(holder.status <= Status.MAX_ITER.value, score, -np.inf)


def _exceeds(model: ModelOf[StateT], run: Run[StateT], bar: HostOrDevice) -> Flag:
    return (run.status <= Status.MAX_ITER.value) & (
        run.objective + model.selection_bonus(run.state) > bar
    )
