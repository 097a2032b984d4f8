"""A few passes over the raw rows, which show what no histogram can: how the columns go together."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.binned.density import BinMarginalState
from vbmix.binned.em import Moments, m_step
from vbmix.binned.sources import Reader
from vbmix.core.data.blocks import sum_blocks
from vbmix.core.data.layout import Block, Data, lay_out
from vbmix.core.numerics.special import normalise
from vbmix.core.run import Run, Status
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import StatisticsT

# Columns are matched against this many of the clearest, which keeps the work linear in d.
_N_ANCHORS = 8


def refine(state: BinMarginalState, reader: Reader, max_iter: int, tol: float) -> Run:
    """Pair the columns' peaks in one pass, then take up to `max_iter` passes of plain EM."""
    state = jax.tree.map(np.asarray, state)
    # The rows can place every component in every column, so none need share a Gaussian.
    state = state.replace(group=np.indices(state.group.shape, np.int32)[0])
    candidates = [state, *_paired(state, reader)]
    trace, status = np.full(max_iter, np.nan), Status.MAX_ITER
    for n_iter in range(1, max_iter + 1):
        sums = _one_pass(reader, state, _row_statistics, candidates)
        best = int(np.argmax([objective for objective, _, _ in sums]))
        state, (trace[n_iter - 1], n_rows, moments) = candidates[best], sums[best]
        if not np.isfinite(trace[n_iter - 1]):
            status = Status.NON_FINITE
            break
        if n_iter > 1 and abs(trace[n_iter - 1] - trace[n_iter - 2]) < tol * n_rows:
            status = Status.CONVERGED
            break
        candidates = [_maximise(state, Moments(*np.asarray(moments, state.mean.dtype)))]
    trace = trace.astype(state.mean.dtype)
    return jax.device_put(Run(state, trace[n_iter - 1], trace, *np.int32([n_iter, status])))  # type: ignore


def _paired(state: BinMarginalState, reader: Reader) -> Iterator[BinMarginalState]:
    """The state whose components join the peaks that rows visit together, if that is new."""
    from scipy.optimize import linear_sum_assignment

    weight, mean, sd = np.exp(state.log_weight), np.asarray(state.mean), np.asarray(state.sd)
    separation = weight @ (mean - weight @ mean) ** 2 / (weight @ sd**2)
    columns = np.argsort(-separation, kind="stable")
    anchors = columns[:_N_ANCHORS]
    (together,) = _one_pass(reader, state, _cooccurrence, [(state, anchors)])

    unchanged: Any = np.indices(mean.shape)[0]
    order = unchanged.copy()
    for rank, column in enumerate(columns[1:], start=1):
        agreement: Any = sum(
            together[order[:, anchor], position, :, column]
            for position, anchor in enumerate(anchors[:rank])
        )
        order[:, column] = linear_sum_assignment(agreement, maximize=True)[1]
    if (order != unchanged).any():
        mean, sd = (np.take_along_axis(field, order, axis=0) for field in (mean, sd))
        yield state.replace(mean=mean, sd=sd)


Variant = TypeVar("Variant")


def _one_pass(
    reader: Reader,
    state: BinMarginalState,
    statistics: Callable[[Variant, Data], StatisticsT],
    variants: list[Variant],
) -> list[StatisticsT]:
    """`statistics(variant, chunk)` for each variant, added up over the chunks in float64."""
    origin, totals = np.asarray(state.frame.origin), None
    for chunk, weights in reader:
        weights = np.ones(len(chunk)) if weights is None else weights
        data = lay_out(chunk.astype(np.float64, copy=False), weights, None, origin, widths=())
        sums = [statistics(variant, data) for variant in variants]
        sums = jax.tree.map(lambda a: np.asarray(a, np.float64), sums)
        totals = sums if totals is None else jax.tree.map(np.add, totals, sums)
    assert totals is not None  # a source without rows has raised
    return totals


@partial(quick_jit, work="hot")
def _cooccurrence(variant: tuple[BinMarginalState, np.ndarray], data: Data) -> Array:
    """(K, anchors, K, d) how much more often than by chance a row lies under both of two peaks."""
    state, anchors = variant
    weight = jnp.exp(state.log_weight)[:, None, None]

    def of_block(block: Block) -> Array:
        log_cells = state.cells(*state.frame.standardise(block))[1]
        shares = normalise(state.log_weight[:, None, None] + log_cells)[0]
        deviation = (shares - weight) * jnp.sqrt(block.weights)[None, None]
        return jnp.einsum("jar,kdr->jakd", deviation[:, anchors], deviation)

    return sum_blocks(of_block, data)


@partial(quick_jit, work="hot")
def _row_statistics(state: BinMarginalState, data: Data) -> tuple[Array, Array, Moments]:
    """The log likelihood, the weight of the rows that are not empty, and the moments."""

    def of_block(block: Block) -> tuple[Array, Array, Moments]:
        values, missing = state.frame.standardise(block)
        z = state.cells(values, missing)[0]
        shares, log_density = state.posterior(block)
        weights = block.weights * ~missing.all(axis=0)
        held = (shares * weights[None])[:, None]
        # A missing cell adds its expectations, z = 0 and z² = 1.
        count = jnp.broadcast_to(held.sum(axis=2), state.mean.shape)
        moments = Moments(
            count, (held * z).sum(axis=2), (held * (z**2 + missing[None])).sum(axis=2)
        )
        return weights @ log_density, weights.sum(), moments

    return sum_blocks(of_block, data)


@partial(quick_jit, work="hot")
def _maximise(state: BinMarginalState, moments: Moments) -> BinMarginalState:
    return BinMarginalState(state.frame, *m_step(state.mixture, moments, jnp.inf))
