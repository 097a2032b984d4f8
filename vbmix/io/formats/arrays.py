"""Read Parquet and .npy files in batches. Their columns keep their types."""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from vbmix.io.dialect import Dialect
from vbmix.io.formats.batch import Batch, batch_rows, numbered_names
from vbmix.io.formats.open import OpenFile


def parquet_batches(
    source: OpenFile, dialect: Dialect, check_width: Callable[[int], None]
) -> Iterator[Batch]:
    try:
        table = pl.scan_parquet(source.path, glob=False)
        types = table.collect_schema().dtypes()
        check_width(sum(dtype.is_numeric() for dtype in types))
        step = 8 * batch_rows(len(types))
        for start in range(0, table.select(pl.len()).collect().item(), step):
            yield _numbered(table.slice(start, step).collect(), start, dialect)
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"{source.name} is a damaged Parquet file: {error}") from error


def npy_batches(
    source: OpenFile, dialect: Dialect, check_width: Callable[[int], None]
) -> Iterator[Batch]:
    array = open_npy(source)
    check_width(array.shape[1])
    names, step = numbered_names(array.shape[1]), 8 * batch_rows(array.shape[1])
    for start in range(0, len(array) if array.size else 0, step):
        rows = np.array(array[start : start + step], float)
        yield _numbered(pl.DataFrame(rows, names, orient="row"), start, dialect)


def open_npy(source: OpenFile) -> np.ndarray:
    """A .npy file as a read-only memory map of shape (rows, columns)."""
    try:
        array = np.load(source.path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{source.name} is not a whole .npy file of numbers: {error}") from error
    if array.ndim != 2 or array.dtype.kind not in "fiub":
        raise ValueError(
            f"{source.name} must hold a 2-d array of numbers, not {array.shape} {array.dtype}. "
            "Save it as (rows, columns) floats."
        )
    return array


def _numbered(frame: pl.DataFrame, start: int, dialect: Dialect) -> Batch:
    settings = Dialect(decimal=dialect.decimal, missing=dialect.missing)
    return Batch(frame, start + 1 + np.arange(len(frame)), settings)
