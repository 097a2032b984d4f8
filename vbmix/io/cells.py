"""From a file to named columns. Text formats give text; nothing is interpreted yet."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from vbmix.io.dialect import (
    HEAD_ROWS,
    Dialect,
    count_preamble,
    detect_delimiter,
    detect_encoding,
    has_header,
)
from vbmix.io.numbers import looks_numeric

_BATCH_CELLS = 2**19
_TOTALS = ("total", "totals", "grand total", "sum", "summe")

Line = tuple[int, list[str]]


@dataclass(frozen=True)
class Cells:
    """Part or all of a table, with where each row stands in the file, for messages."""

    frame: pl.DataFrame
    lines: np.ndarray
    dialect: Dialect

    def keep(self, rows: Any) -> "Cells":
        return replace(self, frame=self.frame.filter(rows), lines=self.lines[rows])


def file_kind(path: Path) -> str:
    """ "parquet", "npy", "excel" or "text", from the first bytes rather than the name."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is {'not a file' if path.exists() else 'not there'}.")
    with path.open("rb") as file:
        start = file.read(6)
    if not start:
        raise ValueError(f"{path} is empty.")
    kinds = {b"PAR1": "parquet", b"\x93NUMPY": "npy", b"PK\x03\x04": "excel", b"\xd0\xcf": "excel"}
    return next((kind for mark, kind in kinds.items() if start.startswith(mark)), "text")


def read_batches(path: Path, dialect: Dialect, notes: list[str]) -> Iterator[Cells]:
    """The rows of a file in batches. What was guessed or passed over is added to `notes`."""
    kind = file_kind(path)
    if kind == "text":
        yield from _text_batches(path, dialect, notes)
    elif kind == "excel":
        lines = _sheet_lines(path, dialect.sheet, notes)
        yield from _tabulate(path, lines, replace(dialect, delimiter=","), notes)
    else:
        first = 1
        for frame in _parquet_frames(path) if kind == "parquet" else _npy_frames(path):
            yield Cells(frame, first + np.arange(len(frame)), dialect)
            first += len(frame)


