"""Split lines of text into fields."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from statistics import mode
from typing import NamedTuple

from vbmix.io.columns.parse_numbers import is_missing


class Line(NamedTuple):
    """One row as it stands in the file."""

    line: int
    cells: list[str]
    is_comment: bool = False
    n_lines: int = 1  # more if a quoted cell holds line breaks

    @property
    def is_blank(self) -> bool:
        return not "".join(self.cells).strip()

    def fits(self, width: int) -> bool:
        """Whether it has `width` fields, or more that are empty."""
        return len(self.cells) >= width and not "".join(self.cells[width:]).strip()


def typical_rows(rows: list[Line], with_numbers: list[Line]) -> tuple[list[Line], int]:
    """Rows that are surely the table's, and their usual width.

    The later rows are the table whatever stands above it; those with numbers are no footnotes.
    """
    rows = with_numbers if len(with_numbers) >= max(1, len(rows) / 4) else rows
    later = rows[len(rows) // 3 :]
    return later, mode(len(row.cells) for row in later) if later else 0


@dataclass(frozen=True)
class Splitter:
    """One way to split a file."""

    delimiter: str
    comment: str = ""
    padded: bool = False  # spaces after a delimiter belong to no cell

    def is_comment(self, line: str) -> bool:
        if not self.comment or not line.lstrip(" ").startswith(self.comment):
            return False
        # A column can be called "#", and a spreadsheet writes its errors as #N/A or #DIV/0!.
        first = line.strip() if self.delimiter == " " else line.partition(self.delimiter)[0]
        word = re.split(r"[\s,;|]", line, maxsplit=1)[0]
        return not (re.match(r" *#($|NA\b| of )", first) or (word[:1] == "#" and is_missing(word)))

    def records(self, lines: Iterator[str], number: int) -> Iterator[Line]:
        """The records of `lines`, of which the first has this `number`. Reads no line ahead."""
        csv.field_size_limit(2**27)
        for line in lines:
            line = line.lstrip("\ufeff").rstrip("\x1a")
            if self.is_comment(line):
                cells = self._split(line.lstrip(self.comment + " ").strip(" \n").replace('"', ""))
                record = Line(number, cells, is_comment=True)
            elif '"' in line:
                record = self._quoted(line, lines, number)
            else:
                record = Line(number, self._split(line.rstrip("\n")))
            yield record
            number += record.n_lines

    def _split(self, line: str) -> list[str]:
        if self.delimiter == " ":
            return re.split("[ \t]+", line.strip())
        cells = line.split(self.delimiter)
        return [cell.lstrip(" ") for cell in cells] if self.padded else cells

    def _quoted(self, line: str, rest: Iterator[str], number: int) -> Line:
        spaced = self.delimiter == " "
        line = line.strip() + "\n" if spaced else line.rstrip("\n") + "\n"
        skip = self.padded or spaced
        reader = partial(csv.reader, delimiter=self.delimiter, skipinitialspace=skip)
        try:
            cells = next(reader([line]))
            if not cells[-1].endswith("\n"):
                return Line(number, cells)
            # A quote left open would swallow the rows below it, so this one must close properly.
            several = reader(chain([line], rest), strict=True)
            return Line(number, next(several), n_lines=several.line_num)
        except csv.Error as error:
            raise ValueError(
                f"Line {number} cannot be read: a quote opens there and takes in the rows below. "
                "Close or remove it."
            ) from error
