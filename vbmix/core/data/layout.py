"""The blocked layout of a table, built on the host when it is concrete and in JAX when traced."""

import math
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from vbmix.core import checks
from vbmix.core.columns.codes import Levels, join, split
from vbmix.core.columns.intervals import CellTable, Intervals, exact, is_missing, points, replaced
from vbmix.core.columns.schema import Schema, coded, invalid_codes, unused
from vbmix.core.data.fills import rough_values
from vbmix.core.data.pilot import PILOT_ROWS, draw_pilot, even_positions, needs_pilot, traced_extra
from vbmix.core.data.planning import (
    PASSES_OF_A_FIT,
    align_patterns,
    block_shape,
    bucket,
    plan_widths,
)
from vbmix.core.pytree import Record, added, array_module, is_concrete, static, to_jax
from vbmix.core.runtime.jit import refuse_if_forked
from vbmix.core.types import HostOrDevice, RowValues, TableLike


class Block(NamedTuple):
    """Rows that are processed together. They lie along the last axis, which vectorises best.

    Attributes:
        values: (d, rows) the numbers, relative to `origin`; NaN is missing.
        weights: (rows,) zero for padding.
        labels: (rows,) class numbers, -1 where unknown; or None.
        most_missing: the largest number of cells that a row lacks.
        one_pattern: whether all rows lack the same cells.
        origin: (d,) what was subtracted from the numbers.
        codes: (categories, rows) codes of levels, NaN where missing; None with no categories.
        bounds: (2, d, rows) the ends of the interval cells, which are NaN in `values`, with NaN for
            no bound; None with no such cells.

    Examples:
        >>> block = vbmix.prepare(x).as_one_block()
        >>> print(len(block.values), np.sum(block.weights), np.isnan(block.values).sum())
        2 400.0 20
    """

    values: Array  # (d, rows), relative to `origin`; NaN is missing
    weights: Array  # (rows,); zero for padding
    labels: Array | None  # (rows,); -1 is unknown
    most_missing: Array  # the largest number of cells that a row lacks
    one_pattern: Array  # whether all rows lack the same cells
    origin: Array  # (d,)
    codes: Array | None = None  # (categories, rows); NaN is missing
    bounds: Array | None = None  # (2, d, rows), relative to `origin`


class Data(Record):
    """A table in blocks, rows sorted by how many cells they lack and then by which.

    Make one with `vbmix.prepare`. The first five fields, `codes` and `bounds` are those of `Block`,
    stacked. The categories are kept apart in `codes`, and all else describes the numbers.

    Attributes:
        values: (blocks, d, rows) the numbers, relative to `origin`; NaN is missing.
        weights: (blocks, rows) zero for padding.
        labels: (blocks, rows) class numbers, -1 where unknown; or None.
        most_missing: (blocks,) the largest number of cells that a row lacks.
        one_pattern: (blocks,) whether all rows lack the same cells.
        origin: (d,) subtracted before a cast to float32; otherwise zero.
        rows: (blocks, rows) each row's position in the table. Padding is numbered from n.
        total_weight: the sum of the weights.
        valid: false if a check that would have raised failed under tracing.
        pilot: a sample of a long table, on which starts are tried; None for a short one.
        widths: the numbers of missing cells to compile kernels for.
        mesh: the devices that hold the rows, if they come from `vbmix.shard`.
        columns: the column names, if the table had any.
        codes: (blocks, categories, rows) codes of levels; None with no categories.
        levels: for each column its number of levels, 0 for numbers; empty with no categories.
        schema: the description of the columns, if one was given.
        as_read: `values` before suspect cells were blanked, if any were.
        bounds: (blocks, 2, d, rows) the ends of the interval cells; None if there are none.

    Examples:
        >>> data = vbmix.prepare(x)
        >>> print(data.n_columns, data.total_weight, data.pilot)
        2 400.0 None
    """

    values: Array
    weights: Array
    labels: Array | None
    most_missing: Array
    one_pattern: Array
    origin: Array  # subtracted on the host before a cast to float32; otherwise zero
    rows: Array  # (blocks, rows): where each row came from, padding last
    total_weight: Array
    valid: Array  # false if a check that would have raised failed under tracing
    pilot: "Data | None"  # a sample of a long table, on which starts are tried
    widths: tuple[int, ...] = static()  # numbers of missing cells to compile kernels for
    mesh: jax.sharding.Mesh | None = static(default=None)
    columns: tuple[str, ...] | None = static(default=None)
    codes: Array | None = added(2)
    levels: Levels = added(2, default=(), static=True)
    schema: Schema | None = added(2, static=True)
    as_read: Array | None = added(2)  # `values` before suspect cells were blanked, if any were
    bounds: Array | None = added(5)

    def unnamed(self) -> "Data":
        """Without what only messages read, so that other names and levels do not compile anew."""
        return self.replace(columns=None, schema=None)

    def unblanked(self) -> "Data":
        """The table from which units and defaults are taken, so that flags cannot change them."""
        return self if self.as_read is None else self.replace(values=self.as_read)

    def at_points(self) -> "Data":
        """With each interval cell at its midpoint or its only bound, as a start needs."""
        if self.bounds is None:
            return self
        values = rough_values(self.values, self.bounds, self.weights)
        return self.replace(values=values, bounds=None)

    @property
    def n_columns(self) -> int:
        """d, the number of columns of numbers."""
        return self.values.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        """The float type in which the table is fitted."""
        return self.values.dtype

    def as_one_block(self) -> Block:
        """All rows side by side, padding included."""

        def side_by_side(blocks: Array) -> Array:
            return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], self.weights.size)

        return Block(
            values=side_by_side(self.values),
            weights=self.weights.reshape(-1),
            labels=None if self.labels is None else self.labels.reshape(-1),
            most_missing=self.most_missing.max(),
            one_pattern=jnp.asarray(False),
            origin=self.origin,
            codes=None if self.codes is None else side_by_side(self.codes),
            bounds=None if self.bounds is None else side_by_side(self.bounds),
        )


