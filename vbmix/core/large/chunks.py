"""Read a source of rows a chunk at a time."""

import mmap
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, cast

import jax
import numpy as np

from vbmix.core import checks
from vbmix.core.columns.cells import Earlier
from vbmix.core.columns.intervals import CellTable, concatenated
from vbmix.core.columns.schema import Schema, coded
from vbmix.core.types import TableLike

CHUNK_ROWS = 2**17

# One table, several in turn, or a function that gives either.
ChunkSource: TypeAlias = (
    TableLike | Iterable[TableLike] | Callable[[], TableLike | Iterable[TableLike]]
)


def is_table(source: object) -> bool:
    """Whether `source` is one table, rather than a supply of them."""
    if isinstance(source, list | tuple):
        return not source or np.ndim(source[0]) < 2
    return hasattr(source, "shape")


def iterate_chunks(
    source: ChunkSource, chunk_rows: int = CHUNK_ROWS, schema: Schema | None = None
) -> Iterator[Any]:
    """Yield checked arrays or `Intervals` of at most `chunk_rows` rows, all of one width.

    `source` is an array, a memory map, an iterable of tables, or a function that returns one.
    """
    checks.check_count("chunk_rows", chunk_rows)
    n_rows, n_columns, names, earlier = 0, None, None, Earlier()
    for given in as_tables(source):
        names = names or checks.column_names(given)
        table = checks.match_columns(given, names)
        for start in range(0, len(table), chunk_rows):
            rows = table[start : start + chunk_rows]
            chunk = coded(rows, schema, first_row=n_rows, earlier=earlier)
            checks.check_shape(chunk.shape, n_columns)
            n_rows, n_columns = n_rows + len(chunk), chunk.shape[1]
            yield chunk
            _release_pages(table)
    if n_rows == 0:
        raise ValueError("The source has no rows. An iterator can be read only once.")


def as_tables(source: ChunkSource) -> Iterable[np.ndarray]:
    """The tables that one reading of a source gives."""
    if callable(source) and not is_table(source):
        source = source()
    tables = [source] if is_table(source) else source
    if isinstance(tables, str) or not isinstance(tables, Iterable):
        raise TypeError(
            f"Expected an array or an iterable of arrays, not {source!r}. "
            "To read a file in chunks, use vbmix.io.file_chunks."
        )
    return cast(Iterable[np.ndarray], tables)  # or frames, which slice alike


def equal_chunks(
    source: ChunkSource, chunk_rows: int, schema: Schema | None = None
) -> Iterator[Any]:
    """`iterate_chunks`, regrouped so that all but the last have exactly `chunk_rows` rows."""
    held: list[CellTable] = []
    for chunk in iterate_chunks(source, chunk_rows, schema):
        room = chunk_rows - sum(map(len, held))
        # A copy, since a source may refill one buffer for every chunk.
        held.append(jax.tree.map(np.array, chunk[:room]))
        if len(chunk) >= room:
            yield held[0] if len(held) == 1 else concatenated(held)
            held = [jax.tree.map(np.array, chunk[room:])] if len(chunk) > room else []
    if held:
        yield concatenated(held)


def _release_pages(table: object) -> None:
    """Let go of what was read from a memory map, which would count as memory in use."""
    if not isinstance(table, np.memmap) or table.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return
    mapping: object = table
    while isinstance(mapping, np.ndarray):
        mapping = mapping.base
    if isinstance(mapping, mmap.mmap):
        mapping.madvise(mmap.MADV_DONTNEED)
