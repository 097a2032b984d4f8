"""Where the cuts go, and which bin a value falls in.

A column's bounds depend only on its few hundred least and greatest distinct values. Those merge
exactly, so neither chunking, nor row order, nor repeating a row can move the grid.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import HostOrDevice, Numbers

_KEPT = 400
_VALUES_PER_SUSPECT = 40  # so that up to ten distinct values at each end can be judged wild
# A column counts as rounded if fewer of its steps than this fit in a bin.
_MOST_STEPS = 32
# Far from any simple fraction, so that rounding does not decide the bin of a common value.
_MARGIN = 0.381966
_BLOCK_CELLS = 2**15  # temporaries of this size stay in cache

Bounds = tuple[Numbers, Numbers]  # the first and last cut, for all columns or for each


class Extremes(NamedTuple):
    """The most extreme distinct values of each column: (d, kept), ascending, padded with inf."""

    least: HostOrDevice
    negated_greatest: HostOrDevice

    @classmethod
    def of_nothing(cls, n_columns: int) -> "Extremes":
        return cls(*np.full((2, n_columns, _KEPT), np.inf))

    @classmethod
    def of_traced(cls, x: Array) -> "Extremes":
        """Those of an (n, d) table, whose cells that are not finite are passed over."""
        ordered = jnp.sort(jnp.where(jnp.isfinite(x), x, jnp.nan).T, axis=1)
        changes = ordered[:, 1:] != ordered[:, :-1]
        rank = jnp.cumsum(jnp.pad(changes, ((0, 0), (1, 0))), axis=1)
        present = ~jnp.isnan(ordered)
        top = jnp.max(rank, axis=1, where=present, initial=0, keepdims=True)

        def first(values: Array, slots: Array) -> Array:
            empty = jnp.full((len(values), _KEPT), jnp.inf, x.dtype)
            where = jnp.arange(len(values))[:, None], jnp.where(present, slots, _KEPT)
            return empty.at[where].min(values, mode="drop")

        return cls(first(ordered, rank), first(-ordered, top - rank))

    def including(self, chunk: np.ndarray) -> "Extremes":
        """These, brought up to date with a (rows, d) chunk."""
        least, negated = np.array(self.least), np.array(self.negated_greatest)
        for column in range(chunk.shape[1]):
            values = np.ascontiguousarray(chunk[:, column], np.float64)
            _keep_least(least[column], values[values < least[column, -1]])
            _keep_least(negated[column], -values[values > -negated[column, -1]])
        return Extremes(least, negated)

    def merged(self, other: "Extremes") -> "Extremes":
        values = np.concatenate([other.least, -other.negated_greatest], axis=1).T
        return self.including(np.where(np.isfinite(values), values, np.nan))


def _keep_least(kept: np.ndarray, candidates: np.ndarray) -> None:
    if candidates.size:
        distinct = np.unique(np.concatenate([kept, candidates]))[:_KEPT]
        kept[: len(distinct)] = distinct


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def choose_bounds(extremes: Extremes, n_bins: int) -> tuple[HostOrDevice, HostOrDevice]:
    """The first and last cut of each column, which enclose all of its values but wild ones."""
    xp = array_module(is_concrete(extremes))
    ends = xp.stack(extremes)  # (2, d, kept)

    # A value is wild if it lies further beyond the rest than the rest is wide.
    n_distinct = xp.isfinite(extremes.least).sum(axis=1)
    n_suspects = xp.where(n_distinct < 4, 0, -(-n_distinct // _VALUES_PER_SUSPECT))
    inner = xp.take_along_axis(ends, n_suspects[None, :, None], axis=2)
    tame = xp.where(ends >= inner + inner.sum(axis=0, keepdims=True), ends, xp.inf)
    first, last = tame[0].min(axis=1), -tame[1].min(axis=1)
    span, n_closed = last - first, n_bins - 2

    # Bins of a rounded column hold a whole number of its steps, or the counts would ripple.
    gaps = xp.diff(ends, axis=2)
    step = xp.where(gaps > 0, gaps, xp.inf).min(axis=(0, 2))
    step = xp.where(span > 0, step, xp.where(first != 0, xp.abs(first), 1))
    steps_per_bin = xp.ceil((xp.round(span / step) + 1) / n_closed - 1e-4 / n_closed)
    rounded = steps_per_bin < _MOST_STEPS
    width = xp.where(rounded, steps_per_bin * step, span / (n_closed - 1))
    spare_bins = xp.floor((n_closed - (xp.round(span / step) + 1) / steps_per_bin) / 2)
    low = first - xp.where(rounded, step / 2 + spare_bins * width, _MARGIN * width)
    return low, low + n_closed * width


@np.errstate(over="ignore")
def count_chunk(
    chunk: np.ndarray, weights: np.ndarray | None, low: np.ndarray, high: np.ndarray, n_bins: int
) -> np.ndarray:
    """(d, n_bins) counts of a chunk: int64, unless there are weights of a float type."""
    n_columns = len(low)
    scale = ((n_bins - 2) / (high - low))[:, None]
    # Each column gets one more slot, for its missing cells.
    offset = 1.0 + (n_bins + 1) * np.arange(n_columns)[:, None]
    whole = weights is None or weights.dtype.kind != "f"
    counts = np.zeros(n_columns * (n_bins + 1), np.int64 if whole else np.float64)
    block_rows = max(256, _BLOCK_CELLS // n_columns)
    for start in range(0, len(chunk), block_rows):
        rows = slice(start, start + block_rows)
        position = np.array(chunk[rows].T, np.float64, order="C")
        position -= low[:, None]
        position *= scale
        np.floor(position, out=position)
        np.clip(position, -1, n_bins - 2, out=position)
        np.fmin(position, n_bins - 1, out=position)
        position += offset
        slots = position.astype(np.intp).ravel()
        if weights is None:
            counts += np.bincount(slots, minlength=len(counts))
        else:
            np.add.at(counts, slots, np.tile(weights[rows].astype(counts.dtype), n_columns))
    return counts.reshape(n_columns, -1)[:, :-1]


def count_traced(x: Array, weights: Array, low: Array, high: Array, n_bins: int) -> Array:
    """`count_chunk` in JAX. The counts have the dtype of `weights`."""
    position = jnp.floor((x - low[None]) * ((n_bins - 2) / (high - low))[None])
    slots = jnp.where(jnp.isnan(position), n_bins, jnp.clip(position, -1, n_bins - 2) + 1)
    where = jnp.arange(len(low))[None], slots.astype(jnp.int32)
    counts = jnp.zeros((len(low), n_bins), weights.dtype)
    return counts.at[where].add(jnp.broadcast_to(weights[:, None], x.shape), mode="drop")
