"""The one program with which the jobs predict: each cell given the rest of its row."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from vbmix.core.columns.codes import split
from vbmix.core.data.layout import Block, lay_out
from vbmix.core.data.planning import bucket
from vbmix.core.density import Widths
from vbmix.core.runtime.jit import few_passes, quick_jit
from vbmix.student.predict.imputation import CellMarginals, leave_one_out_marginals
from vbmix.student.predict.outliers import RowDistances
from vbmix.student.predict.predictive import ConditionedRows, Predictive

T = TypeVar("T")

CHUNK_ROWS = 2**14
_BLOCK_ROWS, _LONG_BLOCK_CELLS = 128, 2**13


def conditionals(
    mixture: Predictive, x: np.ndarray, rows: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, CellMarginals, RowDistances]]:
    """For a block at a time: the rows' places, their (rows, K, d) cells, and where they lie.

    The cells are in standard units.
    """
    for places, found in _by_blocks(leave_one_out_marginals, mixture, x, rows):
        yield places, *found


def distances(mixture: Predictive, x: np.ndarray, rows: np.ndarray | None = None) -> RowDistances:
    """Only where the `rows` lie, which takes a third of the time. There must be some."""
    places, found = zip(*_by_blocks(_where, mixture, x, rows), strict=True)
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[order], *found)


def _where(_: Predictive, rows: ConditionedRows) -> RowDistances:
    return RowDistances.of(rows)


def _by_blocks(
    use: Callable[[Predictive, ConditionedRows], T],
    mixture: Predictive,
    x: np.ndarray,
    rows: np.ndarray | None,
) -> Iterator[tuple[np.ndarray, T]]:
    """Blocks have one shape however many `rows` are asked about, and so share a program."""
    rows = np.arange(len(x)) if rows is None else rows
    if not len(rows):
        return
    gaps = np.isnan(split(x, mixture.levels)[0])
    most, n_numbers = max(int(gaps.sum(axis=1).max()), 4), gaps.shape[1]
    top = min(bucket(most, 1 if most <= 16 else 2), n_numbers)
    size, widths = _BLOCK_ROWS, {top}
    if len(x) >= CHUNK_ROWS:  # which repays more kernels
        size = max(_LONG_BLOCK_CELLS // bucket(max(n_numbers, 8), 1), _BLOCK_ROWS)
        widths |= {top // 4, top // 2}
    data = lay_out(
        x[rows],
        np.ones(len(rows)),
        None,
        np.zeros(n_numbers),
        levels=mixture.levels,
        shape=(-(-len(rows) // size), size),
        widths=mixture.fixed_widths or tuple(sorted(widths)),
    )
    for number, places in enumerate(np.asarray(data.rows)):
        fields = data.values, data.weights, None, data.most_missing, data.one_pattern, data.codes
        own = [None if field is None else field[number] for field in fields]
        with few_passes(1):
            found = _of_block(
                use, mixture, Block._make((*own[:-1], data.origin, own[-1])), data.widths
            )
        first = np.count_nonzero(places >= len(rows))  # the padding leads
        rows_first = jax.tree.map(lambda a, at=first: np.moveaxis(np.asarray(a), -1, 0)[at:], found)
        yield rows[places[first:]], rows_first


@partial(quick_jit, static_argnums=(0, 3), work="short")
def _of_block(
    use: Callable[[Predictive, ConditionedRows], T],
    mixture: Predictive,
    block: Block,
    widths: Widths,
) -> T:
    return mixture.evaluate(partial(use, mixture), block, widths)


def in_clusters(mixture: Predictive) -> Predictive:
    """A density without its background, so that a strange row's other cells still count."""
    return mixture.replace(background_weight=np.zeros((), mixture.background_weight.dtype))
