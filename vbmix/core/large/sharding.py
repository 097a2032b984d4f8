"""Spread the rows of a table over devices and processes."""

import contextlib
import zlib
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vbmix.core import checks
from vbmix.core.columns.codes import Levels
from vbmix.core.columns.intervals import CellTable, Intervals, as_intervals, points
from vbmix.core.columns.schema import Schema, coded, unused
from vbmix.core.data.layout import (
    ROW_FIELDS,
    Data,
    choose_origin,
    lay_out_for_fitting,
    working_dtype,
)
from vbmix.core.data.pilot import (
    PILOT_ROWS,
    even_positions,
    first_of_each_class,
    rows_of,
    scarce_strata,
    with_strata,
)
from vbmix.core.data.planning import block_shape, plan_widths
from vbmix.core.types import HostOrDevice, RowValues, TableLike


def shard(
    x: TableLike,
    weights: RowValues | None = None,
    labels: RowValues | None = None,
    *,
    schema: Schema | None = None,
    mesh: Mesh | None = None,
    pilot_rows: int = PILOT_ROWS,
) -> Data:
    """`vbmix.prepare`, with the rows spread over all devices of `mesh` (default: every device).

    Under `jax.distributed`, every process calls this with its own rows, however many, and then
    calls `vbmix.fit` with the same key. Only the pilot sample and the statistics are exchanged.
    All must give the same `schema`, so infer it in one place.

    Args:
        x: (n, d) this process's rows; NaN is missing.
        weights: (n,) row weights; a row of weight 2 counts as two rows. None gives each row 1.
        labels: (n,) class numbers, -1 where unknown. With None, no row has a label.
        schema: says which columns are categories. With None, all are numbers.
        mesh: the devices. None takes those of an enclosing `jax.set_mesh`, or else all.
        pilot_rows: as for `vbmix.prepare`.

    Returns:
        The table in blocks, for `vbmix.fit`.

    Examples:
        >>> data = vbmix.shard(x)
        >>> print(data.total_weight, data.mesh.size == jax.device_count())
        400.0 True
    """
    with _failing_together():
        checks.check_count("pilot_rows", pilot_rows)
        names, cells = checks.column_names(x), coded(x, schema)
        x = points(cells)
        names, levels = (schema.names or names, schema.levels) if schema else (names, ())
        if not isinstance(x, np.ndarray):
            raise TypeError("shard places concrete rows on devices; call it outside jit and vmap.")
        weights, labels = checks.as_weights_and_labels(weights, labels, len(x))
        mesh = _working_mesh(mesh)

    local_devices = len(mesh.local_devices)
    coding = zlib.crc32(repr([names, *(column.levels for column in schema or ())]).encode())
    own = [len(x), local_devices, ord(x.dtype.char), x.shape[1], labels is None, coding]
    facts = _gather(np.array(own))
    if (facts[:, 3:] != facts[0, 3:]).any():
        raise ValueError(
            "The processes disagree on the columns, their order or their levels, or on whether to "
            "use labels."
        )
    observed = (~np.isnan(x) & (weights > 0)[:, None]).any(axis=0) | unused(schema, x.shape[1])
    checks.check_columns_observed(_gather(observed).any(axis=0), names)
    # One gap turns a partition of integers into floats.
    dtype = np.result_type(*map(chr, facts[:, 2]))
    cells = jax.tree.map(lambda ends: ends.astype(dtype, copy=False), cells)
    cells = (
        as_intervals(cells) if _gather(np.array([isinstance(cells, Intervals)])).any() else cells
    )
    sample = _shared_sample(cells, np.asarray(weights), labels, levels, pilot_rows)
    origin = choose_origin(points(sample[0]), working_dtype(dtype), levels)

    per_device = int(np.ceil(facts[:, 0] / facts[:, 1]).max())
    n_blocks, block_rows = block_shape(per_device, len(origin), complete=False)
    shape = (n_blocks * local_devices, block_rows)
    local = lay_out_for_fitting(
        cells, weights, labels, origin, levels=levels, shape=shape, widths=()
    )
    needs = _gather(
        _padded(np.stack([local.most_missing, local.one_pattern], 1), n_blocks * facts[:, 1].max())
    )
    most_missing, one_pattern = needs.reshape(-1, 2).T
    widths = plan_widths((most_missing, one_pattern > 0), n_blocks, block_rows, len(origin))

    def place(blocks: np.ndarray) -> Array:
        # Blocks are sorted by cost, so they are dealt out in turn.
        dealt = np.concatenate([blocks[device::local_devices] for device in range(local_devices)])
        sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        return jax.make_array_from_process_local_data(
            sharding, dealt, (n_blocks * mesh.size, *dealt.shape[1:])
        )

    stacked = (*ROW_FIELDS, "most_missing", "one_pattern")
    return local.replace(
        **jax.tree.map(place, {name: getattr(local, name) for name in stacked}),
        total_weight=_gather(np.atleast_1d(local.total_weight)).sum(),
        pilot=lay_out_for_fitting(*sample, origin, levels=levels),
        widths=widths,
        mesh=mesh,
        columns=names,
        schema=schema,
    )


