"""How the jobs predict: a block at a time, so that tables of any length share a program."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from vbmix.core.columns.codes import split
from vbmix.core.columns.intervals import HostCells, exact
from vbmix.core.data.blocks import block_at
from vbmix.core.data.layout import Block, lay_out
from vbmix.core.data.planning import bucket
from vbmix.core.density import Widths
from vbmix.core.runtime.jit import few_passes, quick_jit
from vbmix.student.predict import imputation
from vbmix.student.predict.imputation import CellMarginals
from vbmix.student.predict.outliers import RowDistances, score_rows
from vbmix.student.predict.predictive import ConditionedRows, Predictive, on_blocks
from vbmix.student.result import StudentFit

_CHUNK_ROWS = 2**15
_LONG = _CHUNK_ROWS // 2  # rows, which repay programs of their own
_BLOCK_ROWS, _LONG_BLOCK_CELLS = 128, 2**17
_SLIGHT_WORK = 2**18  # rows times d K
_HEAVY_ROW = 4000  # d² K, the work for one row, which repays one more program
_OUTLIER_LEVEL = 1e-3

_of_every_cell = on_blocks(imputation.leave_one_out_marginals)
of_missing_cells = on_blocks(imputation.missing_marginals)


@on_blocks
def _of_rows(_: Predictive, rows: ConditionedRows) -> RowDistances:
    return RowDistances.of(rows)


def chunks(n_rows: int) -> list[slice]:
    """Runs of about equally many rows, which bound the memory that a prediction takes."""
    size = -(-n_rows // -(-n_rows // _CHUNK_ROWS))
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def conditionals(
    mixture: Predictive, x: HostCells, rows: np.ndarray | None = None, gaps_only: bool = False
) -> Iterator[tuple[np.ndarray, CellMarginals, RowDistances]]:
    """For each block: the rows' places, each cell given the rest of its row, and where they lie.

    The cells are (rows, K, d), in standard units. With `gaps_only` the others may hold anything.
    """
    method = of_missing_cells if gaps_only and len(x) >= _LONG else _of_every_cell
    uses = np.inf if len(mixture.weights) > 1 else 1  # one component is little work, however often
    blocks = by_blocks(method, mixture, x, rows, uses=uses)
    return ((places, found[0], found[1]) for places, found in blocks)


def distances(
    mixture: Predictive,
    x: HostCells,
    rows: np.ndarray | None = None,
    shared: bool = False,
    uses: float = np.inf,
) -> RowDistances:
    """Only where some `rows` lie. A short table may use the `shared` program of `conditionals`."""
    blocks = by_blocks(_of_rows, mixture, x, rows, uses=uses)
    if shared and len(x) < _LONG:
        blocks = ((places, found) for places, _, found in conditionals(mixture, x, rows))
    places, found = zip(*blocks, strict=True)
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *found)


def review(
    fit: StudentFit, x: np.ndarray, rng: np.random.Generator | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) which rows are outliers, and the (n, d) numbers with means or draws in their gaps."""
    mixture, numbers = in_use(fit.density, len(x)), split(x, fit.levels)[0]
    flags, fills = np.zeros(len(x), bool), np.zeros(numbers.shape)
    for places, cells, rows in conditionals(mixture, x):
        flags[places] = score_rows(mixture.df, rows, _OUTLIER_LEVEL).flag
        fills[places] = np.sum(cells.shares * cells.centres, axis=1)
        if rng is not None:
            scales = np.sum(cells.shares * cells.scales, axis=1)
            fills[places] += scales * rng.normal(size=scales.shape)
    return flags, np.where(np.isnan(numbers), fit.frame.unstandardise(fills), numbers)


