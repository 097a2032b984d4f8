"""The rows of a file of any format, in batches."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from vbmix.io.dialect import Dialect
from vbmix.io.formats.arrays import npy_batches, parquet_batches
from vbmix.io.formats.batch import Batch
from vbmix.io.formats.csv import text_batches
from vbmix.io.formats.open import OpenFile
from vbmix.io.formats.workbook import workbook_batches
from vbmix.io.structure.footer import without_footer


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

    if source.format in ("parquet", "npy"):
        typed = parquet_batches if source.format == "parquet" else npy_batches
        batches = typed(source, dialect, check_width)
    else:
        laid_out = text_batches if source.format == "text" else workbook_batches
        batches = without_footer(partial(laid_out, source, dialect, check_width), notes)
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
