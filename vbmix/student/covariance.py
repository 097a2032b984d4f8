"""The covariance structures, as one class with three switches.

A matrix is (..., d, d), or (..., d) holding only the diagonal if the structure is diagonal. The
prior on a precision is a Wishart; for "diag" one Wishart of order 1 for each column; and for
"spherical" one gamma worth d of those. A tied matrix is stored once for each component.
Under "factor" this describes the diagonal noise, and factors.py the loadings.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbmix.core.numerics.special import gamma_kl, log_minus_digamma


class Structure(NamedTuple):
    """How the scale matrices of the components are restricted."""

    tied: bool = False
    diagonal: bool = False
    isotropic: bool = False

    def order(self, n_columns: int) -> int:
        """The size of the matrices on which the Wishart prior is placed."""
        return 1 if self.diagonal else n_columns

    def outer(self, left: Array, right: Array) -> Array:
        return left * right if self.diagonal else left[..., :, None] * right[..., None, :]

    def scatter(self, weighted: Array, residual: Array) -> Array:
        """Sum the outer products of two (K, d, rows) arrays over rows."""
        if self.diagonal:
            return jnp.sum(weighted * residual, axis=-1)
        return jnp.einsum("kin,kjn->kij", weighted, residual)

    def times(self, number: Array, matrix: Array) -> Array:
        """Multiply each of K matrices by its own number."""
        return number.reshape((-1, 1) if self.diagonal else (-1, 1, 1)) * matrix

    def from_diagonal(self, diagonal: Array) -> Array:
        if self.diagonal:
            return diagonal
        identity = jnp.eye(diagonal.shape[-1], dtype=diagonal.dtype)
        return diagonal[..., None] * jnp.broadcast_to(identity, diagonal.shape + identity.shape[1:])

    def diagonal_of(self, matrix: Array) -> Array:
        return matrix if self.diagonal else jnp.einsum("...ii->...i", matrix)

    def dense(self, matrix: Array) -> Array:
        return Structure().from_diagonal(matrix) if self.diagonal else matrix

    def from_dense(self, matrix: Array) -> Array:
        return self.restrict(Structure().diagonal_of(matrix) if self.diagonal else matrix)

    def restrict(self, matrix: Array) -> Array:
        """Average the diagonal if the structure is spherical."""
        if not self.isotropic:
            return matrix
        return jnp.broadcast_to(matrix.mean(axis=-1, keepdims=True), matrix.shape)

    def share(self, per_component: Array) -> Array:
        """Give each component the sum over all of them if the structure is tied."""
        if not self.tied:
            return per_component
        return jnp.broadcast_to(per_component.sum(axis=0, keepdims=True), per_component.shape)

    def trace(self, left: Array, right: Array) -> Array:
        """tr(left right) for symmetric matrices."""
        return jnp.sum(left * right, axis=-1 if self.diagonal else (-2, -1))

    def factor(self, matrix: Array) -> Array:
        """The lower Cholesky factor."""
        return jnp.sqrt(matrix) if self.diagonal else _each(jnp.linalg.cholesky, matrix)

    def colour(self, factor: Array, noise: Array) -> Array:
        """Give (..., d, n) independent normals the covariance that has this factor."""
        return factor[..., None] * noise if self.diagonal else factor @ noise

    def square(self, factor: Array) -> Array:
        return factor**2 if self.diagonal else factor @ jnp.swapaxes(factor, -1, -2)

    def invert(self, factor: Array) -> tuple[Array, Array]:
        """The inverse and the log determinant of the matrix that has this factor."""
        log_det = 2 * jnp.sum(jnp.log(jnp.abs(self.diagonal_of(factor))), axis=-1)
        if self.diagonal:
            return factor**-2, log_det
        identity = self.from_diagonal(jnp.ones(factor.shape[:-1], factor.dtype))
        whitener = _each(partial(jax.scipy.linalg.solve_triangular, lower=True), factor, identity)
        return jnp.swapaxes(whitener, -1, -2) @ whitener, log_det

    def gamma_shapes(self, dof: Array, n_columns: int) -> Array:
        """(K, m) shapes of the independent gammas in Bartlett's decomposition of the Wishart."""
        if self.isotropic:
            return dof[:, None] * (n_columns / 2)
        steps = jnp.arange(n_columns, dtype=dof.dtype) * (not self.diagonal)
        return (dof[:, None] - steps[None]) / 2

    def wishart_terms(
        self, dof: Array, prior_dof: Array, log_det_ratio: Array, trace: Array, n_columns: int
    ) -> tuple[Array, Array]:
        """E log|Λ| - log|E Λ| and KL(posterior ‖ prior), each (K,).

        `log_det_ratio` and `trace` are the log determinant and trace of (S0 / γ0) E Λ.
        """
        prior_dof = jnp.broadcast_to(prior_dof, dof.shape)
        shapes, prior_shapes = (self.gamma_shapes(g, n_columns) for g in (dof, prior_dof))
        rates, prior_rates = shapes[:, :1], prior_shapes[:, :1]
        repeats = n_columns if self.isotropic else 1
        shortfall = repeats * jnp.sum(jnp.log(shapes / rates) - log_minus_digamma(shapes), axis=1)
        # The KL at equal mean precisions, from the gammas and the normals below the diagonal.
        n_normals = 0 if self.diagonal else math.comb(n_columns, 2)
        ratio = prior_dof / dof
        spread = gamma_kl(shapes, rates, prior_shapes, prior_rates).sum(axis=1)
        spread += n_normals / 2 * (ratio - 1 - jnp.log(ratio))
        return shortfall, spread + prior_dof / 2 * (trace - n_columns - log_det_ratio)


STRUCTURES = {
    "full": Structure(),
    "tied": Structure(tied=True),
    "diag": Structure(diagonal=True),
    "spherical": Structure(diagonal=True, isotropic=True),
    "factor": Structure(diagonal=True),
}


def _each(routine: Callable[..., Array], *matrices: Array) -> Array:
    """A LAPACK routine on a batch, taken in turn if the processor stands in for several devices.

    jaxlib shares a batch among its threads and waits, for ever if the devices hold them all.
    """
    if matrices[0].ndim > 2 and jax.default_backend() == "cpu" and jax.local_device_count() > 1:
        return jax.lax.map(lambda one: routine(*one), matrices)
    return routine(*matrices)
