"""Derivatives of a fit, taken at its fixed point rather than through its search and its loop.

The fitted coordinates θ satisfy θ = T(θ, inputs), where T is the plain pass. So a change of the
inputs moves them by (I - ∂T/∂θ)⁻¹ ∂T/∂inputs, which JAX transposes for reverse mode. The objective
is stationary in θ and needs no solve, unless it is approximate.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from vbmix.core.loop import from_point, has_approximate_objective
from vbmix.core.model import ModelOf, first_start
from vbmix.core.run import Budget, Run, Status
from vbmix.core.runtime.jit import full_precision
from vbmix.core.search import optimise
from vbmix.core.types import HostOrDevice, Key, Prepared, StateT

_Inputs = tuple[ModelOf[StateT], Prepared, StateT | None]

optimise_with_gradient = jax.custom_jvp(optimise, nondiff_argnums=(5,))
_BASIS, _RESTARTS = 100, 10
_LAST_PASSES, _SETTLED = 3, 3e-5  # and the gain over them, per row, under which a fit is at rest


@optimise_with_gradient.defjvp
def _run_and_change(
    budget: Budget, inputs: tuple[Any, ...], changes: tuple[Any, ...]
) -> tuple[Run[StateT], Run[StateT]]:
    model, key, data, first, _ = inputs
    model.check_differentiable()
    run = optimise_with_gradient(*inputs, budget)
    state, objective = _change(run, key, (model, data, first), (changes[0], *changes[2:4]))
    return run, _no_change(run).replace(state=state, objective=objective)


@jax.jit
@full_precision
def _change(
    run: Run[StateT], key: Key, inputs: _Inputs[StateT], changes: _Inputs[StateT]
) -> tuple[StateT, Array]:
    """The tangents of the state and of the objective."""
    model, data, _ = inputs
    point = ravel_pytree(model.coordinates(run.state))[0]

    def template(model: ModelOf[StateT], data: Prepared, first: StateT | None) -> StateT:
        """The fitted state, moving as the units and defaults that its start took from the table."""
        first = first_start(model, key, data) if first is None else first
        return jax.tree.map(_moving_as, run.state, first)

    def at_point(
        model: ModelOf[StateT], data: Prepared, first: StateT | None
    ) -> tuple[StateT, tuple[Array, Array]]:
        state = from_point(model, template(model, data, first))(point)
        return state, _plain_pass(model, state, data)

    def next_point(point: Array) -> Array:
        return _plain_pass(model, to_state(point), data)[0]

    to_state = from_point(model, run.state)
    held, (push, objective) = jax.jvp(at_point, inputs, changes)[1]
    jacobian: Callable[[Array], Array] = jax.linearize(next_point, point)[1]
    moved = lax.custom_linear_solve(lambda shift: shift - jacobian(shift), push, gmres, gmres)
    state = jax.tree.map(_sum, held, jax.jvp(to_state, (point,), (moved,))[1])
    if has_approximate_objective(data):
        objective += jax.jvp(
            lambda at: _plain_pass(model, to_state(at), data)[1], (point,), (moved,)
        )[1]
    factor = jnp.where(_is_at_rest(run, data), 1, jnp.nan).astype(point.dtype)
    return jax.tree.map(partial(_scaled, factor), (state, objective))


def _is_at_rest(run: Run[StateT], data: Prepared) -> Array:
    """Whether it is at a fixed point. One that ran out of passes may be, if `tol` was tiny."""
    gain = run.objective - run.trace[jnp.maximum(run.n_iter - 1 - _LAST_PASSES, 0)]
    noise = 16 * jnp.finfo(gain.dtype).eps * abs(run.objective)
    settled = (run.n_iter > _LAST_PASSES) & (abs(gain) < _SETTLED * data.total_weight + noise)
    return (run.status == Status.CONVERGED.value) | (
        (run.status == Status.MAX_ITER.value) & settled
    )


def _plain_pass(model: ModelOf[StateT], state: StateT, data: Prepared) -> tuple[Array, Array]:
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


def gmres(product: Callable[[Array], Array], target: Array) -> Array:
    """The vector whose `product` is `target`, to half the dtype's digits; NaN if none is found.

    JAX's own GMRES compiles the product three times, and does not say whether it converged.
    """
    goal = float(jnp.finfo(target.dtype).eps) ** 0.5 * jnp.linalg.norm(target)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < _RESTARTS) & (jnp.linalg.norm(carry[2]) > goal)

    def restart(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, solution, residual = carry
        change, residual = _best_in_subspace(product, residual, goal)
        return count + 1, solution + change, residual

    start = jnp.zeros((), jnp.int32), jnp.zeros_like(target), target
    _, solution, residual = lax.while_loop(unfinished, restart, start)
    return jnp.where(jnp.linalg.norm(residual) <= goal, solution, jnp.nan)


def _best_in_subspace(
    product: Callable[[Array], Array], residual: Array, goal: Array
) -> tuple[Array, Array]:
    """The least-squares step among repeated products of `residual`, and the residual it leaves."""
    size, dtype, length = min(_BASIS, len(residual)), residual.dtype, jnp.linalg.norm(residual)
    Carry = tuple[Array, Array, Array, Array]

    # `normal` is orthogonal to the columns of `images`, so what is left unsolved lies along it.
    def unfinished(carry: Carry) -> Array:
        return (carry[0] < size) & (length > goal * jnp.linalg.norm(carry[3]))

    def extend(carry: Carry) -> Carry:
        count, basis, images, normal = carry
        vector, image = product(basis[count]), jnp.zeros(size + 1, dtype)
        for _ in range(2):  # once is not enough to stay orthogonal
            overlap = basis @ vector
            vector, image = vector - overlap @ basis, image + overlap
        novelty = jnp.maximum(jnp.linalg.norm(vector), jnp.finfo(dtype).eps ** 2)
        return (
            count + 1,
            basis.at[count + 1].set(vector / novelty),
            images.at[:, count].set(image.at[count + 1].set(novelty)),
            normal.at[count + 1].set(-(normal @ image) / novelty),
        )

    first = jnp.zeros(size + 1, dtype).at[0].set(1)
    # The columns that are never reached keep the system regular, and get a coefficient of zero.
    basis = jnp.outer(first, residual / length)
    start = jnp.zeros((), jnp.int32), basis, jnp.eye(size + 1, size, -1, dtype), first
    _, basis, images, _ = lax.while_loop(unfinished, extend, start)
    rotation, triangle = jnp.linalg.qr(images)
    coefficients = solve_triangular(triangle, length * rotation[0])
    return coefficients @ basis[:-1], (length * first - images @ coefficients) @ basis
