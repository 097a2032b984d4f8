"""A linear solver that needs only products with the matrix.

This is GMRES, restarted. JAX's own compiles the product three times, which for a pass over a table
triples the wait, and does not say whether it converged.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

_BASIS, _RESTARTS = 100, 10


def gmres(product: Callable[[Array], Array], target: Array) -> Array:
    """The vector whose `product` is `target`, to half the dtype's digits; NaN if none is found."""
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
