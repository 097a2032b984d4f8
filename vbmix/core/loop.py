"""The one convergence loop: stopping rule, step limit, finiteness check and SQUAREM.

SQUAREM is from Varadhan and Roland, "Simple and globally convergent methods for accelerating the
convergence of any EM algorithm". It is written as a state machine that takes one pass at a time,
so the pass is compiled once and a stream can drive the same rule from the host.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from vbmix._renaming import former_names
from vbmix.core.model import Info, ModelOf
from vbmix.core.numerics import anderson
from vbmix.core.numerics.anderson import History
from vbmix.core.pytree import Record, select
from vbmix.core.run import Acceleration, Budget, Run, Status
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import HostOrDevice, Prepared, Scalar, StateT

# What the next pass evaluates: the first or second point of a cycle, or the extrapolation.
_FIRST, _SECOND, _EXTRAPOLATED = 0, 1, 2
_CYCLE = 3
_OPTIMISM = 2  # a run speeds up as it leaves a saddle; with 1, a winner in twenty would be dropped
_STEP_FACTOR = 4.0

Point = TypeVar("Point")  # a vector of coordinates, or the state of a model that has none


class LoopState(Record, Generic[Point]):
    """A run, and what its next pass needs. States are held as points: see `_to_point`."""

    run: Run[Point]
    candidate: Point  # what the next pass evaluates
    fallback: Point  # the plain successor of run.state, should an extrapolation fail
    previous: Point  # the candidate of the pass before
    phase: Array
    max_step: Array  # the longest extrapolation allowed
    fresh: Array  # whether no pass has been made since `begin`


_Carry = tuple[LoopState, History | None]


def begin(model: ModelOf[StateT], state: StateT, trace: HostOrDevice, n_iter: Scalar) -> LoopState:
    """Start from `state`, writing the trace from position `n_iter` on."""
    point = _to_point(model, state)
    n_iter = jnp.asarray(n_iter, jnp.int32)
    trace = jnp.where(jnp.arange(len(trace)) < n_iter, trace, jnp.nan)
    status = jnp.asarray(Status.RUNNING.value, jnp.int32)
    return LoopState(
        run=Run(point, jnp.asarray(-jnp.inf, trace.dtype), trace, n_iter, status),
        candidate=point,
        fallback=point,
        previous=point,
        phase=jnp.asarray(_FIRST, jnp.int32),
        max_step=jnp.asarray(_STEP_FACTOR, trace.dtype),
        fresh=jnp.asarray(True),
    )


def absorb(
    model: ModelOf[StateT],
    loop: LoopState,
    stepped: tuple[StateT, Info],
    threshold: HostOrDevice,
    limit: HostOrDevice | int,
    accelerate: Acceleration,
    approximate: bool = False,
) -> LoopState:
    """Account for one pass; `stepped` is what `model.step` gave for the candidate."""
    run, extrapolated = loop.run, loop.phase == _EXTRAPOLATED
    successor, objective = _to_point(model, stepped[0]), stepped[1].objective
    finite = jnp.isfinite(objective)
    accepted = finite & (~extrapolated | (objective >= run.objective))

    # A change below the resolution of the dtype is as small as a change can be shown to be.
    noise = 4 * jnp.finfo(objective.dtype).eps * jnp.abs(objective)
    threshold = jnp.where(threshold > 0, jnp.maximum(threshold, noise), 0)
    settled = ~extrapolated & ~loop.fresh & (jnp.abs(objective - run.objective) < threshold)
    if approximate:  # it can turn and fall, and the turn is no convergence
        earlier = run.trace[jnp.maximum(run.n_iter - 2 * _CYCLE, 0)]
        settled &= jnp.abs(objective - earlier) < 2 * _CYCLE * threshold
    status = jnp.where(run.n_iter + 1 >= limit, Status.MAX_ITER.value, Status.RUNNING.value)
    status = jnp.where(settled, Status.CONVERGED.value, status)
    status = jnp.where(finite | extrapolated, status, Status.NON_FINITE.value)

    objective = jnp.where(accepted, objective, run.objective)
    run = Run(
        state=select(accepted, loop.candidate, run.state),
        objective=objective,
        trace=run.trace.at[run.n_iter].set(objective),
        n_iter=run.n_iter + 1,
        status=status.astype(jnp.int32),
    )
    successor = select(accepted, successor, loop.fallback)
    plain = loop.replace(run=run, candidate=successor, fallback=successor, fresh=jnp.asarray(False))
    if not accelerate or model.coordinates(stepped[0]) is None:
        return plain

    change = loop.candidate - loop.previous
    curvature = successor - loop.candidate - change
    length = jnp.sqrt((change @ change) / (curvature @ curvature))
    length = jnp.where(length > 1, jnp.minimum(length, loop.max_step), 1)
    jump = loop.previous + 2 * length * change + length**2 * curvature
    extrapolate = loop.phase == _SECOND
    max_step = jnp.where(extrapolate & (length >= loop.max_step), _STEP_FACTOR, 1) * loop.max_step
    return plain.replace(
        candidate=jnp.where(extrapolate, jump, successor),
        previous=loop.candidate,
        phase=jnp.where(extrapolated, _FIRST, loop.phase + 1),
        max_step=jnp.where(accepted, max_step, jnp.maximum(max_step / _STEP_FACTOR**2, 2)),
    )


def iterate(
    model: ModelOf[StateT],
    state: StateT,
    data: Prepared,
    tol: Scalar,
    budget: Budget,
    limit: Scalar | None = None,
    goal: Scalar = -np.inf,
    after: tuple[HostOrDevice, Scalar] | None = None,
) -> Run[StateT]:
    """Iterate until the objective settles or fails, or the trace has `limit` entries.

    A run also ends, as if at that limit, once it is too slow to reach the objective `goal`. It
    starts a new trace, or goes on `after` a trace and a number of its entries.
    """

    def fixed(value: Scalar, dtype: DTypeLike) -> HostOrDevice:  # so that calls share one program
        return value.astype(dtype) if isinstance(value, Array) else np.asarray(value, dtype)

    dtype, limit = data.total_weight.dtype, budget.max_iter if limit is None else limit
    trace, n_iter = after or (np.zeros(budget.max_iter, dtype), 0)
    limit = limit if isinstance(limit, Array) else np.minimum(limit, budget.max_iter)
    scalars = fixed(n_iter, np.int32), fixed(tol, dtype), fixed(limit, np.int32), fixed(goal, dtype)
    return _while_loop(model, state, data, trace, *scalars, budget.accelerate)


@partial(quick_jit, static_argnums=8, work="hot")
def _while_loop(
    model: ModelOf[StateT],
    state: StateT,
    data: Prepared,
    trace: HostOrDevice,
    n_iter: HostOrDevice,
    tol: HostOrDevice,
    limit: HostOrDevice,
    goal: HostOrDevice,
    accelerate: Acceleration,
) -> Run[StateT]:
    to_state, approximate = from_point(model, state), has_approximate_objective(data)

    def one_pass(carry: _Carry) -> _Carry:
        loop, history = carry
        stepped, threshold = model.advance(to_state(loop.candidate), data), tol * data.total_weight
        if history is None:
            return absorb(model, loop, stepped, threshold, limit, accelerate, approximate), None
        plain = absorb(model, loop, stepped, threshold, limit, False, approximate)
        return _with_anderson(loop.run.objective, plain, history, threshold)

    def running(carry: _Carry) -> Array:
        run = carry[0].run
        return (run.status == Status.RUNNING.value) & ~_falls_short(run, limit, goal)

    first = begin(model, state, trace, n_iter)
    uses_history = accelerate == "anderson" and model.coordinates(state) is not None
    history = anderson.empty(first.candidate) if uses_history else None
    run = lax.while_loop(running, one_pass, (first, history))[0].run
    status = jnp.where(run.status == Status.RUNNING.value, Status.MAX_ITER.value, run.status)
    return run.replace(
        state=to_state(run.state),
        objective=jnp.where(data.valid, run.objective, jnp.nan),
        status=jnp.where(data.valid, status, Status.INVALID_DATA.value),
    )


def has_approximate_objective(data: Prepared) -> bool:
    """Whether it has interval cells. With several in a row, the objective is no bound."""
    return getattr(data, "bounds", None) is not None


def _falls_short(run: Run, limit: HostOrDevice, goal: HostOrDevice) -> Array:
    """Whether it would miss `goal` even at twice the pace of its last cycle."""
    pace = (run.objective - run.trace[jnp.maximum(run.n_iter - 1 - _CYCLE, 0)]) / _CYCLE
    left = (limit - run.n_iter).astype(pace.dtype)
    return (run.n_iter > _CYCLE) & (run.objective + _OPTIMISM * pace * left < goal)


def _with_anderson(
    before: Array, plain: LoopState, history: History, threshold: HostOrDevice
) -> _Carry:
    """Put Anderson's extrapolation in place of the plain next pass, while that pays."""
    gain = plain.run.objective - before
    failed = (plain.phase == _EXTRAPOLATED) & (gain <= 0)
    remembered = anderson.remember(history, plain.run.state, plain.candidate)
    history = select(failed, history.replace(trust=history.trust / 4), remembered)
    # Only a plain pass can show convergence.
    extrapolate = anderson.is_full(history) & (gain > threshold)
    candidate = jnp.where(extrapolate, anderson.extrapolate(history), plain.candidate)
    phase = jnp.where(extrapolate, _EXTRAPOLATED, _FIRST).astype(jnp.int32)
    return plain.replace(candidate=candidate, phase=phase), history


def _to_point(model: ModelOf[StateT], state: StateT) -> Any:
    """A state's coordinates as one vector, or the state itself if it has none."""
    coordinates = model.coordinates(state)
    return state if coordinates is None else ravel_pytree(coordinates)[0]


def from_point(model: ModelOf[StateT], template: StateT) -> Callable[[Any], StateT]:
    """The inverse of `_to_point`; what is not a coordinate comes from `template`."""
    coordinates = model.coordinates(template)
    if coordinates is None:
        return lambda point: point
    unflatten = ravel_pytree(coordinates)[1]
    return lambda point: model.at_coordinates(template, unflatten(point))


__getattr__ = former_names(__name__, "vbmix.core.run", Progress="LoopState")
