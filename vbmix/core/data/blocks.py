"""Passes over blocked data. Memory depends on the size of a block, not on the number of rows."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from vbmix.core.data.layout import Block, Data
from vbmix.core.pytree import add, zeros_like

T = TypeVar("T")
_Fields = tuple[Array | None, ...]  # see `_stacked`


def sum_rows(statistics: Callable[..., T], *shared: object, data: Data) -> T:
    """Add up `statistics(*shared, block)` over all the blocks, on every device.

    Args:
        statistics: a function that returns a pytree of sums over the rows of a `Block`. It must
            weigh them by `block.weights`, which is zero for padding.
        *shared: its first arguments, such as a state.
        data: the table, from `vbmix.prepare` or `vbmix.shard`.

    Returns:
        The total, with the structure and shapes of one block's result.

    Examples:
        >>> print(vbmix.extend.sum_rows(lambda block: block.weights.sum(), data=vbmix.prepare(x)))
        400.0
    """
    return sum_devices(
        lambda *all_: sum_blocks(partial(statistics, *all_[:-1]), all_[-1]), *shared, data=data
    )


def sum_blocks(statistics: Callable[[Block], T], data: Data) -> T:
    """Add up `statistics(block)` over the blocks on this device."""

    @jax.jit  # traced once, for both its shapes and the loop
    def of_block(fields: _Fields) -> T:
        return statistics(_block(fields, data))

    stacked = _stacked(data)
    first = jax.tree.map(lambda field: field[0], stacked)
    if len(data.values) == 1:
        return of_block(first)
    zero = zeros_like(jax.eval_shape(of_block, first))

    @partial(jax.checkpoint, prevent_cse=False)  # spares a gradient's memory
    def or_zero(fields: _Fields) -> T:
        holds_rows = batch_max(_block(fields, data).weights.any())  # padding then costs nothing
        return lax.cond(holds_rows, of_block, lambda _: zero, fields)

    return lax.scan(lambda sums, fields: (add(sums, or_zero(fields)), None), zero, stacked)[0]


def sum_devices(statistics: Callable[..., T], *shared: object, data: Data) -> T:
    """Add up `statistics(*shared, rows)` over each device's own rows of `data`."""
    if data.mesh is None:
        return statistics(*shared, data)
    axes, own = data.mesh.axis_names, data.replace(mesh=None, pilot=None)
    specs = jax.tree.map(lambda _: PartitionSpec(axes), own)
    whole = dict.fromkeys(("origin", "total_weight", "valid"), PartitionSpec())
    # Under `jax.set_mesh`, an array that is closed over would keep the outer mesh in its type.
    return jax.shard_map(
        lambda shared, rows: _psum_once(statistics(*shared, rows), axes),
        mesh=data.mesh,
        in_specs=(PartitionSpec(), specs.replace(**whole)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(shared, own)


def map_blocks(per_row: Callable[[Block, Array], T], data: Data) -> T:
    """Apply `per_row(block, block_number)`, whose outputs have rows on their last axis.

    Returns them with rows first, in the order of `data.as_one_block()`.
    """

    def of_block(numbered: tuple[Array, _Fields]) -> T:
        number, fields = numbered
        return per_row(_block(fields, data), number)

    n_rows = data.weights.size
    outputs = lax.map(of_block, (jnp.arange(len(data.values)), _stacked(data)))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 1).reshape(n_rows, *a.shape[1:-1]), outputs)


def restore_order(outputs: T, data: Data) -> T:
    """Put the outputs of `map_blocks` back in the order of the table, padding last."""
    rows = data.rows.reshape(-1)
    position = jnp.zeros_like(rows).at[rows].set(jnp.arange(rows.size, dtype=rows.dtype))
    return jax.tree.map(lambda output: output[position], outputs)


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """The largest `value` across any enclosing `vmap`.

    A `lax.switch` on a batched index runs every branch. On this it runs one.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(axis_size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(axis=0)), False


def block_at(data: Data, number: int) -> Block:
    return _block(jax.tree.map(lambda field: field[number], _stacked(data)), data)


def _stacked(data: Data) -> _Fields:
    before_origin = data.values, data.weights, data.labels, data.most_missing, data.one_pattern
    return *before_origin, data.codes, data.bounds


def _block(fields: _Fields, data: Data) -> Block:
    return Block._make((*fields[:5], data.origin, *fields[5:]))


def _psum_once(sums: T, axes: tuple[str, ...]) -> T:
    """One collective for all the statistics, not one for each."""
    flat, unflatten = ravel_pytree(sums)
    return unflatten(lax.psum(flat, axes))
