"""Fit a table that is larger than memory. The host feeds chunks to the same loop rule."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from vbmix.core.checks import check_on_host
from vbmix.core.columns.schema import Schema
from vbmix.core.data.layout import Data
from vbmix.core.data.pilot import PILOT_ROWS, needs_pilot
from vbmix.core.fit import as_fit, fit, resolve_settings
from vbmix.core.large.checkpoint import Checkpoint, JobCheckpoint, OtherFitError, identity_of
from vbmix.core.large.chunks import CHUNK_ROWS, ChunkSource, is_table
from vbmix.core.large.former_identity import former_identity
from vbmix.core.large.source import ScannedSource
from vbmix.core.loop import LoopState, absorb, begin, from_point
from vbmix.core.model import Model, first_start
from vbmix.core.pytree import FORMAT_VERSION, Record, add
from vbmix.core.result import Fit, FitT
from vbmix.core.run import Acceleration, Status
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.runtime.progress import say
from vbmix.core.search import best_start
from vbmix.core.types import Key, RowValues
from vbmix.core.warm_start import Start, check_columns, given_state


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
        model: one whose E-step is a sum over rows: a `GTM`, or a `StudentMixture` without `cells`.
        key: a key from `jax.random.key`.
        source: an (n, d) array or memory map, `vbmix.io.file_chunks(path)`, a list of tables, or a
            function that returns a fresh iterator of tables.
        weights: (n,) row weights for the whole table. None gives each row 1.
        labels: (n,) class numbers for the whole table, -1 where unknown; or None.
        schema: says which columns are categories. None takes the source's own, if it has one.
        n_init: as for `vbmix.fit`; None takes the model's default.
        max_iter: as for `vbmix.fit`; None takes the model's default.
        tol: as for `vbmix.fit`; None takes the model's default.
        accelerate: as for `vbmix.fit`.
        start: a fit, a state or (K, d) means, in place of the search.
        chunk_rows: how many rows are in memory at once.
        pilot_rows: as for `vbmix.prepare`. A table of up to twice this length is fitted in memory,
            with no checkpoint and no calls of `progress`.
        checkpoint: a file that is rewritten after each pass. If it exists, the fit resumes there.
        progress: called after each pass with its number and the objective.

    Returns:
        The model's kind of `Fit`.

    Examples:
        >>> streamed = vbmix.fit_stream(vbmix.StudentMixture(2), key, [x[:150], x[150:]])
        >>> print(np.isclose(streamed.objective, fit.objective))
        True
    """
    check_on_host("fit_stream", (model, key, weights), "Use vbmix.fit.")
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
    stream = ScannedSource(source, weights, labels, schema, chunk_rows, pilot_rows)
    model.check(stream.pilot)
    check_columns(start, stream.columns)
    if not needs_pilot(stream.n_rows, pilot_rows):
        result = fit(model, key, stream.pilot, tol=tol, start=start, **budget._asdict())
        return result.replace(columns=stream.columns, schema=schema)

    key_bits = np.asarray(key if key.shape else jax.random.key_data(key))
    own = {"model": model, "labels": stream.labels_checksum, "start": _numbers_of(model, start)}
    identity = identity_of(
        table=stream.description,
        loop=[key_bits, tol, budget.n_init, budget.accelerate],
        fit=checkpoint.settings if isinstance(checkpoint, JobCheckpoint) else own,
    )
    trace = np.zeros(budget.max_iter, stream.pilot.dtype)
    saved = Checkpoint(identity, FORMAT_VERSION, [])

    def started(state: Record) -> tuple[Record, LoopState]:
        return state, begin(model, state, trace, np.int32(0))

    if path is not None and path.exists():
        saved = Checkpoint.read(path)
        like = _like(model, key, stream.pilot, start, saved.version)
        position = jax.eval_shape(lambda state: started(state)[1], like)
        if len(saved.leaves) != len(jax.tree.leaves((like, position))):
            raise OtherFitError(path)
        template, rest = saved.first_state(like)
        if saved.version < 4 and (start is None or _began_at(model, template, start)):
            settings = model, key_bits, tol, budget.n_init, budget.accelerate
            given = None if start is None else template
            table = stream.weights, stream.labels, stream.levels, pilot_rows
            identity = former_identity(
                saved.version, settings, stream.former_checksum, stream.rows_at, table, given
            )
        if saved.identity != identity:
            raise OtherFitError(path)
        position = _with_limit(
            jax.tree.unflatten(jax.tree.structure(position), rest), budget.max_iter
        )
    elif start is None:
        template, position = started(best_start(model, key, stream.pilot, budget))
    else:
        template, position = started(given_state(model, key, stream.pilot, start))

    to_state = from_point(model, template)
    threshold = jax.device_put(np.asarray(tol * stream.total_weight, trace.dtype))
    while int(position.run.status) == Status.RUNNING:
        state, total = to_state(position.candidate), None
        for data in stream.passes():
            model.check(data)
            # Waiting for the chunk before keeps the host from running ahead and piling chunks up.
            total, part = jax.block_until_ready(total), _statistics(model, state, data)
            total = part if total is None else add(total, part)
        position = _absorb(
            model, position, state, total, threshold, budget.accelerate, stream.has_intervals
        )
        if path is not None:
            saved._replace(leaves=jax.tree.leaves((template, position))).write(path)
        say(f"Pass {int(position.run.n_iter)} over the stream")
        if progress is not None:
            progress(int(position.run.n_iter), float(position.run.objective))
    run = position.run.replace(state=to_state(position.run.state))
    # The pilot stands in for the rows, of which only the total is at hand.
    whole = stream.pilot.replace(total_weight=np.asarray(stream.total_weight, trace.dtype))
    return model.conclude(as_fit(model, run, stream.columns, schema), whole)


def _numbers_of(model: Model, start: Start | None) -> list[np.ndarray]:
    """The parameters of a start that the user gave."""
    if not isinstance(start, Record):
        return [] if start is None else [np.asarray(start, float)]
    state = start.state if isinstance(start, Fit) else start
    coordinates = model.coordinates(state)
    return jax.tree.leaves(state if coordinates is None else coordinates)


def _began_at(model: Model, first: Any, start: Start) -> bool:
    """Whether the `first` state of a checkpoint of 0.2 was made from `start`."""
    given = _numbers_of(model, start)
    if isinstance(start, Record):
        return all(map(np.array_equal, _numbers_of(model, first), given))
    means = first.frame.to_original(first.posterior.mean)
    return means.shape == given[0].shape and np.allclose(
        means, given[0], atol=1e-5 * first.frame.spread
    )


def _like(model: Model, key: Key, pilot: Data, start: Start | None, version: int) -> Any:
    """The structure that the first state had in a checkpoint of this format."""
    if start is None:
        return model.as_of_version(jax.eval_shape(first_start, model, key, pilot), version)
    like = jax.eval_shape(lambda: given_state(model, key, pilot, start))
    if version < 4 and isinstance(start, Fit) and hasattr(like, "prior"):  # 0.2 kept all the rest
        return start.state.replace(prior=like.prior, cell_rate=None)
    return like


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


@partial(quick_jit, static_argnums=(5, 6))
def _absorb(
    model: Model,
    position: LoopState,
    state: Record,
    total: object,
    threshold: Array,
    accelerate: Acceleration,
    approximate: bool,
) -> LoopState:
    limit, stepped = len(position.run.trace), model.update(state, total)
    return absorb(model, position, stepped, threshold, limit, accelerate, approximate)
