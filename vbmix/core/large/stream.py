"""Fit a table that is larger than memory. The host feeds chunks to the same loop rule."""

import os
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from vbmix import _compat
from vbmix.core import checks
from vbmix.core.columns.codes import split
from vbmix.core.columns.schema import Schema, unused
from vbmix.core.data.layout import (
    Data,
    choose_origin,
    lay_out_for_fitting,
    to_device,
    working_dtype,
)
from vbmix.core.data.planning import PILOT_ROWS, needs_pilot, pilot_positions
from vbmix.core.fit import as_fit, fit, resolve_settings
from vbmix.core.large.checkpoint import fingerprint, read_checkpoint, write_checkpoint
from vbmix.core.large.chunks import CHUNK_ROWS, ChunkSource, equal_chunks, is_table
from vbmix.core.loop import LoopState, absorb, begin, from_point
from vbmix.core.model import Model, first_start
from vbmix.core.pytree import FORMAT_VERSION, Record, add
from vbmix.core.result import FitT
from vbmix.core.run import Acceleration, Status
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.runtime.progress import say
from vbmix.core.search import best_start
from vbmix.core.types import Key, RowValues
from vbmix.core.warm_start import Start, given_state


def fit_stream(
    model: Model[Any, Any, Any, FitT],
    key: Key,
    source: ChunkSource,
    *,
    weights: RowValues | None = None,
    labels: RowValues | None = None,
    schema: Schema | None = None,
    n_init: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    accelerate: Acceleration = True,
    start: Start | None = None,
    chunk_rows: int = CHUNK_ROWS,
    pilot_rows: int = PILOT_ROWS,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, float], object] | None = None,
) -> FitT:
    """`vbmix.fit` for rows that are read again on every pass, with the same result.

    Args:
        source: an array or memory map, `vbmix.io.file_chunks(path)`, a list of tables, or a
            function that returns a fresh iterator of tables.
        chunk_rows: how many rows are in memory at once.
        pilot_rows: as for `vbmix.prepare`.
        checkpoint: a file that is rewritten after each pass. If it exists, the fit resumes there.
        progress: called after each pass with its number and the objective.

    The other arguments are those of `vbmix.fit`; `weights` and `labels` cover the whole table.
    """
    budget, tol = resolve_settings(model, key, n_init, max_iter, tol, accelerate)
    if type(model).statistics is Model.statistics:
        raise TypeError(f"{type(model).__name__} cannot be fitted from a stream of rows.")
    if getattr(model, "cells", False):
        raise ValueError(
            "cells=True keeps flags for every row, so it cannot be fitted from a stream."
        )
    if start is not None and not isinstance(start, Record) and np.asarray(start).ndim == 1:
        raise ValueError("A stream cannot start from labels. Give means, or a fit.")
    path = None if checkpoint is None else Path(checkpoint)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
    # A file read with categories has coded them already, and says how.
    schema = _schema_of(source) if schema is None else schema
    if isinstance(schema, Schema):
        model.check_levels(schema.levels, schema.names)
    stream = _ScannedSource(source, weights, labels, schema, chunk_rows, pilot_rows)
    model.check(stream.pilot)
    if not needs_pilot(stream.n_rows, pilot_rows):
        result = fit(model, key, stream.pilot, tol=tol, start=start, **budget._asdict())
        return result.replace(columns=stream.columns, schema=schema)

    key_bits = key if key.shape else jax.random.key_data(key)
    given = () if start is None else (given_state(model, key, stream.pilot, start),)
    identity = fingerprint(
        model, key_bits, tol, budget._replace(max_iter=0), stream.checksum, stream.pilot, *given
    )
    trace = np.zeros(budget.max_iter, stream.pilot.dtype)

    def started(state: Record) -> tuple[Record, LoopState]:
        return state, begin(model, state, trace, np.int32(0))

    if path is not None and path.exists():
        state, position = jax.eval_shape(lambda: started(first_start(model, key, stream.pilot)))
        (template, position), version = read_checkpoint(
            path, identity, lambda version: (_compat.as_of_version(state, version), position)
        )
        position = _with_limit(position, budget.max_iter)
    else:
        version = FORMAT_VERSION
        template, position = started(*given or [best_start(model, key, stream.pilot, budget)])

    to_state = from_point(model, template)
    threshold = jax.device_put(np.asarray(tol * stream.total_weight, trace.dtype))
    while int(position.run.status) == Status.RUNNING:
        state, total = to_state(position.candidate), None
        for data in stream.passes():
            model.check(data)
            # Waiting for the chunk before keeps the host from running ahead and piling chunks up.
            total, part = jax.block_until_ready(total), _statistics(model, state, data)
            total = part if total is None else add(total, part)
        position = _absorb(model, position, state, total, threshold, budget.accelerate)
        if path is not None:
            write_checkpoint(path, identity, (template, position), version)
        say(f"Pass {int(position.run.n_iter)} over the stream")
        if progress is not None:
            progress(int(position.run.n_iter), float(position.run.objective))
    run = position.run.replace(state=to_state(position.run.state))
    # The pilot stands in for the rows, of which only the total is at hand.
    whole = stream.pilot.replace(total_weight=np.asarray(stream.total_weight, trace.dtype))
    return model.conclude(as_fit(model, run, stream.columns, schema), whole)


