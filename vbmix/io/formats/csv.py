"""Read a delimited text file in batches: polars for regular blocks, and by record for the rest."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from io import StringIO
from itertools import chain, islice
from typing import TextIO

import numpy as np
import polars as pl

from vbmix.core.columns.text import looks_numeric
from vbmix.io.dialect import Dialect
from vbmix.io.formats.batch import Batch, batch_rows, name_lines
from vbmix.io.formats.csv_sniffer import Line, Splitter, choose_splitter
from vbmix.io.formats.open import OpenFile
from vbmix.io.structure.header import HEAD_ROWS, find_layout

_HEAD_CHARACTERS = 2**18
_LONGEST_LINE = 2**25
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ALPHABETS = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"]
# Each of these code pages keeps its punctuation and its everyday characters in a few rows. Korean
# comes before Chinese because its rows lie within the Chinese ones.
_EVERYDAY = {
    "cp949": rb"[\xa1-\xa3\xa7\xb0-\xc8][\xa1-\xfe]",
    "gbk": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x87-\x98].",
    "cp950": rb"[\xa1-\xc6].",
}
_BLOCK_BYTES = 2**20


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


def detect_encoding(source: OpenFile, notes: list[str]) -> str:
    """What the file marks, else UTF-8 if all of it is, else the likeliest Windows code page."""
    with source.path.open("rb") as file:
        block = file.read(_BLOCK_BYTES)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        even, odd = block[0::2].count(0), block[1::2].count(0)
        if max(even, odd) > len(block) / 4 > 10 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        if even or odd:
            raise ValueError(
                f"{source.name} is not a text table: it holds NUL bytes. Use CSV, TSV, Parquet, "
                "a workbook or .npy. Unpack an archive; for text, name its encoding, as in "
                "--encoding utf-8."
            )
        while block := block + file.readline():
            try:
                block.decode("utf-8")
            except UnicodeDecodeError as error:
                encoding = _code_page(source, block, error.start)
                notes.append(
                    f"The file is not UTF-8; read as {encoding}. --encoding overrides this."
                )
                return encoding
            block = file.read(_BLOCK_BYTES)
    return "utf-8"


def _code_page(source: OpenFile, block: bytes, fault: int) -> str:
    from charset_normalizer import from_bytes

    unusual = b"\n".join([line for line in block.splitlines() if not line.isascii()][:1000])
    shares = {page: _everyday_share(unusual, page) for page in _EVERYDAY}
    if max(shares.values()) >= 0.8:
        return max(shares, key=shares.__getitem__)
    text = block.decode("utf-8", "replace")
    if len(re.findall("[^\0-\x7f\ufffd]", text)) > text.count("\ufffd"):
        raise ValueError(
            f"{source.name} is UTF-8 but for a stray byte, near "
            f"{block[max(0, fault - 20) : fault + 20]!r}. Mend it, or name another encoding, as "
            "in --encoding latin-1."
        )
    if b"\n" not in block and re.search(rb"[\x80-\x9f]", block):
        return "mac-roman"  # Excel's "CSV (Macintosh)", whose lines end with a bare return
    # A few accents among ASCII give a detector too little to go on, and are nearly always cp1252.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", unusual)]
    if sum(runs) < 2 * len(runs) and "\ufffd" not in unusual.decode("cp1252", "replace"):
        return "cp1252"
    guess = from_bytes(unusual, cp_isolation=_ALPHABETS).best()
    guess = guess or from_bytes(unusual, cp_isolation=list(_EVERYDAY)).best()
    return guess.encoding if guess else "latin-1"


def _everyday_share(content: bytes, page: str) -> float:
    """The share of everyday characters among those beyond ASCII, if `page` makes words of them."""
    try:
        words = re.findall("[^\0-\x7f]+", content.decode(page))
    except UnicodeDecodeError:
        return 0
    if max(map(len, words), default=0) < 2:
        return 0  # an accent and the letter after it can pass for one character
    codes = [character.encode(page, "replace") for character in "".join(words)]
    return sum(bool(re.fullmatch(_EVERYDAY[page], code)) for code in codes) / len(codes)
