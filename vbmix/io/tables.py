"""Read a user's table, whole or in chunks: the measurements, and all else for the output."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryFile

import jax
import numpy as np
import polars as pl

from vbmix.core.columns.intervals import HostCells, Intervals, is_missing, of_ends, points
from vbmix.core.columns.schema import Schema
from vbmix.core.columns.text import looks_measured
from vbmix.core.large.chunks import iterate_chunks
from vbmix.io.columns.censoring import StatedBounds
from vbmix.io.columns.select import Categories, Selection, describe
from vbmix.io.dialect import Dialect
from vbmix.io.formats.arrays import npy_batches, open_npy, parquet_batches
from vbmix.io.formats.batch import Batch, batch_rows, joined, without_blanks
from vbmix.io.formats.csv import text_batches
from vbmix.io.formats.open import OpenFile, open_source
from vbmix.io.formats.packages import package_batches
from vbmix.io.formats.workbook import workbook_batches
from vbmix.io.structure.footer import without_footer

_LAID_OUT = {"text": text_batches, "workbook": workbook_batches}
_READERS = {**_LAID_OUT, "parquet": parquet_batches, "npy": npy_batches}


@dataclass(frozen=True)
class Table:
    """A file's contents.

    Attributes:
        frame: every row and column; measurements are spelled with a decimal point.
        columns: the names of the measurements, categories included.
        values: (rows, measurements) float64, NaN where missing; a category holds codes. It is
            `Intervals` of two such arrays if some cell is censored.
        set_aside: the other columns, each with the reason.
        notes: what was guessed or passed over while reading.
        schema: the description of `columns`.
        candidates: the columns set aside that could be categories.

    Examples:
        >>> np.savetxt("rows.csv", x, delimiter=",", header="a,b", comments="")
        >>> table = vbmix.io.read_table("rows.csv", ignore=["b"])
        >>> table.columns, list(table.set_aside), table.frame.shape
        (('a',), ['b'], (400, 2))
    """

    frame: pl.DataFrame
    columns: tuple[str, ...]
    values: HostCells
    set_aside: dict[str, str]
    notes: tuple[str, ...]
    schema: Schema = field(default_factory=lambda: Schema(()))
    candidates: tuple[str, ...] = ()


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    ignore: Sequence[str] = (),
    categories: Categories = (),
    dialect: Dialect | None = None,
    max_columns: int | None = None,
    keep_blank: bool = True,
) -> Table:
    """Read delimited text, a workbook, Parquet, .npy, or a file of Stata, SPSS or SAS.

    Args:
        path: the file, which may be compressed; or "-" for standard input.
        columns: the measurements, in this order. By default, every numeric column that is not a
            date, a row number or a code.
        ignore: columns that are not measurements, whatever they hold.
        categories: names of columns to take in as categories; "all" for every column of text
            whose levels rows share; or a fit's schema, to code `columns` as that fit does.
        dialect: settings for a file that is ambiguous. None detects them all.
        max_columns: without `columns`, refuse a file with more columns of numbers than this,
            before its rows are read. None sets no limit.
        keep_blank: without `columns`, whether a column with nothing observed stays a measurement,
            as it must in new rows for a fitted model. If false it is set aside.

    Returns:
        The file's cells, and its measurements as (n, d) `values`.

    Examples:
        >>> np.savetxt("rows.csv", x, delimiter=",", header="a,b", comments="")
        >>> table = vbmix.io.read_table("rows.csv")
        >>> print(table.columns, table.values.shape, np.isnan(table.values).sum())
        ('a', 'b') (400, 2) 20
    """
    limit = None if columns else max_columns
    with open_source(Path(path)) as source, noting() as notes:
        dialect = _with_listed_limits(dialect or Dialect(), notes)
        cells = joined(read_batches(source, dialect, notes, limit, ignore))
        cells = without_blanks(cells, notes)
        censoring = StatedBounds(dialect, cells.frame.columns)
        chosen = Selection(cells, columns, ignore, categories, censoring, notes)
        values, frame = chosen.values(cells)
        levels = chosen.conclude(*jax.tree.leaves(values))
        if not keep_blank and not all(stay := chosen.set_blanks_aside()):
            values = values[:, stay]
            blank = (name for name, why in chosen.set_aside.items() if why == "blank")
            frame = frame.with_columns(cells.frame[n] for n in blank if n not in censoring.pairs)
    step = batch_rows(values.shape[1])
    chunks = [values[start : start + step] for start in range(0, len(values), step)]
    if (hollow := cells.lines[np.all(is_missing(values), axis=1)]).size:
        notes.append(
            f"Rows with no measurement at all: {hollow.size}, the first in row {hollow[0]}."
        )
    if source.format in _LAID_OUT:
        frame = frame.with_columns(c.fill_null("") for c in frame if c.name in chosen.set_aside)
    schema = describe(chosen.columns, levels, chunks)
    return Table(
        frame, chosen.columns, values, chosen.set_aside, tuple(notes), schema, chosen.candidates
    )


class FileChunks:
    """The measurements of a file, which yield (rows, d) chunks any number of times.

    One with censored cells is `Intervals`. The columns are judged from the first batch of rows.

    Attributes:
        columns: the names of the measurements, categories included.
        set_aside: the other columns, each with the reason.
        candidates: the columns set aside that could be categories.
        notes: what was guessed or passed over while reading.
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
        keep_blank: bool = True,
    ) -> None:
        limit = None if columns else max_columns
        known: list[str] = []
        # The file is parsed once, into a temporary binary file that later passes map. The upper
        # ends get another, from the first censored cell on.
        with (
            open_source(path) as source,
            noting() as self.notes,
            TemporaryFile() as spool,
            TemporaryFile() as uppers,
        ):
            dialect, spools = _with_listed_limits(dialect, self.notes), [spool]
            for cells in read_batches(source, dialect, self.notes, limit, ignore):
                cells = without_blanks(cells, self.notes, known)
                if not known:
                    known = cells.frame.columns
                    censoring = StatedBounds(dialect, known)
                    chosen = Selection(cells, columns, ignore, categories, censoring, self.notes)
                values = chosen.values(cells)[0]
                as_it_is = chosen.columns == tuple(known) and categories in ((), [], "all")
                as_it_is &= source.format == "npy" and not (dialect.missing or censoring.limits)
                if as_it_is and not is_missing(values).all(axis=0).any():  # else it may be blank
                    self._ends = [open_npy(source)]
                    break
                if isinstance(values, Intervals) and len(spools) == 1:
                    spool.seek(0)
                    shutil.copyfileobj(spool, uppers)
                    spools.append(uppers)
                for file, end in zip(spools, jax.tree.leaves(values) * 2, strict=False):
                    file.write(end.tobytes())
                    file.flush()
            else:
                width = len(chosen.columns)
                self._ends = [np.memmap(f, np.float64, "r+").reshape(-1, width) for f in spools]
            self._categories = chosen.conclude(*self._ends)
            self._stay = [True] if keep_blank else chosen.set_blanks_aside()
        self.columns, self.set_aside = chosen.columns, chosen.set_aside
        self.candidates, self.n_rows = chosen.candidates, len(self._ends[0])

    def __iter__(self) -> Iterator[HostCells]:
        for ends in zip(*map(iterate_chunks, self._ends), strict=True):
            chunk = of_ends(ends[0], ends[-1])
            yield chunk if all(self._stay) else chunk[:, self._stay]

    @cached_property
    def schema(self) -> Schema:
        """The description of the columns, from all the rows. `fit_stream` reads it."""
        return describe(self.columns, self._categories, self)


