"""Condition each component on each row's observed cells, without a d × d factorisation a row.

With precision Λ, residual r, observed cells o and missing cells m, the gaps are filled by
r_m = -Λ_mm⁻¹ Λ_mo r_o, and r' Λ r is then the observed cells' Mahalanobis distance. Only the
small block Λ_mm is inverted, by a sweep that runs across all rows and components at once.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from vbmix.core.data.blocks import batch_max
from vbmix.core.data.layout import Block
from vbmix.core.numerics.special import log
from vbmix.student.intervals.updates import Censoring, Truncation
from vbmix.student.kernels.filtering import filter_factors, filter_slots, take_rows

T = TypeVar("T")
_Residuals: TypeAlias = Float[Array, "K d rows"]
_Gaps: TypeAlias = Bool[Array, "d _"]

_WORTH_SKIPPING = 6  # unused slots, for which a test at each turn of the sweep pays


class Conditional(NamedTuple):
    """K components given a block of rows. What not every caller needs is computed on request."""

    distance: Array  # (K, rows) squared Mahalanobis distance δ
    log_det: Array  # (K, rows) or (K, 1): log|Λ_mm|
    residual: Array  # (K, d, rows) with the gaps filled
    variance: Callable[[], Array]  # (K, d, rows or 1) diagonal of Λ_mm⁻¹, zero where observed
    covariance_sum: Callable[[Array], Array]  # Σ_rows weight Λ_mm⁻¹, from (K, rows) weights
    absorbed: Callable[[], Array]  # (K, d, rows or 1) Λ_jm Λ_mm⁻¹ Λ_mj: what gaps take from Λ_jj
    scores: Array | None = None  # (K, q, rows) under factor covariances
    truncation: Truncation | None = None  # `distance` and `log_det` are of the exact cells alone


@runtime_checkable
class Conditioner(Protocol):
    """From residuals that are zero where a cell is not exact, that mask, and the K precisions."""

    def __call__(
        self, residual: Array, missing: Array, precision: Array, censoring: Censoring | None = None
    ) -> Conditional: ...


def dispatch(
    use: Callable[[Conditioner], T],
    block: Block,
    widths: tuple[int, ...],
    *,
    diagonal: bool,
    shortcut: tuple[Array, Callable[[Conditioner], T]] | None = None,
) -> T:
    """Call `use` with the cheapest conditioner that can handle `block`.

    `shortcut` is (whether it is allowed, a function to call in place of `use` when all rows lack
    the same cells).
    """
    if diagonal:
        return use(_independent_columns)
    most_missing = batch_max(block.most_missing)
    branches = []
    for below, width in pairwise((0, *widths)):
        turns = most_missing if width - below > _WORTH_SKIPPING else None
        branches.append(partial(use, _own_patterns(width, turns) if width else complete_rows))
    choice = jnp.sum(most_missing > np.array(widths[:-1], np.int32))
    if shortcut is not None:
        allowed, function = shortcut
        allowed &= ~batch_max(~block.one_pattern)
        shared = [complete_rows, _one_pattern] if widths[-1] else [complete_rows]
        choice = jnp.where(allowed, len(widths) + (most_missing > 0), choice)
        branches += [partial(function, conditioner) for conditioner in shared]
    return lax.switch(choice, branches)


def complete_rows(
    residual: _Residuals,
    missing: _Gaps,
    precision: Float[Array, "K d d"],
    censoring: Censoring | None = None,
) -> Conditional:
    return Conditional(
        distance=jnp.sum(residual * (precision @ residual), axis=1),
        log_det=jnp.zeros((len(precision), 1), precision.dtype),
        residual=residual,
        variance=lambda: jnp.zeros_like(residual[:, :, :1]),
        covariance_sum=lambda weights: jnp.zeros_like(precision),
        absorbed=lambda: jnp.zeros_like(residual[:, :, :1]),
    )


def _independent_columns(
    residual: _Residuals,
    missing: _Gaps,
    precision: Float[Array, "K d"],
    censoring: Censoring | None = None,
) -> Conditional:
    gaps = missing.astype(precision.dtype)
    given = Conditional(
        distance=jnp.sum(residual**2 * precision[:, :, None], axis=1),
        log_det=jnp.log(precision) @ gaps,
        residual=residual,
        variance=lambda: gaps[None] / precision[:, :, None],
        covariance_sum=lambda weights: weights @ gaps.T / precision,
        absorbed=lambda: jnp.zeros_like(residual[:, :, :1]),
    )
    if censoring is None:
        return given
    none = jnp.zeros((0, *given.distance.shape), precision.dtype)  # factors
    loadings = jnp.zeros((*precision.shape, 0), precision.dtype)
    found = filter_factors(loadings, precision, none, none[None][:0], given.distance, censoring)[2]
    noise = 1 / precision[:, :, None]
    variance = gaps[None] * noise * (1 - noise * found.sites.precision)
    return given._replace(
        residual=residual + noise * found.sites.pull,
        variance=lambda: variance,
        covariance_sum=lambda weights: jnp.sum(weights[:, None] * variance, axis=2),
        truncation=found,
    )


def _one_pattern(
    residual: _Residuals,
    missing: _Gaps,
    precision: Float[Array, "K d d"],
    censoring: Censoring | None = None,
) -> Conditional:
    """All rows lack the same cells: sweep once, and one product gives both distances and fills."""
    gaps = missing[:, 0].astype(precision.dtype)
    unit, root = _unit_diagonal(precision)
    swept, _, log_det = _sweep(
        jnp.moveaxis(unit, 0, -1), jnp.zeros_like(root.T), missing[:, 0].sum(), missing[:, 0]
    )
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
        absorbed=lambda: jnp.einsum("kii->ki", precision - swept)[:, :, None],
    )


def _own_patterns(width: int, turns: Array | None) -> Conditioner:
    """Each row lacks at most `width` cells. Unused slots point at an identity block.

    Those after the first `turns` are unused in every row, and are not swept.
    """

    def condition(
        residual: _Residuals,
        missing: _Gaps,
        precision: Float[Array, "K d d"],
        censoring: Censoring | None = None,
    ) -> Conditional:
        (n_components, n_columns, n_rows), dtype = residual.shape, residual.dtype
        size, gaps = n_columns + width, missing.astype(dtype)
        rank = np.tri(n_columns, dtype=dtype) @ gaps  # a running count, as a product for speed
        if censoring is not None:  # interval cells come first
            censored = censoring.bounds.censored
            among = np.tri(n_columns, dtype=dtype) @ censored.astype(dtype)
            rank = jnp.where(censored, among, rank - among + among[-1:])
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
        targets = used[None] * take_rows(pull, jnp.maximum(column, 0))
        # Rows and components share one long last axis, which is what XLA vectorises.
        swept, solved, log_det = _sweep(
            matrices.reshape(width, width, -1),
            jnp.moveaxis(targets, 0, -1).reshape(width, -1),
            turns,
        )

        def from_lanes(per_slot: Array) -> Array:
            return jnp.moveaxis(per_slot.reshape(width, n_rows, n_components), -1, 0)

        def to_columns(per_slot: Array) -> Array:
            return gaps[None] * take_rows(per_slot, jnp.maximum(rank.astype(jnp.int32) - 1, 0))

        distance = jnp.sum(residual * root[:, :, None] * pull, axis=1)
        distance, found = distance - jnp.sum(from_lanes(solved) * targets, axis=1), None
        if censoring is not None:
            swept, solved, found = filter_slots(swept, solved, column, root, distance, censoring)
            sites, units = jax.tree.map(to_columns, found.sites), 1 / root[:, :, None]
            sites = sites._replace(centre=sites.centre * units, scale=sites.scale * units)
            found = found._replace(sites=sites)
        swept = swept.reshape(width, width, n_rows, n_components)

        def covariance_sum(weights: Array) -> Array:
            terms = (swept * weights.T[None, None]).reshape(-1, n_components)
            sums = jnp.zeros((size * size, n_components), dtype)
            sums = sums.at[pairs.reshape(-1)].add(terms, mode="promise_in_bounds")
            sums = jnp.moveaxis(sums.reshape(size, size, -1)[:n_columns, :n_columns], -1, 0)
            return -sums / (root[:, :, None] * root[:, None, :])

        def variance() -> Array:
            return -to_columns(jnp.einsum("ssnk->ksn", swept)) / root[:, :, None] ** 2

        def absorbed() -> Array:
            # With rows and components in front, this is a batch of matrix products.
            links = jnp.moveaxis(table[:, :n_columns], -1, 0)[:, index.T]
            taken = jnp.sum(jnp.transpose(swept, (3, 2, 0, 1)) @ links * links, axis=2)
            taken = jnp.swapaxes(taken, 1, 2)
            return -taken * root[:, :, None] ** 2

        return Conditional(
            distance=distance,
            log_det=log_det.reshape(n_rows, n_components).T + 2 * jnp.log(root) @ gaps,
            residual=residual - to_columns(from_lanes(solved)) * (1 / root)[:, :, None],
            variance=variance,
            covariance_sum=covariance_sum,
            absorbed=absorbed,
            truncation=found,
        )

    return condition


def solve_lanes(
    matrices: Float[Array, "m m *lanes"], targets: Float[Array, " m *lanes"]
) -> tuple[Float[Array, "m m *lanes"], Float[Array, " m *lanes"], Float[Array, " *lanes"]]:
    """A⁻¹, A⁻¹ t and log|A| for many small positive definite matrices."""
    size, flat = len(targets), targets.reshape(len(targets), -1)
    root = lax.rsqrt(jnp.einsum("ii...->i...", matrices)).reshape(flat.shape)
    outer = root[:, None] * root[None]
    swept, solved, log_det = _sweep(matrices.reshape(size, size, -1) * outer, flat * root, None)
    return (
        (-swept * outer).reshape(matrices.shape),
        (solved * root).reshape(targets.shape),
        (log_det - 2 * log(root).sum(axis=0)).reshape(targets.shape[1:]),
    )


def _unit_diagonal(precision: Array) -> tuple[Array, Array]:
    root = jnp.sqrt(jnp.einsum("kii->ki", precision))
    return precision / (root[:, :, None] * root[:, None, :]), root


def _sweep(
    matrices: Array, targets: Array, turns: Array | None, chosen: Array | None = None
) -> tuple[Array, ...]:
    """The sweep operator on (m, m, lanes) matrices of unit diagonal, on all or `chosen` pivots.

    Sweeping all of A gives -A⁻¹, A⁻¹ targets and log|A|. Each pivot is one rank-one update, at
    the price of an extra 2 on the diagonal. Its row travels in the loop's carry, which makes XLA
    store it rather than recompute it for every element. It stops after `turns`, if that is given.
    """
    size = len(matrices)
    identity = jnp.eye(size, dtype=matrices.dtype)
    # Pivots lie in (0, 1], and the product of this many cannot underflow.
    by_product = size <= 2 * matrices.dtype.itemsize - 5

    def pivot(matrices: Array, targets: Array, turn: Array | int) -> tuple[Array, ...]:
        position = turn if chosen is None else jnp.argmax(jnp.cumsum(chosen) > turn)
        row = lax.dynamic_index_in_dim(matrices, position, keepdims=False)
        value, target, unit = (
            lax.dynamic_index_in_dim(array, position, keepdims=False)
            for array in (row, targets, identity)
        )
        row -= unit[:, None]
        return value, row, row / value[None], target

    def eliminate(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        matrices, targets, volume, value, row, ratio, target = carry
        matrices = matrices - row[:, None] * ratio[None]
        targets = targets - ratio * target[None]
        volume = volume * value if by_product else volume + log(value)
        return matrices, targets, volume, *pivot(matrices, targets, turn + 1)

    def if_needed(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        assert turns is not None
        # A loop of a traced length would have no reverse-mode gradient.
        return lax.cond(turn < turns, eliminate, lambda _, same: same, turn, carry)

    start = (matrices, targets, jnp.full_like(targets[0], by_product), *pivot(matrices, targets, 0))
    turn = eliminate if turns is None else if_needed
    matrices, targets, volume, *_ = lax.fori_loop(0, size, turn, start)
    swept = identity if chosen is None else jnp.where(chosen[None], identity, 0)
    return matrices - 2 * swept[:, :, None], targets, log(volume) if by_product else volume