# The fields of `Data` whose last axis is rows.
ROW_FIELDS = ("values", "as_read", "codes", "bounds", "weights", "labels", "rows")


def prepare(
    x: TableLike,
    weights: RowValues | None = None,
    labels: RowValues | None = None,
    *,
    schema: Schema | None = None,
    pilot_rows: int = PILOT_ROWS,
) -> Data:
    """Check a table and lay it out for fitting.

    Args:
        x: (n, d) numbers, with NaN for a missing cell, or `Intervals`. Float32 stays float32.
            Anything else becomes float64 if JAX's 64-bit mode is on, and float32 if not.
        weights: (n,) weights; a row of weight 2 counts as two rows. None gives each row 1.
        labels: (n,) class numbers from 0, with -1 where unknown. With None, no row has one.
        schema: says which columns are categories. A frame then holds their levels, and an array
            of numbers their codes. With None, all are numbers.
        pilot_rows: a table over twice this long is searched on an even sample of this size.

    Returns:
        The table in blocks, for `vbmix.fit`, `model.init` and `model.step`.

    Examples:
        >>> print(vbmix.prepare(x, weights=np.full(400, 2)).total_weight)
        800.0
    """
    checks.check_count("pilot_rows", pilot_rows)
    names, cells = checks.column_names(x), coded(x, schema)
    x = points(cells)
    names, levels = (schema.names or names, schema.levels) if schema else (names, ())
    weights, labels = checks.as_weights_and_labels(weights, labels, len(x))
    xp = array_module(is_concrete((x, weights, labels)))

    observed = (~xp.isnan(x) & (weights > 0)[:, None]).any(axis=0) | unused(schema, x.shape[1])
    if xp is np:
        checks.check_columns_observed(observed, names)
    valid = observed.all() & ~xp.isinf(x).any() & xp.all(weights >= 0)
    if levels:
        valid &= ~invalid_codes(x, levels).any()
    if isinstance(cells, Intervals):
        valid &= ~(cells.lower > cells.upper).any()
        valid &= ~cells.censored[:, np.flatnonzero(levels)].any()
    if labels is not None:
        valid &= xp.all(labels >= -1)

    dtype = working_dtype(x.dtype)
    counted = x[weights > 0] if xp is np and not weights.all() else x
    origin = rest = choose_origin(counted, dtype, levels)
    if xp is jnp and isinstance(x, np.ndarray):  # traced weights would cast it, so subtract now
        shift, rest = _as_row(origin, levels), np.zeros_like(origin)
        cells = jax.tree.map(lambda end: end - shift, cells)
    align = needs_pilot(len(x), PILOT_ROWS)
    data = lay_out_for_fitting(cells, weights, labels, rest, levels=levels, align=align)
    if needs_pilot(len(x), pilot_rows):
        data = data.replace(
            pilot=_pilot(cells, weights, labels, rest, levels, pilot_rows).replace(origin=origin)
        )
    return to_device(data.replace(origin=origin, valid=valid, columns=names, schema=schema))