def by_blocks(
    method: Callable[..., Any],
    mixture: Predictive,
    x: HostCells,
    rows: np.ndarray | None,
    *arguments: object,
    uses: float = np.inf,
) -> Iterator[tuple[np.ndarray, Any]]:
    """The places of each block of `rows`, and `method(mixture, block, widths, *arguments)`.

    `uses` is about how many times a job asks this of a table, which decides how far to optimise.
    """
    rows = np.arange(len(x)) if rows is None else rows
    if not len(rows):
        return
    gaps = np.isnan(split(exact(x), mixture.levels)[0])
    most, n_numbers = max(int(gaps.sum(axis=1).max()), 4), gaps.shape[1]
    top = min(bucket(most, 1 if most <= 16 else 2), n_numbers)
    size, widths = _BLOCK_ROWS, {top}
    if len(x) >= _LONG:
        size = max(_LONG_BLOCK_CELLS // bucket(max(mixture.mean.size, 64), 1), _BLOCK_ROWS)
        widths |= {top // 4, top // 2}
    elif top > 8 and _is_heavy(mixture):
        widths.add(top // 2)
    data = lay_out(
        x[rows],
        np.ones(len(rows)),
        None,
        np.asarray(mixture.frame.origin),
        levels=mixture.levels,
        shape=(-(-len(rows) // size), size),
        widths=mixture.fixed_widths or tuple(sorted(widths)),
    )
    level = 2 if len(x) >= _LONG else int(uses * len(x) * max(mixture.mean.size, 1) > _SLIGHT_WORK)
    for number, places in enumerate(np.asarray(data.rows)):
        with few_passes(level):
            found = _of_block(method, mixture, block_at(data, number), data.widths, arguments)
        first = np.count_nonzero(places >= len(rows))  # the padding leads
        rows_first = jax.tree.map(lambda a, at=first: np.moveaxis(np.asarray(a), -1, 0)[at:], found)
        yield rows[places[first:]], rows_first


@partial(quick_jit, static_argnums=(0, 3), work="hot")
def _of_block(
    method: Callable[..., Any], mixture: Predictive, block: Block, widths: Widths, arguments: tuple
) -> Any:
    return method(mixture, block, widths, *arguments)


def in_use(mixture: Predictive, n_rows: int) -> Predictive:
    """Where it pays, without most of the components that are only there to share a program."""
    weights = np.asarray(mixture.weights)
    count = int(np.sum(weights > 0))
    if n_rows < _LONG and not (count == 1 and _is_heavy(mixture)):
        return mixture
    return _of_components([mixture], np.argsort(weights == 0, kind="stable")[: bucket(count, 2)])


def _is_heavy(mixture: Predictive) -> bool:
    return mixture.mean.size * mixture.mean.shape[1] > _HEAVY_ROW


def distances_of_each(
    mixtures: Sequence[Predictive], x: HostCells, rows: np.ndarray | None
) -> Iterator[tuple[Predictive, RowDistances]]:
    """Mixtures of one size and frame, each with only the components in use, and its distances.

    All the components are packed into as few calls as hold them, so the rows' shares mean nothing.
    """
    used, size = [np.flatnonzero(own.weights) for own in mixtures], len(mixtures[0].weights)
    places = np.concatenate([own + number * size for number, own in enumerate(used)])
    packs = np.resize(places, (-(-len(places) // size), size))
    found = [distances(_of_components(mixtures, pack), x, rows) for pack in packs]
    distance: Any = np.hstack([own.distance for own in found])
    log_peak: Any = np.hstack([own.log_peak for own in found])
    for mixture, own, end in zip(mixtures, used, np.cumsum(list(map(len, used))), strict=True):
        columns = slice(end - len(own), end)
        yield (
            _of_components([mixture], own),
            found[0]._replace(distance=distance[:, columns], log_peak=log_peak[:, columns]),
        )


def _of_components(mixtures: Sequence[Predictive], places: np.ndarray) -> Predictive:
    """The components at these places among all those of `mixtures`, in the frame of the first."""
    names = "weights", "mean", "factor", "df", "log_levels", "loadings"
    fields = ({name: getattr(own, name) for name in names} for own in mixtures)
    return mixtures[0].replace(**jax.tree.map(lambda *own: np.concatenate(own)[places], *fields))


def in_clusters(mixture: Predictive) -> Predictive:
    """A density without its background, so that a strange row's other cells still count."""
    return mixture.replace(background_weight=np.zeros((), mixture.background_weight.dtype))