def _parquet_frames(path: Path) -> Iterator[pl.DataFrame]:
    try:
        table = pl.scan_parquet(path, glob=False)
        n_rows, n_columns = table.select(pl.len()).collect().item(), len(table.collect_schema())
        step = max(1, 8 * _BATCH_CELLS // max(n_columns, 1))
        for start in range(0, n_rows, step):
            yield table.slice(start, step).collect()
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from error


def open_npy(path: Path) -> np.ndarray:
    """A .npy file as a read-only memory map of shape (rows, columns)."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers: {error}") from error
    if array.ndim != 2 or array.dtype.kind not in "fiub":
        raise ValueError(
            f"{path} must hold a 2-d array of numbers, not {array.shape} {array.dtype}."
        )
    return array


def numbered_names(n_columns: int) -> list[str]:
    return [f"column_{number}" for number in range(1, n_columns + 1)]


def _npy_frames(path: Path) -> Iterator[pl.DataFrame]:
    array = open_npy(path)
    step = max(1, 8 * _BATCH_CELLS // max(array.shape[1], 1))
    for start in range(0, len(array) if array.size else 0, step):
        rows = np.array(array[start : start + step], float)
        yield pl.DataFrame(rows, numbered_names(array.shape[1]), orient="row")


def _sheet_lines(path: Path, sheet: str | None, notes: list[str]) -> Iterator[Line]:
    import fastexcel

    try:
        book = fastexcel.read_excel(path)
        if sheet is not None and sheet not in book.sheet_names:
            raise ValueError(f"{path} has no sheet {sheet!r}, only {book.sheet_names}.")
        text, numbers = (
            book.load_sheet(sheet or 0, header_row=None, skip_rows=0, dtypes=dtype).to_polars()
            for dtype in ("string", "float")
        )
    except fastexcel.FastExcelError as error:
        raise ValueError(f"{path} is not a readable Excel workbook.") from error
    if sheet is None and len(book.sheet_names) > 1:
        notes.append(f"Read the first of the sheets {book.sheet_names}; --sheet picks another.")
    for line, (cells, values) in enumerate(zip(text.rows(), numbers.rows(), strict=True), start=1):
        yield line, [_exact(cell or "", value) for cell, value in zip(cells, values, strict=True)]


def _exact(cell: str, value: float | None) -> str:
    """The reader rounds a number when it gives it as text, so take its digits from the float."""
    rounded = value is not None and looks_numeric(cell) and float(cell) != value
    return repr(value) if rounded else cell


def _text_batches(path: Path, dialect: Dialect, notes: list[str]) -> Iterator[Cells]:
    encoding = dialect.encoding or detect_encoding(path, notes)
    csv.field_size_limit(2**27)
    try:
        with path.open(encoding=encoding, newline="") as file:
            head = "".join(
                islice(file, dialect.skip_rows or 0, (dialect.skip_rows or 0) + HEAD_ROWS)
            )
            dialect = replace(dialect, delimiter=dialect.delimiter or detect_delimiter(head))
            file.seek(0)
            text = (line.lstrip("\ufeff").rstrip("\x1a") for line in file)
            if dialect.delimiter == " ":
                text = (line.strip() for line in text)
            yield from _tabulate(
                path, _records(path, text, dialect.delimiter or ","), dialect, notes
            )
    except UnicodeError as error:
        raise ValueError(
            f"{path} is not {encoding} text. Name its encoding with --encoding."
        ) from error


def _records(path: Path, text: Iterable[str], delimiter: str) -> Iterator[Line]:
    """Split lines into fields. An unbalanced quote would swallow the rows after it unnoticed."""
    reader, start = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            inner = (
                [line for cell in row for line in cell.splitlines()[1:]]
                if reader.line_num > start
                else []
            )
            if any(
                line.count(delimiter) >= len(row) - 1 > 0
                and any(map(looks_numeric, line.split(delimiter)))
                for line in inner
            ):
                raise csv.Error(
                    "a quote opens there and takes in the rows below. Close or remove it"
                )
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {start} of {path} cannot be read: {error}.") from error


def _tabulate(
    path: Path, lines: Iterable[Line], dialect: Dialect, notes: list[str]
) -> Iterator[Cells]:
    """Find the header among the first lines, and hold every later line to its width."""
    skipped = dialect.skip_rows or 0
    lines = (
        line
        for line in lines
        if line[0] > skipped and (len(line[1]) > 1 or "".join(line[1]).strip())
    )
    head = list(islice(lines, HEAD_ROWS))
    skipped_titles: list[str] = []
    if dialect.skip_rows is None and head:
        preamble = count_preamble([row for _, row in head])
        if skipped_titles := [str(number) for number, row in head[:preamble] if any(row)]:
            notes.append(
                f"Took line {', '.join(skipped_titles)} for a title; --skip-rows overrides this."
            )
        head = head[preamble:]
    if not head:
        return
    named = has_header([row for _, row in head]) if dialect.header is None else dialect.header
    names = _unique_names(head[0][1] if named else [""] * len(head[0][1]), notes)
    if dialect.header is None and dialect.delimiter == "," and _is_one_column(skipped_titles, head):
        raise ValueError(
            f"{path} may be one column with decimal commas, or two under a title. "
            "Say which with --delimiter ';' or --no-header."
        )
    if not named and dialect.header is None:
        notes.append("Found no header; --header overrides this.")
    rows = (
        (number, _fit_width(path, number, row, len(names)))
        for number, row in chain(head[named:], lines)
    )
    last: list[Line] = []
    while batch := list(islice(rows, max(1, _BATCH_CELLS // len(names)))):
        numbers, cells = zip(*batch, strict=True)
        last = [*last, *(line for line in batch[-20:] if any(line[1]))][-3:]
        frame = pl.DataFrame(cells, dict.fromkeys(names, pl.String), orient="row")
        yield Cells(frame, np.array(numbers), dialect)
    for number, row in last:
        if row[0].strip(" :").lower() in _TOTALS:
            raise ValueError(f"Line {number} of {path} is a row of totals. Remove it.")


def _is_one_column(titles: list[str], head: list[Line]) -> bool:
    return (
        bool(titles)
        and all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row)) for _, row in head)
        and len(head[0][1]) > 1
    )


def _fit_width(path: Path, number: int, row: list[str], width: int) -> list[str]:
    if len(row) == width:
        return row
    if "".join(row[width:]).strip() or (len(row) < width and "".join(row).strip()):
        raise ValueError(
            f"Line {number} of {path} has {len(row)} fields where the first row has {width}: "
            f"{', '.join(row)[:60]!r}. Mend or remove it, or set --delimiter or --skip-rows."
        )
    return (row + [""] * width)[:width]


def _unique_names(header: list[str], notes: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for given, numbered in zip(header, numbered_names(len(header)), strict=True):
        name = stem = given.strip() or numbered
        if name.startswith("^") and name.endswith("$"):
            name = stem = f"{name} "  # polars would take the name for a pattern
        copy = 1
        while name in names:
            copy += 1
            name = f"{stem}_{copy}"
        if copy > 1:
            notes.append(f"The name {stem!r} repeats; the later column is called {name!r}.")
        names[name] = None
    return list(names)
