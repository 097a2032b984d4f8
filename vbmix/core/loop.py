"""The one convergence loop: stopping rule, step limit, finiteness check and SQUAREM.

SQUAREM is from Varadhan and Roland, "Simple and globally convergent methods for accelerating the
convergence of any EM algorithm". It is written as a state machine that takes one pass at a time,
so the pass is compiled once and a stream can drive the same rule from the host.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, Literal, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from vbmix.core import anderson
from vbmix.core.anderson import Memory
from vbmix.core.compiling import quick_jit
from vbmix.core.model import Info, Model
from vbmix.core.pytree import Record, select
from vbmix.core.status import Status
from vbmix.core.types import DataT, FitT, HostOrDevice, Scalar, StateT, StatisticsT

# What the next pass evaluates: the first or second point of a cycle, or the extrapolation.
_FIRST, _SECOND, _LEAP = 0, 1, 2
_CYCLE = 3
_SPURT = 2  # a run speeds up as it leaves a saddle; with 1, a winner in twenty would be dropped
_REACH_FACTOR = 4.0

Acceleration = bool | Literal["anderson"]
Point = TypeVar("Point")  # a vector of coordinates, or the state of a model that has none


class Run(Record, Generic[StateT]):
    """The last state whose objective is known, and the way there."""

    state: StateT
    objective: Array
    trace: Array
    n_iter: Array
    status: Array


class Progress(Record, Generic[Point]):
    """A run, and what its next pass needs. States are held as points: see `_to_point`."""

    run: Run[Point]
    candidate: Point  # what the next pass evaluates
    fallback: Point  # the plain successor of run.state, should an extrapolation fail
    previous: Point  # the candidate of the pass before
    phase: Array
    reach: Array  # the longest extrapolation allowed
    fresh: Array  # whether no pass has been made since `begin`


_Carry = tuple[Progress, Memory | None]


def begin(
    model: Model[StateT, DataT, StatisticsT, FitT],
    state: StateT,
    trace: HostOrDevice,
    n_iter: Scalar,
) -> Progress:
    """Start from `state`, writing the trace from position `n_iter` on."""
    point = _to_point(model, state)
    n_iter = jnp.asarray(n_iter, jnp.int32)
    trace = jnp.where(jnp.arange(len(trace)) < n_iter, trace, jnp.nan)
    status = jnp.asarray(Status.RUNNING.value, jnp.int32)
    return Progress(
        run=Run(point, jnp.asarray(-jnp.inf, trace.dtype), trace, n_iter, status),
        candidate=point,
        fallback=point,
        previous=point,
        phase=jnp.asarray(_FIRST, jnp.int32),
        reach=jnp.asarray(_REACH_FACTOR, trace.dtype),
        fresh=jnp.asarray(True),
    )


def absorb(
    model: Model[StateT, DataT, StatisticsT, FitT],
    progress: Progress,
    stepped: tuple[StateT, Info],
    threshold: HostOrDevice,
    limit: HostOrDevice | int,
    accelerate: Acceleration,
) -> Progress:
    """Account for one pass; `stepped` is what `model.step` gave for the candidate."""
    run, leaping = progress.run, progress.phase == _LEAP
    successor, objective = _to_point(model, stepped[0]), stepped[1].objective
    finite = jnp.isfinite(objective)
    accepted = finite & (~leaping | (objective >= run.objective))

    # A change below the resolution of the dtype is as small as a change can be shown to be.
    noise = 4 * jnp.finfo(objective.dtype).eps * jnp.abs(objective)
    threshold = jnp.where(threshold > 0, jnp.maximum(threshold, noise), 0)
    settled = ~leaping & ~progress.fresh & (jnp.abs(objective - run.objective) < threshold)
    status = jnp.where(run.n_iter + 1 >= limit, Status.MAX_ITER.value, Status.RUNNING.value)
    status = jnp.where(settled, Status.CONVERGED.value, status)
    status = jnp.where(finite | leaping, status, Status.NON_FINITE.value)

    objective = jnp.where(accepted, objective, run.objective)
    run = Run(
        state=select(accepted, progress.candidate, run.state),
        objective=objective,
        trace=run.trace.at[run.n_iter].set(objective),
        n_iter=run.n_iter + 1,
        status=status.astype(jnp.int32),
    )
    successor = select(accepted, successor, progress.fallback)
    plain = progress.replace(
        run=run, candidate=successor, fallback=successor, fresh=jnp.asarray(False)
    )
    if not accelerate or model.coordinates(stepped[0]) is None:
        return plain

    change = progress.candidate - progress.previous
    curvature = successor - progress.candidate - change
    length = jnp.sqrt((change @ change) / (curvature @ curvature))
    length = jnp.where(length > 1, jnp.minimum(length, progress.reach), 1)
    leap = progress.previous + 2 * length * change + length**2 * curvature
    leap_next = progress.phase == _SECOND
    reach = jnp.where(leap_next & (length >= progress.reach), _REACH_FACTOR, 1) * progress.reach
    return plain.replace(
        candidate=jnp.where(leap_next, leap, successor),
        previous=progress.candidate,
        phase=jnp.where(leaping, _FIRST, progress.phase + 1),
        reach=jnp.where(accepted, reach, jnp.maximum(reach / _REACH_FACTOR**2, 2)),
    )


@partial(quick_jit, static_argnums=8, work="hot")
def converge(
    model: Model[StateT, DataT, StatisticsT, FitT],
    state: StateT,
    data: DataT,
    trace: HostOrDevice,
    n_iter: HostOrDevice,
    tol: HostOrDevice,
    limit: HostOrDevice,
    goal: HostOrDevice,
    accelerate: Acceleration,
) -> Run[StateT]:
    """Take passes until the objective settles or fails, or the trace has `limit` entries.

    A run also ends, as if at that limit, once it is too slow to reach the objective `goal`.
    """
    to_state = from_point(model, state)

    def one_pass(carry: _Carry) -> _Carry:
        progress, memory = carry
        stepped, threshold = (
            model.advance(to_state(progress.candidate), data),
            tol * data.total_weight,
        )
        if memory is None:
            return absorb(model, progress, stepped, threshold, limit, accelerate), None
        plain = absorb(model, progress, stepped, threshold, limit, False)
        return _from_memory(progress.run.objective, plain, memory, threshold)

    def running(carry: _Carry) -> Array:
        run = carry[0].run
        return (run.status == Status.RUNNING.value) & ~_falls_short(run, limit, goal)

    first = begin(model, state, trace, n_iter)
    remembers = accelerate == "anderson" and model.coordinates(state) is not None
    memory = anderson.empty(first.candidate) if remembers else None
    run = lax.while_loop(running, one_pass, (first, memory))[0].run
    status = jnp.where(run.status == Status.RUNNING.value, Status.MAX_ITER.value, run.status)
    return run.replace(
        state=to_state(run.state),
        objective=jnp.where(data.valid, run.objective, jnp.nan),
        status=jnp.where(data.valid, status, Status.INVALID_DATA.value),
    )


def _falls_short(run: Run, limit: HostOrDevice, goal: HostOrDevice) -> Array:
    """Whether it would miss `goal` even at twice the pace of its last cycle."""
    pace = (run.objective - run.trace[jnp.maximum(run.n_iter - 1 - _CYCLE, 0)]) / _CYCLE
    left = (limit - run.n_iter).astype(pace.dtype)
    return (run.n_iter > _CYCLE) & (run.objective + _SPURT * pace * left < goal)


def _from_memory(before: Array, plain: Progress, memory: Memory, threshold: HostOrDevice) -> _Carry:
    """Put Anderson's leap in place of the plain next pass, while that pays."""
    gain = plain.run.objective - before
    failed = (plain.phase == _LEAP) & (gain <= 0)
    remembered = anderson.remember(memory, plain.run.state, plain.candidate)
    memory = select(failed, memory.replace(trust=memory.trust / 4), remembered)
    # Only a plain pass can show convergence.
    leap_next = anderson.is_full(memory) & (gain > threshold)
    candidate = jnp.where(leap_next, anderson.leap(memory), plain.candidate)
    phase = jnp.where(leap_next, _LEAP, _FIRST).astype(jnp.int32)
    return plain.replace(candidate=candidate, phase=phase), memory


def _to_point(model: Model[StateT, DataT, StatisticsT, FitT], state: StateT) -> Any:
    """A state's coordinates as one vector, or the state itself if it has none."""
    coordinates = model.coordinates(state)
    return state if coordinates is None else ravel_pytree(coordinates)[0]


def from_point(
    model: Model[StateT, DataT, StatisticsT, FitT], template: StateT
) -> Callable[[Any], StateT]:
    """The inverse of `_to_point`; what is not a coordinate comes from `template`."""
    coordinates = model.coordinates(template)
    if coordinates is None:
        return lambda point: point
    unflatten = ravel_pytree(coordinates)[1]
    return lambda point: model.at_coordinates(template, unflatten(point))