def _pilot(
    x: CellTable,
    weights: HostOrDevice,
    labels: HostOrDevice | None,
    origin: np.ndarray,
    levels: Levels,
    size: int,
) -> Data:
    chosen: HostOrDevice
    n_rows = len(x)
    if is_concrete((x, labels)) and isinstance(weights, np.ndarray):
        chosen, x, weights = draw_pilot(partial(list, [x]), size, weights, labels, levels)
    else:
        even, x, weights = (
            even_positions(len(x), size, weights, labels),
            jax.tree.map(jnp.asarray, x),
            jnp.asarray(weights),
        )
        unlisted = None if is_concrete(labels) else cast(Array, labels)
        chosen = jnp.concatenate([even, traced_extra(points(x), weights, unlisted, even)])
        x, weights = x[chosen], weights[chosen] * (chosen >= 0)
    labels = (
        None
        if labels is None
        else array_module(isinstance(chosen, np.ndarray)).asarray(labels)[chosen]
    )
    pilot = lay_out_for_fitting(x, weights, labels, origin, levels=levels)
    xp = array_module(is_concrete((chosen, pilot.rows)))
    # In the table, not in the sample.
    positions = xp.append(chosen.astype(np.int32), np.int32(n_rows))
    return pilot.replace(rows=positions[xp.minimum(pilot.rows, len(chosen))])


def _as_row(numbers: np.ndarray, levels: Levels) -> np.ndarray:
    """(all columns,) with 0 for the categories."""
    return join(numbers, np.zeros(np.count_nonzero(levels)) if levels else None, levels)


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The one float type in which a table of `dtype` is fitted."""
    narrow = jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))


def choose_origin(x: HostOrDevice, dtype: np.dtype, levels: Levels = ()) -> np.ndarray:
    """A point of the working dtype to subtract first, if the cast would otherwise lose digits."""
    if not isinstance(x, np.ndarray) or np.can_cast(x.dtype, dtype):
        return np.zeros(x.shape[1] - np.count_nonzero(levels), dtype)
    observed = (cells[cells == cells] for cells in split(x, levels)[0].T)
    return np.array(
        [np.median(c[:: len(c) // PILOT_ROWS + 1]) if len(c) else 0 for c in observed], dtype
    )


def origin_for(origin: Array, x: CellTable) -> np.ndarray:
    """What to subtract from new rows on the host: a fit's origin, if a cast would lose digits."""
    dtype = working_dtype(origin.dtype)
    if is_concrete(origin) and not np.can_cast(x.dtype, dtype):
        return np.asarray(origin, dtype)
    return np.zeros(len(origin), dtype)


def to_device(data: Data) -> Data:
    """Move host arrays to the default device once, so that each pass does not."""
    refuse_if_forked()
    with jax.ensure_compile_time_eval():
        return to_jax(data)


def lay_out_for_fitting(
    x: CellTable,
    weights: HostOrDevice,
    labels: HostOrDevice | None,
    origin: np.ndarray,
    *,
    levels: Levels = (),
    **layout: Any,
) -> Data:
    """`lay_out`, with the rows that say nothing about the parameters turned into padding."""
    xp = array_module(is_concrete((x, weights, labels)))
    informative = (weights != 0) & ~is_missing(x).all(axis=1)
    if xp is jnp or not informative.all():
        x = replaced(x, ~informative[:, None], _as_row(origin, levels))
    return lay_out(x, weights * informative, labels, origin, levels=levels, **layout)