def _working_mesh(given: Mesh | None) -> Mesh:
    """Under `jax.set_mesh` all arrays must share that mesh. Elsewhere only its devices matter."""
    if not (current := jax.sharding.get_mesh()).empty:
        if given not in (None, current):
            raise ValueError("mesh differs from the one of the enclosing jax.set_mesh.")
        return current
    return Mesh(np.ravel(jax.devices() if given is None else given.devices), ("rows",))


@contextlib.contextmanager
def _failing_together() -> Iterator[None]:
    """Raise on every process if the block raises on one, or the others would wait for it."""
    try:
        yield
    except Exception:
        _gather(np.array([True]))
        raise
    if (failed := np.flatnonzero(_gather(np.array([False])))).size:
        raise ValueError(f"Process {failed[0]} refused its table; its own error says why.")


def _shared_sample(
    x: CellTable, weights: np.ndarray, labels: HostOrDevice | None, levels: Levels, size: int
) -> tuple[CellTable, np.ndarray, np.ndarray | None]:
    """The pilot that one process would draw from all the rows, taken in process order."""
    usable = np.flatnonzero(weights)
    counts = _gather(np.array([len(usable)]))[:, 0]
    n_rows, before = int(counts.sum()), counts[: jax.process_index()].sum()
    chosen = even_positions(n_rows, size)

    def collect(values: CellTable) -> np.ndarray:
        own = chosen[(before <= chosen) & (chosen < before + len(usable))] - before
        return jax.tree.map(lambda ends: _joined(np.asarray(ends)[usable[own]]), values)

    if labels is not None:
        first = first_of_each_class(np.asarray(labels)[usable])
        offered = _joined(np.asarray(labels)[usable][first])
        chosen = np.union1d(chosen, _joined(first + before)[first_of_each_class(offered)])
    strata = scarce_strata(collect(x), levels) if len(chosen) < n_rows else []
    members = [
        _joined(before + np.searchsorted(usable, own)) for own in rows_of(strata, [x], weights)
    ]
    chosen, factors = with_strata(chosen, strata, members, n_rows)
    shared_weights = collect(weights.astype(float)) * factors
    return collect(x), shared_weights, None if labels is None else collect(labels)


def _joined(rows: np.ndarray) -> np.ndarray:
    """Every process's rows, however many, one after the other."""
    lengths = _gather(np.array([len(rows)]))[:, 0]
    parts = _gather(_padded(rows, max(lengths.max(), 1)))
    return np.concatenate([part[:length] for part, length in zip(parts, lengths, strict=True)])


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    return np.pad(rows, [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def _gather(array: np.ndarray) -> np.ndarray:
    """Stack one array from each process. It travels as bytes, so that no dtype is narrowed."""
    if jax.process_count() == 1 or not array.size:
        return array[None]
    gathered = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
    return np.array(gathered).view(array.dtype).reshape(-1, *array.shape)
