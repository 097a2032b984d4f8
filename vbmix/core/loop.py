"""The one convergence loop: stopping rule, step limit, finiteness check and SQUAREM.

SQUAREM is from Varadhan and Roland, "Simple and globally convergent methods for accelerating the
convergence of any EM algorithm". It is written as a state machine that takes one pass at a time,
so the pass is compiled once and a stream can drive the same rule from the host.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from vbmix.core.model import Model
from vbmix.core.pytree import Record, select, zeros_like
from vbmix.core.status import Status

# What the next pass evaluates: the first or second point of a cycle, or the extrapolation.
_FIRST, _SECOND, _LEAP = 0, 1, 2
_REACH_FACTOR = 4.0


class Run(Record):
    """The last state whose objective is known, and the way there."""

    state: Any
    objective: Array
    trace: Array
    n_iter: Array
    status: Array

    @classmethod
    def before(cls, state: Any, max_iter: int, dtype: Any) -> "Run":
        """A run that has not made its first pass."""
        return cls(
            state=state,
            objective=jnp.asarray(-jnp.inf, dtype),
            trace=jnp.full(max_iter, jnp.nan, dtype),
            n_iter=jnp.zeros((), jnp.int32),
            status=jnp.asarray(Status.RUNNING, jnp.int32),
        )


class Progress(Record):
    """A run together with what the loop needs for its next pass."""

    run: Run
    candidate: Any  # the state that the next pass evaluates
    fallback: Any  # the plain successor of run.state, should an extrapolation fail
    first_point: Any  # coordinates at the start of the cycle
    phase: Array
    reach: Array  # the longest extrapolation allowed
    resumed: Array  # whether the next pass only re-evaluates run.state


def begin(model: Model, run: Run) -> Progress:
    """Start or continue `run`. The pass that re-evaluates its state replaces its last one."""
    return Progress(
        run=run.replace(
            n_iter=jnp.maximum(run.n_iter - 1, 0), status=jnp.asarray(Status.RUNNING, jnp.int32)
        ),
        candidate=run.state,
        fallback=run.state,
        first_point=zeros_like(model.coordinates(run.state)),
        phase=jnp.asarray(_FIRST, jnp.int32),
        reach=jnp.asarray(_REACH_FACTOR, run.objective.dtype),
        resumed=jnp.asarray(True),
    )


def absorb(
    model: Model,
    progress: Progress,
    successor: Any,
    objective: Array,
    *,
    threshold: Array,
    limit: Array,
    accelerate: bool,
) -> Progress:
    """Account for one pass, which gave `objective` and `successor` for `progress.candidate`."""
    run, leaping = progress.run, progress.phase == _LEAP
    finite = jnp.isfinite(objective)
    accepted = finite & (~leaping | (objective >= run.objective))

    # A change below the resolution of the dtype is as small as a change can be shown to be.
    noise = 4 * jnp.finfo(objective.dtype).eps * jnp.abs(objective)
    threshold = jnp.where(threshold > 0, jnp.maximum(threshold, noise), 0)
    settled = ~leaping & ~progress.resumed & (jnp.abs(objective - run.objective) < threshold)
    status = jnp.select(
        [~finite & ~leaping, settled, run.n_iter + 1 >= limit],
        [Status.NON_FINITE.value, Status.CONVERGED.value, Status.MAX_ITER.value],
        Status.RUNNING.value,
    )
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
        run=run, candidate=successor, fallback=successor, resumed=jnp.asarray(False)
    )
    if not accelerate or progress.first_point is None:
        return plain

    point = model.coordinates(progress.candidate)
    leap, length = _extrapolate(
        progress.first_point, point, model.coordinates(successor), progress.reach
    )
    leap_next = progress.phase == _SECOND
    reach = jnp.where(leap_next & (length >= progress.reach), _REACH_FACTOR, 1) * progress.reach
    return plain.replace(
        candidate=model.at_coordinates(
            successor, select(leap_next, leap, model.coordinates(successor))
        ),
        first_point=point,
        phase=(progress.phase + 1) % 3,
        reach=jnp.where(accepted, reach, jnp.maximum(reach / _REACH_FACTOR**2, 2)),
    )


def _extrapolate(first: Any, second: Any, third: Any, reach: Array) -> tuple[Any, Array]:
    (start, unflatten), middle, end = (
        ravel_pytree(first),
        *(ravel_pytree(p)[0] for p in (second, third)),
    )
    change, curvature = middle - start, end - 2 * middle + start
    length = jnp.sqrt(jnp.sum(change**2) / jnp.sum(curvature**2))
    length = jnp.clip(jnp.nan_to_num(length, nan=1.0), 1, reach)
    return unflatten(start + 2 * length * change + length**2 * curvature), length


def converge(model: Model, run: Run, data: Any, tol: Array, limit: Array, accelerate: bool) -> Run:
    """Take passes until the objective settles or fails, or the run has made `limit` of them."""

    def one_pass(progress: Progress) -> Progress:
        successor, info = model.advance(progress.candidate, data)
        return absorb(
            model,
            progress,
            successor,
            info.objective,
            threshold=tol * data.total_weight,
            limit=limit,
            accelerate=accelerate,
        )

    def running(progress: Progress) -> jax.Array:
        return progress.run.status == Status.RUNNING.value

    return lax.while_loop(running, one_pass, begin(model, run)).run
