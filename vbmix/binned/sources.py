"""Chunked reading that keeps what `iterate_chunks` leaves out: column names and row weights."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeGuard, cast

import jax
import numpy as np

from vbmix.core import checks
from vbmix.core.columns.intervals import Intervals
from vbmix.core.large.chunks import CHUNK_ROWS, ChunkSource, is_table, iterate_chunks
from vbmix.core.types import RowSource, RowValues, TableLike


class Reader:
    """Passes over a source of rows. Data frames are matched to `columns` by name.

    `columns` is taken from the first data frame if it is not given.
    """

    def __init__(
        self,
        source: RowSource,
        weights: RowValues | None = None,
        columns: tuple[str, ...] | None = None,
        n_columns: int | None = None,
        chunk_rows: int = CHUNK_ROWS,
    ) -> None:
        if _is_table(source) and not _can_be_sliced(source):
            source = checks.as_table(source)
        if weights is not None:
            n_rows = len(source) if _is_table(source) else np.size(cast(np.ndarray, weights))
            weights = checks.as_weights(weights, n_rows)
        self.source, self.weights, self.chunk_rows = source, weights, chunk_rows
        own = None if is_table(source) else getattr(source, "columns", None)  # those of a file
        self.columns, self.n_columns = columns or (own and tuple(own)), n_columns

    @property
    def repeatable(self) -> bool:
        """Whether there can be a second pass."""
        return not isinstance(self.source, Iterator)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield each chunk with its weights, which are None if none were given."""
        end = 0
        for chunk in iterate_chunks(cast(ChunkSource, self._tables()), self.chunk_rows):
            if isinstance(chunk, Intervals) or self.n_columns not in (None, chunk.shape[1]):
                checks.as_table(chunk, self.n_columns)  # which says why not
            start, end = end, end + len(chunk)
            if self.weights is not None and end > len(self.weights):
                raise ValueError(
                    f"weights has {len(self.weights)} entries, but there are more rows."
                )
            yield chunk, None if self.weights is None else cast(np.ndarray, self.weights[start:end])
        if self.weights is not None:
            checks.as_weights(self.weights, end)

    def _tables(self) -> RowSource:
        source = self.source
        if callable(source) and not is_table(source):
            source = source()
        if _is_table(source):
            return self._aligned(source)
        if isinstance(source, Iterable) and not isinstance(source, str):
            return map(self._aligned, cast(Iterable[TableLike], source))
        return source  # for `iterate_chunks` to refuse

    def _aligned(self, table: TableLike) -> TableLike:
        self.columns = self.columns or checks.column_names(table)
        return checks.match_columns(table, self.columns)


def _is_table(source: RowSource) -> TypeGuard[TableLike]:
    return is_table(source)


def _can_be_sliced(table: Any) -> bool:
    """False for tables to convert, or refuse, whole. Slices of a JAX array would be traced."""
    if isinstance(table, list | tuple | jax.Array) or hasattr(table, "toarray"):
        return False
    return len(table.shape) == 2 and 0 not in table.shape