def _schema_of(source: ChunkSource) -> Schema | None:
    schema = None if is_table(source) else getattr(source, "schema", None)
    return schema if isinstance(schema, Schema) else None


def _with_limit(position: LoopState, max_iter: int) -> LoopState:
    """A checkpoint under this call's limit, whatever limit it was made under."""
    run, made = position.run, int(position.run.n_iter)
    if made > max_iter:
        warnings.warn(
            f"The checkpoint has made {made} passes, more than the limit of {max_iter}, so it is "
            "returned as it stands. Delete it to start again.",
            RuntimeWarning,
            stacklevel=3,
        )
    status = Status(int(run.status))
    if status in (Status.RUNNING, Status.MAX_ITER):
        status = Status.RUNNING if made < max_iter else Status.MAX_ITER
    trace = np.pad(run.trace[:made], (0, max(max_iter - made, 0)), constant_values=np.nan)
    return position.replace(run=run.replace(trace=trace, status=np.asarray(status.value, np.int32)))


@partial(quick_jit, work="hot")
def _statistics(model: Model, state: Record, data: Data) -> object:
    return model.statistics(state, data)


@partial(quick_jit, static_argnums=5)
def _absorb(
    model: Model,
    position: LoopState,
    state: Record,
    total: object,
    threshold: Array,
    accelerate: Acceleration,
) -> LoopState:
    limit = len(position.run.trace)
    return absorb(model, position, model.update(state, total), threshold, limit, accelerate)


class _ScannedSource:
    """A source that has been read twice: to count and check it, and to draw its pilot."""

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
        names = getattr(schema, "names", None) or getattr(source, "columns", None)
        self.columns = tuple(names) if names is not None and isinstance(names[0], str) else None
        self.n_rows, self.checksum, most_missing = 0, 0, 0
        observed = np.zeros((), bool)
        self.levels = getattr(schema, "levels", ())
        for chunk in equal_chunks(source, chunk_rows, schema):
            present = ~np.isnan(chunk)
            gaps = split(~present, self.levels)[0].sum(axis=1)
            most_missing = max(most_missing, int(gaps.max(where=present.any(axis=1), initial=0)))
            observed = observed | present.any(axis=0) | unused(schema, chunk.shape[1])
            self.n_rows += len(chunk)
            self.checksum = zlib.crc32(np.ascontiguousarray(chunk).data, self.checksum)
        checks.check_columns_observed(np.asarray(observed), self.columns)
        self.weights, self.labels = checks.as_weights_and_labels(weights, labels, self.n_rows)
        for extra in (weights, labels):
            if extra is not None:
                self.checksum = zlib.crc32(np.ascontiguousarray(extra).data, self.checksum)
        self.total_weight = float(self.weights.sum())
        self.most_missing = most_missing
        self.layout: dict[str, Any] = {}

        chosen = pilot_positions(self.n_rows, pilot_rows, self.weights, self.labels)
        sample = np.concatenate(
            [
                chunk[chosen[(rows.start <= chosen) & (chosen < rows.stop)] - rows.start]
                for rows, chunk in self._numbered()
            ]
        )
        self.origin = choose_origin(sample, working_dtype(sample.dtype), self.levels)
        self.pilot = to_device(self._lay_out(sample, chosen))

    def passes(self) -> Iterator[Data]:
        """One pass. Every chunk takes the layout of the first, so that one program serves all."""
        for rows, chunk in self._numbered():
            if not self.layout:
                first = self._lay_out(chunk, rows)
                widths = {*first.widths, max(self.most_missing, *first.widths)}
                self.layout = {"shape": first.weights.shape, "widths": tuple(sorted(widths))}
            yield self._lay_out(chunk, rows)

    def _lay_out(self, chunk: np.ndarray, rows: slice | np.ndarray) -> Data:
        labels = None if self.labels is None else self.labels[rows]
        return lay_out_for_fitting(
            chunk, self.weights[rows], labels, self.origin, levels=self.levels, **self.layout
        )

    def _numbered(self) -> Iterator[tuple[slice, np.ndarray]]:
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
