"""A file as a source of chunks, for tables that do not fit in memory."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from vbmix.core.chunks import iterate_chunks
from vbmix.io.cells import file_kind, open_npy, read_batches
from vbmix.io.dialect import Dialect
from vbmix.io.features import Columns
from vbmix.io.tables import choose_columns, without_blanks


class FileChunks:
    """The measurements of a file, which can be iterated over any number of times.

    Attributes:
        columns, set_aside, notes: as for `Table`, judged from the first batch of rows.
        n_rows: the number of rows.
    """

    def __init__(
        self, path: Path, columns: Sequence[str] | None, ignore: Sequence[str], dialect: Dialect
    ) -> None:
        self.notes: list[str] = []
        self.set_aside: dict[str, str] = {}
        self._values = self._convert(path, columns, ignore, dialect)
        self.n_rows = len(self._values)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iterate_chunks(self._values)

    def _convert(
        self, path: Path, columns: Sequence[str] | None, ignore: Sequence[str], dialect: Dialect
    ) -> np.ndarray:
        """Parse the file once, into a temporary binary file that later passes map."""
        marks: dict[str, str] = {}
        known: list[str] = []
        with tempfile.TemporaryFile() as spool:
            for cells in read_batches(path, dialect, self.notes):
                source = Columns(without_blanks(cells, self.notes, known))
                if not known:
                    known = source.frame.columns
                    self.columns, self.set_aside = choose_columns(source, columns, ignore)
                    if file_kind(path) == "npy" and self.columns == tuple(known):
                        return open_npy(path)
                marks |= source.decimal_marks([name for name in self.columns if name not in marks])
                spool.write(source.numbers(self.columns, marks)[0].tobytes())
            if not known:
                raise ValueError(f"{path} has no rows of data.")
            spool.flush()
            return np.memmap(spool, np.float64, "r").reshape(-1, len(self.columns))


def file_chunks(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    ignore: Sequence[str] = (),
    dialect: Dialect | None = None,
) -> FileChunks:
    """Open a CSV, Parquet or .npy file for `vbmix.fit_stream` or `vbmix.BinCounts`.

    The arguments are those of `read_table`. CSV and Parquet take 8 bytes a cell of temporary disk.
    """
    return FileChunks(Path(path), columns, ignore, dialect or Dialect())
