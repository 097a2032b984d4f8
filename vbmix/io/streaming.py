"""A file as a source of chunks, for tables that do not fit in memory."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from vbmix.core.chunks import iterate_chunks
from vbmix.core.schema import Schema
from vbmix.io.arrays import open_npy
from vbmix.io.batches import noting, read_batches
from vbmix.io.cells import without_blanks
from vbmix.io.dialect import Dialect
from vbmix.io.selection import Categories, Selection, describe
from vbmix.io.sources import Source, open_source


class FileChunks:
    """The measurements of a file, which can be iterated over any number of times.

    Attributes:
        columns, set_aside, candidates, notes: as for `Table`, judged from the first batch of rows.
        n_rows: the number of rows.
    """

    def __init__(
        self,
        path: Path,
        columns: Sequence[str] | None,
        ignore: Sequence[str],
        dialect: Dialect,
        categories: Categories = (),
        max_columns: int | None = None,
    ) -> None:
        limit = None if columns else max_columns
        with open_source(path) as source, noting() as self.notes:
            self._values, chosen = self._convert(
                source, dialect, columns, ignore, categories, limit
            )
            self._categories = chosen.conclude(self._values)
        self.columns, self.set_aside = chosen.columns, chosen.set_aside
        self.candidates, self.n_rows = chosen.candidates, len(self._values)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iterate_chunks(self._values)

    @cached_property
    def schema(self) -> Schema:
        """The description of the columns, from all the rows. `fit_stream` reads it."""
        return describe(self.columns, self._categories, self)

    def _convert(
        self,
        source: Source,
        dialect: Dialect,
        columns: Sequence[str] | None,
        ignore: Sequence[str],
        categories: Categories,
        max_columns: int | None,
    ) -> tuple[np.ndarray, Selection]:
        """Parse the file once, into a temporary binary file that later passes map."""
        known: list[str] = []
        with tempfile.TemporaryFile() as spool:
            for cells in read_batches(source, dialect, self.notes, max_columns, ignore):
                cells = without_blanks(cells, self.notes, known)
                if not known:
                    known = cells.frame.columns
                    chosen = Selection(cells, columns, ignore, categories, self.notes)
                values = chosen.values(cells)[0]
                as_it_is = chosen.columns == tuple(known) and categories in ((), [], "all")
                if source.format == "npy" and as_it_is and not dialect.missing:
                    return open_npy(source), chosen
                spool.write(values.tobytes())
            spool.flush()
            return np.memmap(spool, np.float64, "r+").reshape(-1, len(chosen.columns)), chosen


def file_chunks(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    ignore: Sequence[str] = (),
    categories: Categories = (),
    dialect: Dialect | None = None,
    max_columns: int | None = None,
) -> FileChunks:
    """Open a CSV, Parquet or .npy file for `vbmix.fit_stream` or `vbmix.BinCounts`.

    The arguments are those of `read_table`. CSV and Parquet take 8 bytes a cell of temporary disk.
    """
    return FileChunks(Path(path), columns, ignore, dialect or Dialect(), categories, max_columns)
