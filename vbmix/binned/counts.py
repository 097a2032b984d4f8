"""`BinCounts`: one histogram for each column, which is all that a bin-marginal fit reads."""

import itertools
from collections.abc import Iterable

import numpy as np

from vbmix.binned import partitions
from vbmix.binned.grid import Bounds, Extremes, choose_bounds, count_chunk
from vbmix.binned.sources import Reader
from vbmix.core import checks
from vbmix.core.large.chunks import CHUNK_ROWS
from vbmix.core.pytree import Record, is_concrete, static
from vbmix.core.types import HostOrDevice, Partitioned, RowSource, RowValues

Chunks = Iterable[tuple[np.ndarray, np.ndarray | None]]

MIN_BINS = 4


class BinCounts(Record):
    """The histograms of a table's columns. Counts on the same grid add up with `+` or `sum`.

    Make one with `BinCounts.from_rows`, or directly from histograms counted elsewhere. The arrays
    are NumPy's, so they keep 64 bits whatever JAX's mode.

    Attributes:
        counts: (d, n_bins) int64, or float64 given float weights. A bin includes its lower cut,
            and the first and last are open-ended. Missing cells are not counted.
        low: (d,) the first cut.
        high: (d,) the last cut; those between are evenly spaced.
        columns: the column names, if the rows had any.

    Examples:
        >>> counts = vbmix.BinCounts.from_rows(x)
        >>> print(counts.counts.shape, counts.n_observed, (counts + counts).n_observed)
        (2, 100) [400 380] [800 760]
    """

    counts: np.ndarray
    low: np.ndarray
    high: np.ndarray
    columns: tuple[str, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        if not is_concrete((self.counts, self.low, self.high)):
            return
        counts = np.asarray(self.counts)
        if counts.ndim != 2 or not counts.size or counts.shape[1] < MIN_BINS:
            raise ValueError(
                f"counts must have shape (columns, at least {MIN_BINS} bins), not {counts.shape}."
            )
        checks.check_positive("counts", counts, or_zero=True)
        if self.columns is not None and len(self.columns) != len(counts):
            raise ValueError(f"There are {len(self.columns)} names for {len(counts)} columns.")
        low, high = as_bounds((self.low, self.high), len(counts))
        vars(self).update(
            counts=counts.astype(np.float64 if counts.dtype.kind == "f" else np.int64),
            low=low,
            high=high,
            columns=None if self.columns is None else tuple(self.columns),
        )

    @classmethod
    def from_rows(
        cls,
        source: RowSource,
        n_bins: int = 100,
        *,
        bounds: Bounds | str | None = None,
        weights: RowValues | None = None,
        chunk_rows: int = CHUNK_ROWS,
    ) -> "BinCounts":
        """Count rows a chunk at a time. The result does not depend on how they are chunked.

        Args:
            source: an (n, d) array, data frame or memory map; an iterable of such tables, or a
                function that returns one; or a Dask array or data frame. NaN is missing.
            n_bins: bins for each column, the two open-ended ones included.
            bounds: `(low, high)`, the first and last cut, each a number or (d,). None finds them
                in a first pass, which an iterator that can be read only once does not allow.
                "first_chunk" takes them from the first chunk, which must then be typical.
            weights: (n,) row weights; a row of weight 2 counts as two rows.
            chunk_rows: the most rows to read at a time.
        """
        checks.check_count("n_bins", n_bins, MIN_BINS)
        if isinstance(bounds, str):
            checks.check_choice("bounds", bounds, ("first_chunk", None))
        if partitions.is_dask(source):
            if weights is not None or isinstance(bounds, str):
                raise ValueError("A Dask source takes neither weights nor bounds='first_chunk'.")
            return _count_partitions(source, n_bins, bounds, chunk_rows)

        reader = Reader(source, weights, chunk_rows=chunk_rows)
        chunks: Chunks = reader
        if isinstance(bounds, str):
            rest = iter(reader)
            first = next(rest)
            bounds = _bounds(_extremes([first]), n_bins, reader.columns)
            chunks = itertools.chain([first], rest)
        elif bounds is None:
            if not reader.repeatable:
                raise ValueError(
                    "An iterator can be read only once, but finding the grid takes a pass of its "
                    "own. Pass a function that returns a new iterator, or give "
                    "BinCounts.from_rows bounds=(low, high) or bounds='first_chunk'."
                )
            bounds = _bounds(_extremes(reader), n_bins, reader.columns)
        return cls(*_count(chunks, bounds, n_bins), reader.columns)

    def add_rows(self, source: RowSource, *, weights: RowValues | None = None) -> "BinCounts":
        """These counts plus those of more rows, from any source that `from_rows` takes."""
        if partitions.is_dask(source):
            return self + self.from_rows(source, self.n_bins, bounds=self.bounds, weights=weights)
        reader = Reader(source, weights, self.columns, self.n_columns)
        return self + BinCounts(*_count(reader, self.bounds, self.n_bins), reader.columns)

    @property
    def n_columns(self) -> int:
        """d, the number of columns."""
        return self.counts.shape[-2]

    @property
    def n_bins(self) -> int:
        """The number of bins for each column, the two open-ended ones included."""
        return self.counts.shape[-1]

    @property
    def n_observed(self) -> np.ndarray:
        """(d,) the number of cells counted in each column."""
        return self.counts.sum(axis=-1)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """`(low, high)`, each (d,), for counting other rows on the same grid."""
        return self.low, self.high

    @property
    def cuts(self) -> np.ndarray:
        """(d, n_bins - 1) the edges between the bins."""
        return np.linspace(self.low, self.high, self.n_bins - 1, axis=-1)

    def __add__(self, other: "BinCounts") -> "BinCounts":
        if not isinstance(other, BinCounts):
            return NotImplemented
        if self.counts.shape != other.counts.shape or not np.array_equal(self.bounds, other.bounds):
            raise ValueError(
                "These counts are on different grids. Count both with the same n_bins and bounds, "
                "or use counts.add_rows."
            )
        if self.columns and other.columns and self.columns != other.columns:
            raise ValueError(f"The columns differ: {self.columns} and {other.columns}.")
        return self.replace(
            counts=self.counts + other.counts, columns=self.columns or other.columns
        )

    def __radd__(self, other: int) -> "BinCounts":
        return (
            self if isinstance(other, int) and other == 0 else NotImplemented
        )  # `sum` starts at 0

    def __repr__(self) -> str:
        if not isinstance(self.counts, np.ndarray) or self.counts.ndim != 2:
            return super().__repr__()
        return (
            f"BinCounts(n_columns={self.n_columns}, n_bins={self.n_bins}, "
            f"n_observed={self.n_observed.tolist()})"
        )


def as_bounds(bounds: Bounds, n_columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Check `(low, high)` and return them as (n_columns,) float64."""
    try:
        low, high = (np.broadcast_to(np.asarray(end, float), n_columns).copy() for end in bounds)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (low, high), each a number or one for each of the {n_columns} "
            f"columns, not {bounds!r}."
        ) from None
    if (bad := np.flatnonzero(~(np.isfinite(low) & np.isfinite(high) & (low < high)))).size:
        raise ValueError(
            f"bounds must be finite with low < high, but column {bad[0]} has "
            f"({low[bad[0]]}, {high[bad[0]]})."
        )
    return low, high


def _extremes(chunks: Chunks) -> Extremes:
    extremes = None
    for chunk, weights in chunks:
        extremes = extremes or Extremes.of_nothing(chunk.shape[1])
        extremes = extremes.including(chunk if weights is None else chunk[weights > 0])
    assert extremes is not None  # a source without rows has raised
    return extremes


def _bounds(
    extremes: Extremes, n_bins: int, columns: tuple[str, ...] | None
) -> tuple[HostOrDevice, HostOrDevice]:
    checks.check_columns_observed(np.isfinite(np.asarray(extremes.least)[:, 0]), columns)
    return choose_bounds(extremes, n_bins)


def _count(
    chunks: Chunks, bounds: Bounds, n_bins: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    counts: np.ndarray | int = 0
    for chunk, weights in chunks:
        low, high = as_bounds(bounds, chunk.shape[1])
        counts = counts + count_chunk(chunk, weights, low, high, n_bins)
    return np.asarray(counts), low, high


def _count_partitions(
    source: Partitioned, n_bins: int, bounds: Bounds | None, chunk_rows: int
) -> BinCounts:
    columns = partitions.column_names(source)
    if bounds is None:
        extremes = partitions.reduce(
            source, lambda part: _extremes(Reader(part, chunk_rows=chunk_rows)), Extremes.merged
        )
        bounds = _bounds(extremes, n_bins, columns)
    counts: np.ndarray = partitions.reduce(
        source, lambda part: _count(Reader(part, chunk_rows=chunk_rows), bounds, n_bins)[0], np.add
    )
    return BinCounts(counts, bounds[0], bounds[1], columns)  # type: ignore[arg-type]