def file_chunks(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    ignore: Sequence[str] = (),
    categories: Categories = (),
    dialect: Dialect | None = None,
    max_columns: int | None = None,
    keep_blank: bool = True,
) -> FileChunks:
    """Open a CSV, Parquet or .npy file for `vbmix.fit_stream` or `vbmix.BinCounts`.

    CSV and Parquet take 8 bytes a cell of temporary disk, or 16 if some cell is censored.

    Args:
        path: the file, which may be compressed.
        columns: the measurements, in this order. None chooses them as `read_table` does.
        ignore: columns that are not measurements, whatever they hold.
        categories: as for `read_table`.
        dialect: settings for a file that is ambiguous. None detects them all.
        max_columns: without `columns`, the most columns of numbers to accept. None sets no limit.
        keep_blank: as for `read_table`.

    Returns:
        An iterable of (rows, d) arrays, or `Intervals`, that can be read any number of times.

    Examples:
        >>> np.savetxt("rows.csv", x, delimiter=",", header="a,b", comments="")
        >>> sum(len(chunk) for chunk in vbmix.io.file_chunks("rows.csv"))
        400
    """
    dialect = dialect or Dialect()
    return FileChunks(Path(path), columns, ignore, dialect, categories, max_columns, keep_blank)


def _with_listed_limits(dialect: Dialect, notes: list[str]) -> Dialect:
    """With the limits that a file of them holds, in place of its name."""
    below, above = (
        [limit for given in getattr(dialect, option) for limit in _limits_in(given, notes)]
        for option in ("below", "above")
    )
    return replace(dialect, below=below, above=above)


def _limits_in(given: str, notes: list[str]) -> list[str]:
    if not os.path.isfile(given):
        return [given]
    plain = Dialect(skip_footer=0)
    with open_source(Path(given)) as source:
        frame = joined(read_batches(source, plain, [])).frame
    numeric = [c.name for c in frame if any(looks_measured(str(cell)) for cell in c.drop_nulls())]
    is_long = len(numeric) == 1 and frame.columns[0] not in numeric
    if not is_long and not (numeric and len(frame) == 1):
        raise ValueError(f"{given} must hold a column of names and one of limits, or one row.")
    table = read_table(given, numeric, dialect=plain)
    notes += [f"{given}: {note}" for note in table.notes]
    names = table.frame[:, 0] if is_long else numeric
    pairs = zip(names, points(table.values).ravel().tolist(), strict=True)  # of <0.5 too
    return [f"{name}={limit!r}" for name, limit in pairs if limit == limit]


class TooWideError(ValueError):
    """The first rows show more columns of numbers than the caller allows."""

    n_columns: int


def read_batches(
    source: OpenFile,
    dialect: Dialect,
    notes: list[str],
    max_columns: int | None = None,
    ignore: Sequence[str] = (),
) -> Iterator[Batch]:
    """At least one batch. What was guessed or passed over is added to `notes`."""

    def check_width(n_numeric: int) -> None:
        if max_columns is not None and n_numeric - len(ignore) > max_columns:
            error = TooWideError(
                f"{n_numeric} columns are over the limit of {max_columns}; use --columns."
            )
            error.n_columns = n_numeric
            raise error

    read = partial(_READERS.get(source.format, package_batches), source, dialect, check_width)
    batches = without_footer(read, notes) if source.format in _LAID_OUT else read(notes)
    if (first := next(batches, None)) is None:
        raise ValueError(f"{source.name} has no rows of data.")
    yield first
    yield from batches


@contextmanager
def noting() -> Iterator[list[str]]:
    """A list for notes. A refusal repeats them, since a wrong guess may be its cause."""
    notes: list[str] = []
    try:
        yield notes
    except ValueError as error:
        if not notes or isinstance(error, TooWideError):
            raise
        raise ValueError("\n".join([str(error), *notes[:5]])) from error
