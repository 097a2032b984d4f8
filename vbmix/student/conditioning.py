"""Condition each component on each row's observed cells, without a d × d factorisation a row.

With precision Λ, residual r, observed cells o and missing cells m, the gaps are filled by
r_m = -Λ_mm⁻¹ Λ_mo r_o, and r' Λ r is then the observed cells' Mahalanobis distance. Only the
small block Λ_mm is inverted, by a sweep that runs across all rows and components at once.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbmix.core.blocks import batch_max
from vbmix.core.data import Block
from vbmix.core.special import log

T = TypeVar("T")


class Conditional(NamedTuple):
    """K components given a block of rows. What not every caller needs is computed on request."""

    distance: Array  # (K, rows) squared Mahalanobis distance δ
    log_det: Array  # (K, rows) or (K, 1): log|Λ_mm|
    residual: Array  # (K, d, rows) with the gaps filled
    variance: Callable[[], Array]  # (K, d, rows or 1) diagonal of Λ_mm⁻¹, zero where observed
    covariance_sum: Callable[[Array], Array]  # Σ_rows weight Λ_mm⁻¹, from (K, rows) weights


Conditioner = Callable[[Array, Array, Array], Conditional]


def dispatch(
    use: Callable[[Conditioner], T],
    block: Block,
    widths: tuple[int, ...],
    *,
    diagonal: bool,
    share_patterns: bool = False,
    shortcut: tuple[Array, Callable[[], T]] | None = None,
) -> T:
    """Call `use` with the cheapest conditioner that can handle `block`.

    A conditioner takes (K, d, rows) residuals that are zero in the gaps, the (d, rows) mask of
    the gaps and the K precisions. `shortcut` is an (allowed, function) pair for complete blocks.
    """
    if diagonal:
        return use(_independent_columns)
    most_missing = batch_max(block.most_missing)
    conditioners = [_own_patterns(width) if width else _complete for width in widths]
    choice = jnp.sum(most_missing > np.array(widths[:-1], np.int32))
    if share_patterns and widths[-1] > 0:
        mixed = batch_max(~block.one_pattern)
        choice = jnp.where(mixed | ((most_missing == 0) & (0 in widths)), choice, len(widths))
        conditioners.append(_one_pattern)
    branches = [lambda conditioner=conditioner: use(conditioner) for conditioner in conditioners]
    if shortcut is not None:
        choice = jnp.where(shortcut[0] & (most_missing == 0), len(branches), choice)
        branches.append(shortcut[1])  # type: ignore[arg-type]
    return lax.switch(choice, branches)


def _complete(residual: Array, missing: Array, precision: Array) -> Conditional:
    return Conditional(
        distance=jnp.sum(residual * (precision @ residual), axis=1),
        log_det=jnp.zeros((len(precision), 1), precision.dtype),
        residual=residual,
        variance=lambda: jnp.zeros_like(residual[:, :, :1]),
        covariance_sum=lambda weights: jnp.zeros_like(precision),
    )


def _independent_columns(residual: Array, missing: Array, precision: Array) -> Conditional:
    gaps = missing.astype(precision.dtype)
    return Conditional(
        distance=jnp.sum(residual**2 * precision[:, :, None], axis=1),
        log_det=jnp.log(precision) @ gaps,
        residual=residual,
        variance=lambda: gaps[None] / precision[:, :, None],
        covariance_sum=lambda weights: weights @ gaps.T / precision,
    )


def _one_pattern(residual: Array, missing: Array, precision: Array) -> Conditional:
    """All rows lack the same cells: sweep once, and one product gives both distances and fills."""
    gaps = missing[:, 0].astype(precision.dtype)
    unit, root = _unit_diagonal(precision)
    swept, _, log_det = _sweep(jnp.moveaxis(unit, 0, -1), jnp.zeros_like(root.T), gaps)
    swept = jnp.moveaxis(swept, -1, 0)
    unscale = jnp.where(missing[None, :, 0], 1 / root, root)
    swept = swept * unscale[:, :, None] * unscale[:, None, :]
    covariance = -swept * jnp.outer(gaps, gaps)[None]
    pull = swept @ residual
    return Conditional(
        distance=jnp.sum(residual * pull, axis=1),
        log_det=(log_det + 2 * jnp.log(root) @ gaps)[:, None],
        residual=residual - gaps[None, :, None] * pull,
        variance=lambda: jnp.diagonal(covariance, axis1=1, axis2=2)[:, :, None],
        covariance_sum=lambda weights: weights.sum(axis=1)[:, None, None] * covariance,
    )


def _own_patterns(width: int) -> Conditioner:
    """Each row lacks at most `width` cells. Unused slots point at an identity block."""

    def condition(residual: Array, missing: Array, precision: Array) -> Conditional:
        (n_components, n_columns, n_rows), dtype = residual.shape, residual.dtype
        size, gaps = n_columns + width, missing.astype(dtype)
        rank = np.tri(n_columns, dtype=dtype) @ gaps  # a running count, as a product for speed
        slots = np.arange(width, dtype=np.int32)
        in_slot = (missing[None] & (rank[None] == slots[:, None, None].astype(dtype) + 1)).astype(
            dtype
        )
        column = jnp.einsum("d,sdn->sn", np.arange(1, n_columns + 1, dtype=dtype), in_slot)
        column = column.astype(jnp.int32) - 1
        used = column >= 0
        index = jnp.where(used, column, n_columns + slots[:, None])
        pairs = index[:, None] * size + index[None]

        unit, root = _unit_diagonal(precision)
        table = jnp.broadcast_to(jnp.eye(size, dtype=dtype)[:, :, None], (size, size, n_components))
        table = table.at[:n_columns, :n_columns].set(jnp.moveaxis(unit, 0, -1))
        matrices = table.reshape(size * size, -1).at[pairs].get(mode="promise_in_bounds")
        pull = (precision / root[:, :, None]) @ residual
        targets = used[None] * _take_rows(pull, jnp.maximum(column, 0))
        # Rows and components share one long last axis, which is what XLA vectorises.
        swept, solved, log_det = _sweep(
            matrices.reshape(width, width, -1), jnp.moveaxis(targets, 0, -1).reshape(width, -1)
        )
        swept = swept.reshape(width, width, n_rows, n_components)
        solved = jnp.moveaxis(solved.reshape(width, n_rows, n_components), -1, 0)

        def to_columns(per_slot: Array) -> Array:
            return gaps[None] * _take_rows(per_slot, jnp.maximum(rank.astype(jnp.int32) - 1, 0))

        def covariance_sum(weights: Array) -> Array:
            terms = (swept * weights.T[None, None]).reshape(-1, n_components)
            sums = jnp.zeros((size * size, n_components), dtype)
            sums = sums.at[pairs.reshape(-1)].add(terms, mode="promise_in_bounds")
            sums = jnp.moveaxis(sums.reshape(size, size, -1)[:n_columns, :n_columns], -1, 0)
            return -sums / (root[:, :, None] * root[:, None, :])

        def variance() -> Array:
            return -to_columns(jnp.einsum("ssnk->ksn", swept)) / root[:, :, None] ** 2

        distance = jnp.sum(residual * root[:, :, None] * pull, axis=1)
        return Conditional(
            distance=distance - jnp.sum(solved * targets, axis=1),
            log_det=log_det.reshape(n_rows, n_components).T + 2 * jnp.log(root) @ gaps,
            residual=residual - to_columns(solved) * (1 / root)[:, :, None],
            variance=variance,
            covariance_sum=covariance_sum,
        )

    return condition


def _take_rows(values: Array, index: Array) -> Array:
    """values[k, index[i, n], n]."""
    return jnp.take_along_axis(values, index[None], axis=1, mode="promise_in_bounds")


def _unit_diagonal(precision: Array) -> tuple[Array, Array]:
    root = jnp.sqrt(jnp.diagonal(precision, axis1=1, axis2=2))
    return precision / (root[:, :, None] * root[:, None, :]), root


def _sweep(matrices: Array, targets: Array, chosen: Array | None = None) -> tuple[Array, ...]:
    """The sweep operator on (m, m, lanes) matrices of unit diagonal, on all or `chosen` pivots.

    Sweeping all of A gives -A⁻¹, A⁻¹ targets and log|A|. Each pivot is one rank-one update, at
    the price of an extra 2 on the diagonal. Its row travels in the loop's carry, which makes XLA
    store it rather than recompute it for every element.
    """
    size = len(matrices)
    identity = jnp.eye(size, dtype=matrices.dtype)
    chosen = jnp.ones(size, matrices.dtype) if chosen is None else chosen

    def pivot(matrices: Array, targets: Array, position: Array | int) -> tuple[Array, ...]:
        row = matrices[position] - identity[position][:, None]
        value = jnp.where(chosen[position] > 0, matrices[position, position], 1)
        return value, row, row * (chosen[position] / value)[None], targets[position]

    def eliminate(position: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        matrices, targets, log_det, value, row, ratio, target = carry
        matrices = matrices - row[:, None] * ratio[None]
        targets = targets - ratio * target[None]
        following = pivot(matrices, targets, jnp.minimum(position + 1, size - 1))
        return matrices, targets, log_det + log(value), *following

    start = (matrices, targets, jnp.zeros_like(targets[0]), *pivot(matrices, targets, 0))
    matrices, targets, log_det, *_ = lax.fori_loop(0, size, eliminate, start)
    return matrices - 2 * (identity * chosen[None])[:, :, None], targets, log_det