def lay_out(
    x: CellTable,
    weights: HostOrDevice,
    labels: HostOrDevice | None,
    origin: np.ndarray,
    *,
    levels: Levels = (),
    shape: tuple[int, int] | None = None,
    widths: tuple[int, ...] | None = None,
    align: bool = False,
    passes: int = PASSES_OF_A_FIT,
) -> Data:
    """Sort, pad and cut a checked table into blocks, in the dtype of `origin`.

    `shape` (blocks, rows in each) and `widths` are planned from the table unless given, for
    that many `passes`.
    `align` gives each common pattern of gaps whole blocks to itself, if the table is concrete.
    """
    on_host = is_concrete((x, weights, labels))
    xp = array_module(on_host)
    cells, (x, codes) = x, split(exact(x), levels)
    (n_rows, n_columns), dtype = x.shape, origin.dtype
    missing = xp.isnan(x)
    n_blocks, block_rows = shape or block_shape(n_rows, n_columns, on_host and not missing.any())
    source = _pattern_order(missing)
    real: np.ndarray = np.ones(n_rows, bool)
    if align and on_host and missing.any():
        source, real = align_patterns(np.asarray(source), missing, block_rows)
        n_blocks = bucket(-(-len(source) // block_rows), 16)

    # What padding is left goes first, among the complete rows, where it costs least.
    n_padding = n_blocks * block_rows - len(source)
    source = xp.pad(source, (n_padding, 0), constant_values=n_rows).reshape(n_blocks, block_rows)
    real = np.pad(real, (n_padding, 0)).reshape(n_blocks, block_rows)
    spare = n_rows - 1 + np.cumsum(~real, dtype=np.int32).reshape(real.shape)
    rows = xp.where(real, source, spare).astype(np.int32)

    def arrange(array: HostOrDevice, padding: float) -> Array:
        after = [(0, 1)] + [(0, 0)] * (array.ndim - 1)
        return xp.pad(array, after, constant_values=padding)[source]

    values = xp.swapaxes(arrange((x - origin[None]).astype(dtype), 0), 1, 2)
    bounds = None
    if isinstance(cells, Intervals):
        ends = xp.where(cells.censored[:, None], xp.stack([cells.lower, cells.upper], 1), np.nan)
        ends = (split(ends, levels)[0] - origin[None, None]).astype(dtype)
        bounds = xp.moveaxis(arrange(ends, np.nan), 1, -1)
    most_missing, one_pattern = _describe_gaps(xp.isnan(values), bounds)
    if not n_columns:
        widths = (0,)
    elif widths is None:
        n_empty = n_padding // block_rows
        known = (most_missing[n_empty:], one_pattern[n_empty:]) if on_host else None
        widths = plan_widths(known, n_blocks, block_rows, n_columns, passes)
    return Data(
        values=xp.ascontiguousarray(values) if on_host else values,
        weights=arrange(weights.astype(dtype), 0) * real,
        labels=None if labels is None else arrange(labels, -1),
        most_missing=most_missing,
        one_pattern=one_pattern,
        origin=origin,  # type: ignore[arg-type]
        rows=rows,
        total_weight=weights.sum(dtype=np.float64 if on_host else dtype).astype(dtype),
        valid=np.True_,  # type: ignore[arg-type]
        pilot=None,
        widths=widths,
        codes=None if codes is None else xp.swapaxes(arrange(codes.astype(dtype), 0), 1, 2),
        levels=levels,
        bounds=bounds,
    )


def with_blanks(data: Data, values: Array, widths: tuple[int, ...]) -> Data:
    """`data` with `values`, which have more gaps, in a layout that does not depend on which.

    The rows are sorted again, so that those with no gap keep their cheap kernel.
    """
    data = data.replace(values=values, as_read=data.values, widths=widths, pilot=None)
    if data.mesh is None:  # between devices, rows stay where they are
        planned = block_shape(data.weights.size, data.n_columns, complete=False)[1]
        order = _pattern_order(jnp.isnan(data.as_one_block().values).T)
        order = order.reshape(-1, math.gcd(planned, data.weights.shape[1]))

        def arrange(blocks: Array) -> Array:
            rows = jnp.moveaxis(blocks, -1, 1).reshape(order.size, *blocks.shape[1:-1])
            return jnp.moveaxis(rows[order], 1, -1)

        data = data.replace(**jax.tree.map(arrange, {own: vars(data)[own] for own in ROW_FIELDS}))
    most_missing, one_pattern = _describe_gaps(jnp.isnan(data.values), data.bounds)
    return data.replace(most_missing=most_missing, one_pattern=one_pattern)


def _describe_gaps(gaps: Array, bounds: Array | None) -> tuple[Array, Array]:
    """Each block's `most_missing` and `one_pattern`. Rows with intervals share no pattern."""
    one_pattern = (gaps == gaps[:, :, :1]).all(axis=(1, 2))
    if bounds is not None:
        one_pattern &= (bounds != bounds).all(axis=(1, 2, 3))
    return gaps.sum(axis=1, dtype=np.int32).max(axis=1), one_pattern


def _pattern_order(missing: HostOrDevice) -> HostOrDevice:
    """Order rows by their number of gaps, equal patterns side by side."""
    n_rows, n_columns = missing.shape
    pattern_bits = 31 - max(n_columns, 1).bit_length()
    # A clash of two patterns' codes costs only speed: blocks are inspected afterwards.
    codes = np.random.default_rng(0).integers(2**pattern_bits, size=n_columns, dtype=np.uint32)
    xp = array_module(isinstance(missing, np.ndarray))

    def order() -> HostOrDevice:
        pattern = (missing * codes[None]).sum(axis=1, dtype=np.uint32) % 2**pattern_bits
        key = (missing.sum(axis=1, dtype=np.uint32) << pattern_bits) | pattern
        return xp.argsort(key, stable=True).astype(np.int32)

    def unchanged() -> HostOrDevice:
        return xp.arange(n_rows, dtype=np.int32)

    if xp is np:
        return order() if missing.any() else unchanged()
    return jax.lax.cond(missing.any(), order, unchanged)
