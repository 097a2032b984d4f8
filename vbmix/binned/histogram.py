"""Counts as the loop reads them: floats of the working dtype, in units of one bin."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from vbmix.binned import partitions
from vbmix.binned.counts import BinCounts
from vbmix.binned.grid import Extremes, choose_bounds, count_traced
from vbmix.binned.sources import Reader
from vbmix.core import checks
from vbmix.core.data.frame import Frame
from vbmix.core.data.layout import Data, working_dtype
from vbmix.core.large.chunks import is_table
from vbmix.core.pytree import Record, array_module, is_concrete, static
from vbmix.core.types import FitInput, RowSource, RowValues, TableLike


class Histogram(Record):
    """In `frame` every bin is 1 wide and the middle of the grid is 0."""

    counts: Array  # (d, n_bins)
    frame: Frame
    saturated: Array  # the objective of a model that matched every count
    total_weight: Array  # the count of the fullest column
    valid: Array
    pilot: None = None
    columns: tuple[str, ...] | None = static(default=None)


def as_histogram(x: FitInput, weights: RowValues | None, n_bins: int) -> Histogram:
    """Bin whatever `vbmix.fit` was given."""
    if isinstance(x, BinCounts | Data) and weights is not None:
        maker = "vbmix.prepare" if isinstance(x, Data) else "BinCounts.from_rows"
        raise ValueError(f"x is a {type(x).__name__} already; give the weights to {maker}.")
    if isinstance(x, BinCounts):
        return _from_counts(x, working_dtype(np.float64))
    if isinstance(x, Data):
        xp = array_module(is_concrete(x))
        rows = xp.swapaxes(xp.asarray(x.values), 1, 2).reshape(-1, x.n_columns).astype(float)
        rows = rows + xp.asarray(x.origin)[None]
        histogram = _from_rows(rows, xp.asarray(x.weights).ravel(), n_bins, x.dtype)
        return histogram.replace(valid=xp.asarray(x.valid) & histogram.valid, columns=x.columns)
    source = cast(RowSource, x)
    return _from_rows(source, weights, n_bins, working_dtype(_dtype_of(source)))


def _dtype_of(x: RowSource) -> DTypeLike:
    """The dtype of a table, found from its first row; float64 for a supply of tables."""
    if partitions.is_dask(x) or not is_table(x):
        return np.float64
    return next(iter(Reader(x, chunk_rows=1)))[0].dtype if is_concrete(x) else jnp.asarray(x).dtype


def _from_rows(x: RowSource, weights: RowValues | None, n_bins: int, dtype: np.dtype) -> Histogram:
    if is_concrete((x, weights)):
        counts = BinCounts.from_rows(x, n_bins, weights=weights)
        return _from_counts(counts, dtype)
    table = checks.as_table(cast(TableLike, x))
    weights = (
        np.ones(len(table), int) if weights is None else checks.as_weights(weights, len(table))
    )
    return _from_traced(table, weights, n_bins, dtype).replace(columns=checks.column_names(x))


@partial(jax.jit, static_argnames=("n_bins", "dtype"))
def _from_traced(x: Array, weights: Array, n_bins: int, dtype: np.dtype) -> Histogram:
    x = lax.stop_gradient(x.astype(float))
    weights = weights.astype(float if jnp.issubdtype(weights.dtype, jnp.floating) else int)
    extremes = Extremes.of_traced(jnp.where(weights[:, None] > 0, x, jnp.nan))
    low, high = choose_bounds(extremes, n_bins)
    counts = BinCounts(count_traced(x, weights, low, high, n_bins), low, high)  # type: ignore
    histogram = _from_counts(counts, dtype)
    valid = ~jnp.isinf(x).any() & jnp.all(jnp.isfinite(weights) & (weights >= 0))
    return histogram.replace(valid=histogram.valid & valid)


def _from_counts(binned: BinCounts, dtype: np.dtype) -> Histogram:
    """Concrete counts are converted on the host, in float64, before any cast."""
    xp = array_module(is_concrete(binned))
    counts, low, high = (xp.asarray(a, float) for a in (binned.counts, binned.low, binned.high))
    totals = counts.sum(axis=1)
    if xp is np:
        checks.check_columns_observed(totals > 0, binned.columns)
    middle, width = low / 2 + high / 2, (high - low) / (binned.n_bins - 2)
    origin = xp.where(xp.abs(middle) < np.finfo(np.float32).max, middle, 0)
    origin = origin.astype(np.float32) if xp is np else lax.reduce_precision(origin, 8, 23)
    # Only the map to standard units is used; the fields that describe the rows stay zero.
    blank = Frame(*[xp.zeros_like(width)] * len(Frame.__annotations__))
    frame = blank.replace(origin=origin, centre=middle - origin, spread=width)
    # Dividing by the width turns a bin's probability into a density in the units of x.
    log_density = xp.log(xp.where(counts > 0, counts, 1)) - xp.log(totals * width)[:, None]
    floats = counts, frame, xp.sum(counts * log_density), totals.max()
    counts, frame, saturated, total = jax.tree.map(lambda a: xp.asarray(a, dtype), floats)
    valid = xp.all(totals > 0) & xp.all(counts >= 0)
    return Histogram(counts, frame, saturated, total, valid, columns=binned.columns)
