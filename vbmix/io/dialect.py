"""How a text table is written: its encoding, its delimiter, and where its header is."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from vbmix.io.numbers import is_missing, looks_numeric

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949"]
_DELIMITERS = ("\t", ";", "|", ",")
HEAD_ROWS = 500


@dataclass(frozen=True)
class Dialect:
    """Settings that settle an ambiguous file. Each is detected when left None."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        named = {"tab": "\t", "\\t": "\t", "space": " "}
        object.__setattr__(self, "delimiter", named.get(self.delimiter or "", self.delimiter))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"--delimiter must be one character or 'tab', not {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise ValueError(f"--skip-rows cannot be negative: {self.skip_rows}.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"--encoding {self.encoding!r} is not a known encoding.") from None


def detect_encoding(path: Path, notes: list[str]) -> str:
    """What the file marks, else UTF-8 if all of it is, else the likeliest Windows code page."""
    with path.open("rb") as file:
        block = file.read(2**20)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        even, odd = block[0::2].count(0), block[1::2].count(0)
        if max(even, odd) > len(block) / 4 > 10 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        if even or odd:
            raise ValueError(f"{path} is not a text table. Use CSV, TSV, Parquet, xlsx or .npy.")
        while block:
            block += file.readline()
            try:
                block.decode("utf-8")
            except UnicodeDecodeError as error:
                if len(
                    re.findall("[^\0-\x7f\ufffd]", text := block.decode("utf-8", "replace"))
                ) > text.count("\ufffd"):
                    excerpt = block[max(0, error.start - 20) : error.end + 20]
                    raise ValueError(
                        f"{path} is UTF-8 but for a stray byte, near {excerpt!r}. Mend it, or "
                        "name the encoding with --encoding."
                    ) from None
                encoding = _code_page(block)
                notes.append(
                    f"The file is not UTF-8; read as {encoding}. --encoding overrides this."
                )
                return encoding
            block = file.read(2**20)
    return "utf-8"


def _code_page(block: bytes) -> str:
    from charset_normalizer import from_bytes

    # A few accents among ASCII give a detector too little to go on, and are nearly always cp1252.
    unusual = b"\n".join(line for line in block.splitlines() if not line.isascii())
    runs = [len(run) for run in bytes(byte > 127 for byte in unusual).split(b"\0") if run]
    if sum(runs) < 2 * len(runs) and "\ufffd" not in unusual.decode("cp1252", "replace"):
        return "cp1252"
    guess = from_bytes(unusual, cp_isolation=_CODE_PAGES).best()
    return guess.encoding if guess else "latin-1"


def detect_delimiter(head: str) -> str:
    """The delimiter that cuts the most lines into one number of fields, some of them numbers."""
    first_line = head.lstrip().partition("\n")[0].strip().strip('"')
    if len(first_line) == 5 and first_line.lower().startswith("sep="):
        return first_line[4]

    def fitness(delimiter: str) -> tuple[bool, float]:
        reader = csv.reader(
            io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [row for row in islice(reader, HEAD_ROWS) if any(row)]
        except csv.Error:
            return False, 0
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        cells = [cell for row in rows[-20:] for cell in row]
        numeric = sum(map(looks_numeric, cells)) / max(len(cells), 1)
        return width > 1 and numeric > 0, round(count / max(len(rows), 1), 1)

    # Ties go to the earlier, since a comma may also be a decimal mark.
    best = max(_DELIMITERS, key=fitness)
    return best if fitness(best)[0] else " " if fitness(" ")[0] else ","


def count_preamble(rows: list[list[str]]) -> int:
    """How many leading rows are titles or blanks rather than part of the table."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    body = [count for count in filled[len(rows) // 2 :] if count]
    typical = sorted(body)[len(body) // 2] if body else 0
    for position, (row, count) in enumerate(zip(rows, filled, strict=True)):
        numeric = [looks_numeric(cell) or is_missing(cell) for cell in row if cell.strip()]
        comment = bool(row) and row[0].startswith("#") and len(row) != len(rows[-1])
        following = rows[position + 1] if position + 1 < len(rows) else []
        names_follow = not any(map(looks_numeric, following)) and not all(
            map(is_missing, following)
        )
        sparse = count < typical and (count <= max(1, typical // 2) or names_follow)
        full_width = len(row) == len(rows[-1]) and not names_follow
        # A header may leave its index columns blank, but a title does not reach the last column.
        is_data = full_width and (any(numeric) or (len(row) > 1 and bool(row[-1].strip())))
        if count and not comment and (not sparse or is_data):
            return position
    return 0


def has_header(rows: list[list[str]]) -> bool:
    """Whether the first row names the columns, judged by the columns that hold numbers."""
    above, whole, numeric_columns = [], True, 0
    for column, first in enumerate(rows[0]):
        cells = [
            row[column] for row in rows[1:] if column < len(row) and not is_missing(row[column])
        ]
        if cells and sum(map(looks_numeric, cells)) > len(cells) / 2:
            numeric_columns += 1
            if first.strip():
                above.append(first.strip())
                whole &= all(cell.strip().lstrip("-").isdigit() for cell in cells)
    numbers = [cell for cell in above if looks_numeric(cell)]
    words = [cell for cell in above if not looks_numeric(cell) and not is_missing(cell)]
    if not numbers and (above or not numeric_columns):
        return bool(words) or not above
    # Names such as 0, 1, 2 or 1990, 2000, 2010 are numbers too.
    steps = (
        [int(b) - int(a) for a, b in pairwise(numbers)] if all(map(str.isdigit, numbers)) else [0]
    )
    rising = len(steps) > 0 and min(steps) > 0
    named = set(steps) == {1} and (numbers[0] in ("0", "1") or len(numbers[0]) == 4)
    if len(words) > len(numbers) or (named and not whole) or rows[0] == ["", "0"]:
        return True
    if numbers and not words and not (rising and len(numbers) > 2 and (named or not whole)):
        return False
    raise ValueError(
        f"The first row ({', '.join(rows[0][:6])}) could be names or data. "
        "Say which with --header or --no-header."
    )
