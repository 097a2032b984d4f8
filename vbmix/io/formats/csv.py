"""Read a delimited text file in batches: polars for regular blocks, and by record for the rest."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from io import StringIO
from itertools import chain, islice
from typing import TextIO

import numpy as np
import polars as pl

from vbmix.io.columns.parse_numbers import looks_numeric
from vbmix.io.dialect import Dialect
from vbmix.io.formats.batch import Batch, batch_rows, name_lines
from vbmix.io.formats.csv_sniffer import choose_splitter
from vbmix.io.formats.encoding import detect_encoding
from vbmix.io.formats.lines import Line, Splitter
from vbmix.io.formats.open import OpenFile
from vbmix.io.structure.header import HEAD_ROWS, find_layout

_HEAD_CHARACTERS = 2**18
_LONGEST_LINE = 2**25


def text_batches(
    source: OpenFile, dialect: Dialect, check_width: Callable[[int], None], notes: list[str]
) -> Iterator[Batch]:
    """The rows below the header, as text."""
    encoding = dialect.encoding or detect_encoding(source, notes)
    try:
        with source.path.open(encoding=encoding) as file:
            number, lines = (dialect.skip_rows or 0) + 1, _head(source, file, dialect)
            if lines and (declared := re.fullmatch(r'"?sep=(.)"?\1*\n', lines[0], re.I)):
                dialect = replace(dialect, delimiter=dialect.delimiter or declared[1])
                number, lines = number + 1, lines[1:]
            splitter = choose_splitter(lines, dialect, notes)
            head = list(_records_from(lines, file, splitter, number))
            if (layout := find_layout(head, dialect, notes)) is None:
                return
            check_width(layout.n_numeric)
            file.seek(0)
            for _ in range(layout.first_line - 1):
                file.readline()
            size = batch_rows(len(layout.names)) * sum(map(len, lines)) // len(lines)
            reader = _BlockReader(source, layout.names, splitter, dialect)
            yield from reader.batches(file, layout.first_line, min(size, 2**26))
            notes += reader.notes()
    except UnicodeError as error:
        raise ValueError(
            f"{source.name} is not {encoding} text. Name its encoding with --encoding."
        ) from error


def _head(source: OpenFile, file: TextIO, dialect: Dialect) -> list[str]:
    """The first lines: enough to judge the table by, however many comments come before it."""
    lines: list[str] = []
    n_rows = n_characters = 0
    for line in islice(iter(lambda: file.readline(_LONGEST_LINE), ""), dialect.skip_rows, None):
        if len(line) == _LONGEST_LINE:
            raise ValueError(
                f"{source.name} has a line of over 32 MiB. Save it as Parquet or .npy."
            )
        lines.append(line.lstrip("\ufeff"))
        n_rows += bool(line.strip()) and not line.startswith(dialect.comment or "#")
        n_characters += len(line)
        if n_rows >= (HEAD_ROWS if n_characters < _HEAD_CHARACTERS else 6) or len(lines) > 10_000:
            break
    return lines


def _records_from(
    lines: list[str], file: TextIO, splitter: Splitter, number: int
) -> Iterator[Line]:
    """The records that start in `lines`. The last may go on in `file`."""
    for record in splitter.records(chain(lines, file), number) if lines else ():
        yield record
        if record.line + record.n_lines >= number + len(lines):
            return


class _BlockReader:
    def __init__(
        self, source: OpenFile, names: list[str], splitter: Splitter, dialect: Dialect
    ) -> None:
        self.source, self.names, self.splitter = source, names, splitter
        self.dialect = replace(dialect, delimiter=splitter.delimiter)
        self.schema = dict.fromkeys(names, pl.String)
        self.comments: list[int] = []
        self.merged: list[int] = []

    def batches(self, file: TextIO, number: int, size: int) -> Iterator[Batch]:
        while block := file.read(size) + file.readline():
            if (frame := self._regular(block)) is not None:
                yield Batch(frame, np.arange(number, number + len(frame)), self.dialect)
                number += len(frame)
            else:
                records = list(_records_from(list(StringIO(block)), file, self.splitter, number))
                yield self._irregular(records)
                number = records[-1].line + records[-1].n_lines

    def notes(self) -> Iterator[str]:
        if self.comments:
            yield f"Skipped {name_lines(self.comments)} as comments; --comment none reads them."
        if self.merged:
            yield (
                f"At {name_lines(self.merged)}, a quoted cell holds lines that look like rows. "
                "If they are rows, remove the quotes."
            )

    def _regular(self, block: str) -> pl.DataFrame | None:
        """The block, if each of its lines is one row of the table's width."""
        delimiter, comment = self.splitter.delimiter, self.splitter.comment
        odd = ["\ufeff", "\x1a", "\t" * (delimiter == " ")]
        if self.splitter.padded or not delimiter.isascii() or any(c and c in block for c in odd):
            return None
        if comment and comment in block and re.search(f"^ *{re.escape(comment)}", block, re.M):
            return None
        if delimiter == " " and re.search("^ |  | $", block, re.M):
            return None
        # polars would unpack a block that starts as zlib does, with x^, so a blank line leads.
        content = ("\n" + block + "\n" * (not block.endswith("\n"))).encode()
        with suppress(pl.exceptions.PolarsError):
            frame = pl.read_csv(
                content, has_header=False, separator=delimiter, schema=self.schema, skip_lines=1
            )
            # polars refuses a long line but pads a short one, which the delimiters then betray.
            octets = np.frombuffer(content, np.uint8, offset=1)
            n_lines, n_delimiters = (np.count_nonzero(octets == ord(c)) for c in "\n" + delimiter)
            spare = int(n_delimiters) - len(frame) * (frame.width - 1)
            if '"' in block:
                spare -= sum(int(c.str.count_matches(delimiter, literal=True).sum()) for c in frame)
            if n_lines == len(frame) and not spare:
                return frame
        return None

    def _irregular(self, records: list[Line]) -> Batch:
        width, rows, lines, ragged = len(self.names), [], [], {}
        for record in records:
            cells = record.cells
            if record.is_comment:
                self.comments.append(record.line)
                continue
            if record.n_lines > 1 and self._holds_rows(record):
                self.merged.append(record.line)
            if len(cells) != width:
                if len(cells) < 2 and record.is_blank:
                    continue
                if not record.fits(width) and not record.is_blank:
                    ragged[record.line] = (
                        f"Line {record.line} of {self.source.name} has {len(cells)} fields where "
                        f"the table has {width}: {', '.join(cells)[:60]!r}. Mend or remove it, or "
                        "set --delimiter, --skip-rows or --skip-footer."
                    )
                cells = (cells + [""] * width)[:width]
            rows.append(cells)
            lines.append(record.line)
        frame = pl.DataFrame(rows, self.schema, orient="row")
        return Batch(frame, np.array(lines, int), self.dialect, ragged=ragged)

    def _holds_rows(self, record: Line) -> bool:
        """Whether, without its quotes, each line of a record has numbers in the same fields."""
        delimiter = self.splitter.delimiter
        lines = delimiter.join(record.cells).split("\n")
        shapes = {tuple(map(looks_numeric, line.split(delimiter))) for line in lines}
        return len(shapes) == 1 and any(shapes.pop())
