"""A source of rows that is read again on every pass: its checks, its pilot and its checksums."""

import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from vbmix.core import checks
from vbmix.core.columns.codes import split
from vbmix.core.columns.intervals import (
    CellTable,
    Intervals,
    as_intervals,
    exact,
    is_missing,
    points,
)
from vbmix.core.columns.schema import Schema, unused
from vbmix.core.data.layout import (
    Data,
    choose_origin,
    lay_out_for_fitting,
    to_device,
    working_dtype,
)
from vbmix.core.data.pilot import draw_pilot, rows_at
from vbmix.core.large.chunks import ChunkSource, as_tables, equal_chunks, is_table
from vbmix.core.types import RowValues


class ScannedSource:
    """A source that has been read ahead: to count and check it, and to draw its pilot."""

    def __init__(
        self,
        source: ChunkSource,
        weights: RowValues | None,
        labels: RowValues | None,
        schema: Schema | None,
        chunk_rows: int,
        pilot_rows: int,
    ) -> None:
        checks.check_count("pilot_rows", pilot_rows)
        if isinstance(source, Iterator):
            raise TypeError(
                "An iterator can be read only once. Pass a function that makes a new one, or use "
                "partial_fit for rows that are seen once."
            )
        self.source, self.chunk_rows, self.schema = source, chunk_rows, schema
        own = None if is_table(source) else getattr(source, "columns", None)  # those of a file
        self.columns = getattr(schema, "names", None) or (own and tuple(own))
        self.n_rows, checksum, most_missing = 0, 0, 0
        self.levels, self.has_intervals = getattr(schema, "levels", ()), False
        for chunk in equal_chunks(map(self._noting_names, as_tables(source)), chunk_rows, schema):
            present = ~is_missing(chunk)
            gaps = split(np.isnan(exact(chunk)), self.levels)[0].sum(axis=1)
            most_missing = max(most_missing, int(gaps.max(where=present.any(axis=1), initial=0)))
            self.n_rows += len(chunk)
            self.has_intervals |= isinstance(chunk, Intervals)
            for ends in jax.tree.leaves(chunk):
                checksum = _crc(ends, checksum)
        checked: Any = checks.as_weights_and_labels(weights, labels, self.n_rows)
        self.weights, self.labels = checked
        self.total_weight = float(self.weights.sum())
        self.most_missing = most_missing
        self.layout: dict[str, Any] = {}
        chosen, sample, own = draw_pilot(
            self._chunks, pilot_rows, self.weights, self.labels, self.levels
        )
        observed = ~is_missing(sample).all(axis=0) | unused(schema, sample.shape[1])
        checks.check_columns_observed(observed, self.columns)  # the pilot misses no column
        self.origin = choose_origin(points(sample), working_dtype(sample.dtype), self.levels)
        self.pilot = to_device(self._lay_out(sample, chosen, own))

        of_weights = None if weights is None else _crc(self.weights.astype(float))
        self.labels_checksum = None if labels is None else _crc(self.labels)
        self.description = [
            self.n_rows,
            checksum,
            of_weights,
            self.levels,
            pilot_rows,
            self.origin.dtype.name,
        ]
        self.former_checksum = _crc(labels, _crc(weights, checksum))

    def _noting_names(self, table: np.ndarray) -> np.ndarray:
        self.columns = self.columns or checks.column_names(table)
        return table

    def rows_at(self, positions: np.ndarray) -> np.ndarray:
        return rows_at(self._chunks(), positions)

    def passes(self) -> Iterator[Data]:
        """One pass. Every chunk takes the layout of the first, so that one program serves all."""
        for rows, chunk in self._numbered():
            if not self.layout:
                first = self._lay_out(chunk, rows, self.weights[rows])
                widths = {*first.widths, max(self.most_missing, *first.widths)}
                self.layout = {"shape": first.weights.shape, "widths": tuple(sorted(widths))}
            yield self._lay_out(chunk, rows, self.weights[rows])

    def _lay_out(self, chunk: CellTable, rows: slice | np.ndarray, weights: np.ndarray) -> Data:
        labels = None if self.labels is None else self.labels[rows]
        chunk = as_intervals(chunk) if self.has_intervals else chunk
        return lay_out_for_fitting(
            chunk, weights, labels, self.origin, levels=self.levels, **self.layout
        )

    def _chunks(self) -> Iterator[CellTable]:
        return (chunk for _, chunk in self._numbered())

    def _numbered(self) -> Iterator[tuple[slice, CellTable]]:
        stop = 0
        for chunk in equal_chunks(self.source, self.chunk_rows, self.schema):
            stop += len(chunk)
            if stop > self.n_rows:
                break
            yield slice(stop - len(chunk), stop), chunk
        if stop != self.n_rows:
            raise ValueError(
                f"The source changed between passes: it had {self.n_rows} rows at first."
            )


def _crc(array: object, before: int = 0) -> int:
    return before if array is None else zlib.crc32(np.ascontiguousarray(array).data, before)
