"""Standard errors by the infinitesimal jackknife.

A fit is a fixed point θ = T(θ, w) of the plain pass, so a row's weight moves it by
(I - ∂T/∂θ)⁻¹ ∂T/∂w_i. The variance of an estimate is the sum over rows of the squares of those
moves, centred. After Giordano, Broderick and Jordan, "Covariances, robustness, and variational
Bayes". Neither the search nor the loop is compiled again.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from vbmix.core import checks
from vbmix.core.columns.codes import Levels
from vbmix.core.columns.intervals import CellTable
from vbmix.core.data.batches import (
    fitted_closely,
    of_member,
    split_arguments,
    vmap_over,
    warn_of_members,
)
from vbmix.core.data.layout import Data, lay_out_for_fitting
from vbmix.core.pytree import stack, without_gradient
from vbmix.core.run import Status
from vbmix.core.runtime.compile_cache import keep_programs
from vbmix.core.runtime.jit import is_eager, quick_jit
from vbmix.core.types import RowValues, TableLike

_MOST_ENTRIES = 2**28  # of ∂T/∂θ and ∂T/∂w together: 2 GB


class Parameters(NamedTuple):
    """A number for each parameter, shaped like the fit's own. What a family lacks is None.

    Attributes:
        weights: (K,) for the shares of the clusters.
        means: (K, d) for their centres.
        scales: (K, d, d) for their scale matrices.
        df: (K,) for their degrees of freedom.
        background_weight: for the share of the background.
        level_probabilities: for each category, (K, levels).
    """

    weights: Array
    means: Array
    scales: Array | None = None
    df: Array | None = None
    background_weight: Array | None = None
    level_probabilities: tuple[Array, ...] = ()


class Uncertainty(NamedTuple):
    """Where the prior pulls an estimate, it varies little between samples but is not sure."""

    estimates: Parameters
    errors: Parameters  # between samples
    with_prior: Parameters  # and between draws of the prior's centre
    rows: Array  # (K,) that each component holds


class Fitted(Protocol):
    """What the jackknife needs of a `Fit`."""

    @property
    def model(self) -> Any: ...
    @property
    def state(self) -> Any: ...
    @property
    def objective(self) -> Array: ...
    @property
    def status(self) -> Array: ...
    @property
    def levels(self) -> Levels: ...
    def replace(self, **changes: object) -> Self: ...
    def _estimates(self) -> Parameters: ...
    def _prior_shifts(self) -> object: ...
    def _cells(self, x: TableLike) -> CellTable: ...
    def _origin_for(self, x: CellTable) -> np.ndarray: ...
    def __getitem__(self, index: int) -> Self: ...


def jackknife(
    fit: Fitted, x: TableLike, weights: RowValues | None, labels: RowValues | None
) -> Uncertainty:
    """Of one fit or of a batch. One fit on the host raises where any other gets errors of NaN."""
    try:
        fit.model.check_differentiable()
    except TypeError as error:
        raise TypeError(
            f"Standard errors are derivatives of the fit. {error} Or bootstrap it, with "
            "vbmix.fit_many and vbmix.align."
        ) from None
    if not np.ndim(fit.status):
        return _of_one(fit, x, weights, labels)
    own, shared = split_arguments(len(fit.status), x=x, weights=weights, labels=labels)
    if np.ndim(fit.status) > 1 or not is_eager((fit, own, shared)):
        return vmap_over(partial(jackknife, **shared), fit, own)
    causes = {i: Status(s).message for i, s in enumerate(np.asarray(fit.status).tolist()) if s}
    if len(causes) == len(fit.status):
        raise ValueError(f"No fit of the batch has converged. {causes[0]}")
    found = {
        i: _of_one(fit[i], **shared, **of_member(own, i))
        for i in range(len(fit.status))
        if i not in causes
    }
    warn_of_members(causes, len(fit.status), "did not converge, so their standard errors are NaN")
    blank = jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), next(iter(found.values())))
    return jax.device_put(stack([found.get(i, blank) for i in range(len(fit.status))]))


def _of_one(
    fit: Fitted, x: TableLike, weights: RowValues | None, labels: RowValues | None
) -> Uncertainty:
    if isinstance(x, Data):
        data = fit.model.prepare(x, weights, labels).unnamed().replace(pilot=None)
    else:
        table = fit._cells(x)
        weights, labels = checks.as_weights_and_labels(weights, labels, len(table))
        data = lay_out_for_fitting(
            table, weights, labels, fit._origin_for(table), levels=fit.levels
        )
        data = fitted_closely(data, len(table))
    size = sum(map(np.size, jax.tree.leaves(fit.model.coordinates(fit.state))))
    if size * (size + data.weights.size) > _MOST_ENTRIES:
        raise ValueError(
            f"The jackknife of {size:,} parameters on {data.weights.size:,} rows would take over "
            "2 GB. Bootstrap the fit instead, with vbmix.fit_many and vbmix.align."
        )
    bare = fit.replace(columns=None, classes=None, schema=None)  # names would compile anew
    if not is_eager((fit, data)):
        return _linearised(*without_gradient((bare, data), "Standard errors have no gradient."))[0]
    if (status := Status(int(fit.status))) != Status.CONVERGED:
        raise ValueError(f"Only a fit that has converged has standard errors. {status.message}")
    with keep_programs():
        found, is_own_table = _linearised(bare, data)
    if not is_own_table:
        raise ValueError(
            "Standard errors need the x, weights and labels that vbmix.fit was given, but these "
            "do not give the fit's objective."
        )
    return found


@partial(quick_jit, work="short")
def _linearised(fit: Fitted, data: Data) -> tuple[Uncertainty, Array]:
    """The answer, and whether `data` is what was fitted."""
    model = fit.model
    point, unflatten = ravel_pytree(model.coordinates(fit.state))

    def state_at(point: Array) -> object:
        return model.at_coordinates(fit.state, unflatten(point))

    def plain_pass(point: Array, weights: Array) -> tuple[Array, Array]:
        state, info = model.advance(state_at(point), data.replace(weights=weights))
        return ravel_pytree(model.coordinates(state))[0], info.objective

    _, pull_back, objective = jax.vjp(plain_pass, point, data.weights, has_aux=True)
    identity, weights = jnp.eye(len(point), dtype=point.dtype), data.weights.reshape(-1, 1)
    jacobian, by_row = lax.map(pull_back, identity)
    by_row = jnp.where(weights > 0, by_row.reshape(len(point), -1).T, 0)
    by_row = jnp.sqrt(weights) * (by_row - weights.T @ by_row / data.total_weight)
    # The triangle has the same sums of squares as all the rows, and is often far shorter.
    pushes = jnp.linalg.qr(by_row, mode="r")
    n_of_rows = len(pushes)
    if (shifts := fit._prior_shifts()) is not None:
        pushes = jnp.vstack([pushes, jax.vmap(lambda own: ravel_pytree(own)[0])(shifts)])
    moves = jnp.linalg.solve(identity - jacobian, pushes.T).T
    estimates, change = jax.linearize(lambda p: fit.replace(state=state_at(p))._estimates(), point)

    def add_in_quadrature(number: Array, roots: Parameters) -> Parameters:
        """The square of a scale's error, in the units of x, could overflow."""
        counts = jnp.stack([number < n_of_rows, True])  # without the prior's moves, and with them
        terms = jax.tree.map(lambda own: jnp.tensordot(counts, own, 0), change(moves[number]))
        return jax.tree.map(jnp.hypot, roots, terms)

    zeros = jax.tree.map(lambda own: jnp.zeros((2, *own.shape), own.dtype), estimates)
    roots = lax.fori_loop(0, len(moves), add_in_quadrature, zeros)
    # A lone cluster's weight is 1 by definition, though rounding gives it a slope.
    roots = roots._replace(weights=roots.weights * (jnp.sum(estimates.weights > 0) > 1))
    slack = max(float(jnp.finfo(point.dtype).eps) ** 0.6, 1e-8)
    is_own_table = abs(objective - fit.objective) < slack * (abs(objective) + data.total_weight)
    usable = is_own_table & (fit.status == Status.CONVERGED.value)

    def error(place: int, both: Array) -> Array:
        """An emptied component has no estimates to speak of."""
        root = both[place]
        present = estimates.weights > 0 if root.ndim else jnp.asarray(True)
        present = present.reshape(present.shape + (1,) * (root.ndim - present.ndim))
        return jnp.where(usable & present, root, jnp.nan)

    errors, with_prior = (jax.tree.map(partial(error, place), roots) for place in (0, 1))
    return Uncertainty(
        estimates, errors, with_prior, estimates.weights * data.total_weight
    ), is_own_table
