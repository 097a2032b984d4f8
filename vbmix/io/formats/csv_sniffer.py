"""Split lines of text into fields, choosing the delimiter that best reads the first lines."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from statistics import mode
from typing import NamedTuple

from vbmix.core.columns.text import is_missing, looks_measured
from vbmix.io.dialect import Dialect

_DELIMITERS = {"\t": "tab", ";": "';'", "|": "'|'", ",": "','", " ": "space"}
_JUDGED_CELLS = 50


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


class Trial(NamedTuple):
    """How much a delimiter makes the lines look like a table. Each measure is from 0 to 1."""

    splitter: Splitter
    regular: float = 0  # the share of rows that have the usual number of fields
    headed: bool = False  # whether the line above the numbers, if any, has that many too
    numeric: float = 0  # the share of cells that are numbers
    has_names: bool = False  # whether there is such a line, with a name for every field

    @property
    def is_convincing(self) -> bool:
        named = self.has_names or self.splitter.delimiter == "\t"
        return self.regular == 1 and self.numeric > 0 and named

    @property
    def score(self) -> float:
        return 2 * self.regular + self.headed + self.numeric


def choose_splitter(lines: Sequence[str], dialect: Dialect, notes: list[str]) -> Splitter:
    """The splitter that `dialect` names, or the best one."""
    comment = _comment_mark(lines) if dialect.comment is None else dialect.comment
    comment = "" if comment == "none" else comment
    if dialect.delimiter:
        return _splitter(lines, dialect.delimiter, comment)
    trials = [_try(lines, delimiter, comment) for delimiter in _DELIMITERS]
    # Text is full of spaces, so they split a file only if nothing else fits both names and rows.
    if any(trial.is_convincing for trial in trials[:-1]):
        trials.pop()
    best, rival = sorted(trials, key=lambda trial: -trial.score)[:2]
    first, second = (_DELIMITERS[trial.splitter.delimiter] for trial in (best, rival))

    whole = [line for line in lines if line.strip() and not best.splitter.is_comment(line)]
    later = [line for line in whole[len(whole) // 3 + 1 :] if not re.search(r"[^\W\d]{2}", line)]
    if best.score and len(later) >= len(whole) / 4 and all(map(looks_measured, later)):
        # Each line is also one number, such as 20,5 or 1 200.
        if best.regular < 1 and not (best.headed and not looks_measured(whole[0])):
            return Splitter(";", comment)
        if not best.headed and dialect.header is None:
            raise ValueError(
                "The file may be one column with decimal commas or thousands separators, or "
                "several under a title. Say which with --delimiter ';' or --no-header."
            )
        if not best.headed and dialect.header:
            return Splitter(";", comment)
        if looks_measured(whole[0]):
            notes.append("Each line could also be one number; --delimiter ';' reads it so.")
    if not best.score:
        # One column. The delimiter is one that says nothing of the decimal mark.
        return Splitter("\t", comment)
    if rival.score == best.score and best.numeric and _differ(lines, best, rival):
        raise ValueError(
            f"The fields could be separated by {first} or by {second}. Say which with "
            f"--delimiter {first} or --delimiter {second}."
        )
    if rival.score > best.score - 0.5 and _differ(lines, best, rival):
        notes.append(f"Split the lines at {first}, not {second}; --delimiter overrides this.")
    return best.splitter


def _comment_mark(lines: Sequence[str]) -> str:
    """The usual mark, unless it starts most rows, as # does ranks and colours."""
    if lines and lines[0].startswith("//"):
        return "//"
    plain = next((at for at, line in enumerate(lines) if line.strip()[:1] not in "#"), -1)
    rows = [line for line in lines[plain + 1 :] if line.strip()]
    return "" if sum(bool(re.match(r" *#\w", row)) for row in rows) > len(rows) / 2 else "#"


def _splitter(lines: Sequence[str], delimiter: str, comment: str) -> Splitter:
    """Spaces after a delimiter are padding if they follow every one, or come before a quote."""
    splitter = Splitter(delimiter, comment)
    rows = [row for row in _records(lines, splitter) if not row.is_comment]
    cells = [cell for row in rows for cell in row.cells[1:_JUDGED_CELLS] if cell]
    padded = all(cell[0] == " " for cell in cells) or any(re.match(' +"', c) for c in cells)
    return replace(splitter, padded=padded and bool(cells))


def _records(lines: Sequence[str], splitter: Splitter) -> list[Line]:
    records = []
    with suppress(ValueError):  # the lines may end inside a quoted cell
        for record in splitter.records(iter(lines), 1):
            if not record.is_blank:
                records.append(record)
    return records


def _differ(lines: Sequence[str], *trials: Trial) -> bool:
    one, other = ([c.strip() for c in _records(lines, t.splitter)[-1].cells] for t in trials)
    return one != other


def _try(lines: Sequence[str], delimiter: str, comment: str) -> Trial:
    if not any(delimiter in line for line in lines):
        return Trial(Splitter(delimiter, comment))
    splitter = _splitter(lines, delimiter, comment)
    records = _records(lines, splitter)
    rows = [record for record in records if not record.is_comment]
    counted = [row for row in rows if _count_numbers(row)]
    body, width = typical_rows(rows, counted)
    if width < 2 or (splitter.delimiter == " " and not counted):
        return Trial(splitter)
    n_filled = sum(not is_missing(cell) for row in body for cell in row.cells[:_JUDGED_CELLS])
    numeric = sum(map(_count_numbers, body)) / max(n_filled, 1)
    first = next(row for row in [*counted, *rows] if len(row.cells) == width)
    above = records[records.index(first) - 1] if first is not records[0] else first
    # R writes no name for its row names.
    headed = above.fits(width) or len(above.cells) == width - 1 > 1
    # A quote that cannot be closed ends the reading early.
    unread = sum(bool(line.strip()) for line in lines[records[-1].line + records[-1].n_lines - 1 :])
    regular = sum(len(row.cells) == width for row in body) / (len(body) + unread / 2)
    return Trial(splitter, regular, headed, numeric, above is not first and above.fits(width))


def _count_numbers(row: Line) -> int:
    cells = (cell.strip() for cell in row.cells[:_JUDGED_CELLS])
    return sum(looks_measured(cell) and cell == cell.strip(",") for cell in cells)
