"""Read Parquet and .npy files in batches. Their columns keep their types."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from vbmix.core.columns.parse_numbers import blanked
from vbmix.io.dialect import Dialect
from vbmix.io.formats.batch import Batch, batch_rows, numbered_names, typed_batch
from vbmix.io.formats.open import OpenFile

# pandas stores a Period as a count of its unit since 1970.
_PERIOD = re.compile(r"period\[([YAQMD])(-[A-Z]{3})?]")


def parquet_batches(
    source: OpenFile, dialect: Dialect, check_width: Callable[[int], None], notes: list[str]
) -> Iterator[Batch]:
    try:
        periods, index = _pandas_columns(source)
        table = pl.scan_parquet(source.path, glob=False)
        types = table.collect_schema()
        if categories := [name for name, dtype in types.items() if dtype == pl.Categorical]:
            table = table.cast(_ordered(source, categories, notes))
        check_width(sum(dtype.is_numeric() for dtype in types.values()))
        step = 8 * batch_rows(len(types))
        # Other tools pass pandas' description on, even when they drop columns.
        periods = {name: unit for name, unit in periods.items() if name in types}
        numeric = (name for name in index if name in types and types[name].is_numeric())
        labels = dict.fromkeys(numeric, "the index") | dict.fromkeys(periods, "dates")
        for start in range(0, table.select(pl.len()).collect().item(), step):
            frame = table.slice(start, step).collect()
            frame = frame.with_columns(_spelled(frame[n], unit) for n, unit in periods.items())
            yield replace(typed_batch(frame, start, dialect), labels=labels)
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"{source.name} is a damaged Parquet file: {error}") from error
    except pl.exceptions.PanicException as error:
        raise ValueError(f"{source.name} cannot be read ({error}). Save it as CSV.") from error


def _ordered(source: OpenFile, names: list[str], notes: list[str]) -> dict[Any, pl.Enum]:
    """The type of each of these categories that has an order, which polars does not read."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        notes.append(
            f"The levels of {', '.join(names[:5])} are sorted. To keep an order that the file "
            'gives them, run pip install ".[arrow]" in your clone of vbmix.'
        )
        return {}
    try:
        with pq.ParquetFile(source.path) as file:
            types = file.schema_arrow
            ordered = [name for name in names if getattr(types.field(name).type, "ordered", False)]
            columns = {name: file.read([name])[name].unify_dictionaries() for name in ordered}
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{source.name} is a damaged Parquet file: {error}") from error
    return {n: pl.Enum(c.chunk(0).dictionary.to_pylist()) for n, c in columns.items() if len(c)}


def _pandas_columns(source: OpenFile) -> tuple[dict[str, str], list[str]]:
    """From what pandas says of a file that it wrote: the unit of each Period, and the index."""
    said = json.loads(pl.read_parquet_metadata(source.path).get("pandas", "{}"))
    periods = {}
    for column in said.get("columns", ()):
        name, dtype = column.get("field_name"), str(column.get("numpy_type"))
        zone = (column.get("metadata") or {}).get("timezone") or ""
        if re.fullmatch(r"[+-]\d\d:(?!00)\d\d", zone):
            raise ValueError(
                f"Column {name!r} of {source.name} has the time zone {zone}, which cannot be read. "
                'Give it a named zone, as with .dt.tz_convert("UTC"), or save it as text.'
            )
        if dtype.startswith("period["):
            if not (found := _PERIOD.fullmatch(dtype)):
                raise ValueError(
                    f"Column {name!r} of {source.name} holds {dtype}, which cannot be read. Save "
                    "it as text, with .astype(str)."
                )
            periods[name] = found[1].replace("A", "Y")
    return periods, [name for name in said.get("index_columns", ()) if isinstance(name, str)]


def _spelled(periods: pl.Series, unit: str) -> pl.Series:
    """A column of Periods as pandas prints them."""
    counts = periods.to_physical().fill_null(0).to_numpy()
    if unit == "Q":
        text = [f"{1970 + count // 4}Q{count % 4 + 1}" for count in counts]
    else:
        text = counts.astype(f"datetime64[{unit}]").astype(str).tolist()
    return blanked(pl.Series(periods.name, text), periods.is_null())


def npy_batches(
    source: OpenFile, dialect: Dialect, check_width: Callable[[int], None], notes: list[str]
) -> Iterator[Batch]:
    array = open_npy(source)
    check_width(array.shape[1])
    names, step = numbered_names(array.shape[1]), 8 * batch_rows(array.shape[1])
    for start in range(0, len(array) if array.size else 0, step):
        rows = np.array(array[start : start + step], float)
        yield typed_batch(pl.DataFrame(rows, names, orient="row"), start, dialect)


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
