"""Derivatives of a fit, taken at its fixed point rather than through its search and its loop.

The fitted coordinates θ satisfy θ = T(θ, inputs), where T is the plain pass. So a change of the
inputs moves them by (I - ∂T/∂θ)⁻¹ ∂T/∂inputs, which JAX transposes for reverse mode. The objective
is stationary in θ and needs no solve.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from vbmix.core.krylov import gmres
from vbmix.core.loop import Run, from_point
from vbmix.core.model import Model, numbered_start
from vbmix.core.pytree import is_concrete
from vbmix.core.search import Budget, run_from, solve
from vbmix.core.status import Status
from vbmix.core.types import DataT, FitT, HostOrDevice, Key, Scalar, StateT, StatisticsT


def converged(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    data: DataT,
    first: StateT | None,
    tol: Scalar,
    budget: Budget,
) -> Run[StateT]:
    """The run from the state `first`, or if that is None from the search, with its derivatives."""
    run = _run if is_concrete((model, data, first)) else _differentiable_run
    return run(budget, model, key, data, first, tol)


def _run(
    budget: Budget,
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    data: DataT,
    first: StateT | None,
    tol: Scalar,
) -> Run[StateT]:
    if first is None:
        return solve(model, key, data, tol, budget)
    return run_from(model, first, data, tol, budget)


_differentiable_run = jax.custom_jvp(_run, nondiff_argnums=(0,))


@_differentiable_run.defjvp
def _run_and_change(
    budget: Budget,
    inputs: tuple[Model[StateT, DataT, StatisticsT, FitT], Key, DataT, StateT | None, Scalar],
    changes: tuple[Model[StateT, DataT, StatisticsT, FitT], Key, DataT, StateT | None, Scalar],
) -> tuple[Run[StateT], Run[StateT]]:
    model, key, data, first, _ = inputs
    model.check_differentiable()
    run = _differentiable_run(budget, *inputs)
    state, objective = _change(run, key, (model, data, first), (changes[0], *changes[2:4]))
    return run, _no_change(run).replace(state=state, objective=objective)


@jax.jit
def _change(
    run: Run[StateT],
    key: Key,
    inputs: tuple[Model[StateT, DataT, StatisticsT, FitT], DataT, StateT | None],
    changes: tuple[Model[StateT, DataT, StatisticsT, FitT], DataT, StateT | None],
) -> tuple[StateT, Array]:
    """The tangents of the state and of the objective."""
    model, data, _ = inputs
    point = ravel_pytree(model.coordinates(run.state))[0]

    def template(
        model: Model[StateT, DataT, StatisticsT, FitT], data: DataT, first: StateT | None
    ) -> StateT:
        """The fitted state, moving as the units and defaults that its start took from the table."""
        if first is None:
            sample = data if data.pilot is None else data.pilot
            first = numbered_start(model, key, sample, np.int32(0))
        return jax.tree.map(_moving_as, run.state, first)

    def at_point(
        model: Model[StateT, DataT, StatisticsT, FitT], data: DataT, first: StateT | None
    ) -> tuple[StateT, tuple[Array, Array]]:
        state = from_point(model, template(model, data, first))(point)
        return state, _plain_pass(model, state, data)

    def next_point(point: Array) -> Array:
        return _plain_pass(model, to_state(point), data)[0]

    to_state = from_point(model, run.state)
    held, (push, objective) = jax.jvp(at_point, inputs, changes)[1]
    echo: Callable[[Array], Array] = jax.linearize(next_point, point)[1]
    moved = lax.custom_linear_solve(lambda shift: shift - echo(shift), push, gmres, gmres)
    state = jax.tree.map(_sum, held, jax.jvp(to_state, (point,), (moved,))[1])
    failed = jnp.where(run.status <= Status.MAX_ITER.value, 1, jnp.nan).astype(point.dtype)
    return jax.tree.map(partial(_scaled, failed), (state, objective))


def _plain_pass(
    model: Model[StateT, DataT, StatisticsT, FitT], state: StateT, data: DataT
) -> tuple[Array, Array]:
    state, info = model.advance(state, data)
    return ravel_pytree(model.coordinates(state))[0], info.objective


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _moving_as(value: Array, other: Array) -> Array:
    return _follow(value, other) if _is_float(value) else value


@jax.custom_jvp
def _follow(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value


_follow.defjvps(None, lambda change, *_: change)


def _sum(first: Array, second: Array) -> Array:
    return first + second if _is_float(first) else first


def _scaled(factor: Array, change: Array) -> Array:
    return factor * change if _is_float(change) else change


def _no_change(run: Run[StateT]) -> Run[StateT]:
    def zero(leaf: Array) -> HostOrDevice:
        return jnp.zeros_like(leaf) if _is_float(leaf) else np.zeros(leaf.shape, jax.dtypes.float0)

    return jax.tree.map(zero, run)
