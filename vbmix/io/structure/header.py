"""Find where a table starts among the first rows of a file, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

import numpy as np

from vbmix.core.columns.doubts import are_whole
from vbmix.core.columns.text import is_missing, looks_censored, looks_measured, looks_numeric
from vbmix.io.dialect import Dialect
from vbmix.io.formats.batch import name_lines, numbered_names
from vbmix.io.formats.csv_sniffer import Line, typical_rows

HEAD_ROWS = 200
_UNIT = re.compile(r"^\S{1,3}$|^[(\[]|[/°%µ^]")
_DASHES = re.compile(r"\s*[-–—][-–—\s]*")
_ANSWERS = ("Response", "Open-Ended Response")  # below a question that has only one column


class Layout(NamedTuple):
    """The top of a table."""

    names: list[str]
    first_line: int  # of the data
    n_numeric: int  # how many columns hold numbers


class Body:
    """What the rows of a table are like, judged from the later ones."""

    def __init__(self, rows: list[Line], codes: Sequence[str]) -> None:
        self.codes = codes
        counted = [row for row in rows if any(map(looks_measured, row.cells))]
        later, self.width = typical_rows(rows, counted)
        self.rows = [row for row in later if len(row.cells) == self.width]
        self.filled = median_low(map(_count_filled, self.rows))
        self.last = max(max(at for at, c in enumerate(r.cells) if c.strip()) for r in self.rows)
        self.numeric = []
        for position in range(self.width):
            kinds = Counter(self._kind(row.cells[position]) for row in self.rows[-50:])
            if kinds["number"] > kinds["word"]:
                self.numeric.append(position)

    def _kind(self, cell: str) -> str:
        if is_gap(cell, self.codes):
            return "gap"
        return "number" if looks_numeric(cell) or looks_censored(cell) else "word"

    def count(self, row: Line, kind: str) -> int:
        """How many cells of this kind a row has in the columns of numbers."""
        cells = [""] * self.is_one_short(row) + row.cells
        return sum(self._kind(cells[at]) == kind for at in self.numeric if at < len(cells))

    def is_one_short(self, row: Line) -> bool:
        """Whether a row has a field for all but a first column of row names, as R writes it."""
        if not len(row.cells) == self.width - 1 > 1 or self.last < self.width - 1:
            return False
        names = [other.cells[0].strip() for other in self.rows]
        if all(name.isdecimal() for name in names):
            return len(set(names)) == len(names)
        return not any(map(looks_numeric, names))

    def is_data(self, row: Line) -> bool:
        """Whether a row is beyond doubt as full, and as numeric, as those of the table."""
        full = row.fits(self.width) and _count_filled(row) >= self.filled
        return full and self.count(row, "number") > self.count(row, "word")

    def spans(self, row: Line) -> bool:
        """Whether a row reaches across the table, as a header does and a title does not."""
        if len(row.cells) <= self.last:
            return self.is_one_short(row)
        return bool(row.cells[self.last].strip()) or _count_filled(row) > max(1, self.filled // 2)

    def is_units(self, row: Line) -> bool:
        """Whether a row below the header has words, and no number, where numbers belong.

        A dash stands for no unit, unless the table writes its gaps so.
        """
        if _DASHES.fullmatch("".join(row.cells)) and self.numeric:
            cells = [other.cells[at] for other in self.rows if other != row for at in self.numeric]
            return not any(map(_DASHES.fullmatch, cells))
        words = self.count(row, "word")
        if not words or self.count(row, "number"):
            return False
        cells = [row.cells[at].strip() for at in self.numeric if at < len(row.cells)]
        return words > 1 or not row.cells[0].strip() or any(map(_UNIT.search, cells))


def find_layout(head: Sequence[Line], dialect: Dialect, notes: list[str]) -> Layout | None:
    """The layout of the table in these first records; None if they hold no row."""
    rows = [record for record in head if not record.is_blank and not record.is_comment]
    if not rows:
        return None
    # The columns have no names yet, so a word that is a gap in one counts as a gap in all.
    own = (code.rpartition("=")[2] for code in dialect.missing)
    body = Body(rows, [*dialect.missing, *(code for code in own if not looks_numeric(code))])
    start = _find_start(rows, body) if dialect.skip_rows is None else 0
    for at in range(max(start - 1, 0), min(start + 1, len(rows) - 2)):
        if dialect.header is not False and (both := _as_one_header(rows[at], rows[at + 1], body)):
            notes.append(
                f"Took the names from lines {both.line} and {rows[at + 1].line} together; "
                f"--skip-rows {rows[at + 1].line - 1} takes the second alone."
            )
            start, rows = at, [*rows[:at], both, *rows[at + 2 :]]
            dialect = replace(dialect, header=True)
            break
    rows = rows[start:]
    header = None if dialect.header is False else _commented_header(head, rows[0], body)
    if header:
        notes.append(
            f"Took the names from the comment in line {header.line}; --no-header overrides this."
        )
    elif dialect.header or (dialect.header is None and _starts_with_names(rows, body, notes)):
        header, rows = rows[0], rows[1:]

    top = header or rows[0]
    if titles := [record.line for record in head if record.line < top.line and not record.is_blank]:
        notes.append(f"Skipped {name_lines(titles)} above the table; --skip-rows overrides this.")
    if header is None:
        return Layout(numbered_names(body.width), top.line, len(body.numeric))
    last = header
    for row in rows[: min(2, len(rows) - 1)]:
        if not body.is_units(row):
            break
        last = row
        shown = ", ".join(cell.strip() for cell in row.cells if cell.strip())[:60]
        notes.append(f"Skipped line {row.line} ({shown}) as units or a second row of names.")
    names = _unique_names(_header_cells(header, body, notes), notes)
    return Layout(names, last.line + last.n_lines, len(body.numeric))


def _count_filled(row: Line) -> int:
    return sum(bool(cell.strip()) for cell in row.cells)


def _as_one_header(top: Line, second: Line, body: Body) -> Line | None:
    """A survey's row of questions joined with its row of "Response" and grid items, if they are."""
    if not _adjoin(top, second) or len(top.cells) != len(second.cells):
        return None
    questions, items = ([cell.strip() for cell in row.cells] for row in (top, second))
    if not questions[0] or body.count(top, "number") or body.count(second, "number"):
        return None
    below = {cell.strip() for row in body.rows if row.line > second.line for cell in row.cells}
    answers = set(_ANSWERS) - below  # in a trial, Response is a level
    # The question of a grid is a sentence above the first of its items.
    grid = any(
        re.search(r"\?|\S \S+ \S", question) and not following and item and next_item
        for (question, following), (item, next_item) in zip(
            pairwise(questions), pairwise(items), strict=True
        )
    )
    if items[0] not in ("", *answers) or not (grid or answers & set(items)):
        return None
    names, asked = [], ""
    for question, item in zip(questions, items, strict=True):
        asked = question or asked
        names.append(f"{asked} - {item}" if item and item not in _ANSWERS else question)
    return top._replace(cells=names, n_lines=top.n_lines + second.n_lines)


def _commented_header(head: Sequence[Line], first: Line, body: Body) -> Line | None:
    """The comment above a first row of numbers, if it has a name for each column."""
    above = [record for record in head if record.line < first.line and not record.is_blank]
    if not above or not above[-1].is_comment:
        return None
    # NumPy writes the header as it is given, so its delimiter need not be that of the rows.
    cells = above[-1].cells
    for names in ([cell.rstrip(",") for cell in cells], re.findall(r"[^,;\s]+", " ".join(cells))):
        fits = len(names) == body.width and not any(map(looks_numeric, names))
        if fits and body.count(first, "number") > body.count(first, "word"):
            return above[-1]._replace(cells=names)
    return None


def _find_start(rows: Sequence[Line], body: Body) -> int:
    """The position of the header, or else of the first row of data."""
    data = next((at for at, row in enumerate(rows) if body.is_data(row)), None)
    wordy = [
        at
        for at, row in enumerate(rows[: data or 0])
        if body.spans(row) and body.count(row, "word") > body.count(row, "number")
    ]
    if wordy:
        # Of the rows of words just above the data, the fullest has the names and the rest units.
        run = [wordy.pop()]
        while body.filled > 1 and wordy and _adjoin(rows[wordy[-1]], rows[run[0]]):
            run.insert(0, wordy.pop())
        return max(run, key=lambda at: (rows[at].fits(body.width), _count_filled(rows[at])))
    for at, row in enumerate(rows[:data]):
        numbers = row.fits(body.width) and body.count(row, "number") > body.count(row, "word")
        set_off = data is not None and not _adjoin(row, rows[at + 1]) and not row.cells[-1].strip()
        if numbers or (body.spans(row) and not set_off):
            return at
    # A header of the wrong width is a fault to be named, not a title.
    above = rows[data - 1] if data else None
    if data and above and _adjoin(above, rows[data]) and _count_filled(above) > 1 + body.width // 2:
        return data - 1
    return data or 0


def _adjoin(row: Line, following: Line) -> bool:
    return row.line + row.n_lines == following.line


def _starts_with_names(rows: Sequence[Line], body: Body, notes: list[str]) -> bool:
    if body.is_one_short(rows[0]) and not body.count(rows[0], "number"):
        return True
    below = [row.cells for row in rows[1:] if row.fits(body.width)]
    first = (rows[0].cells + [""] * body.width)[: body.width]
    return is_header(first, below, body.codes, notes)


def _header_cells(header: Line, body: Body, notes: list[str]) -> list[str]:
    if body.is_one_short(header):
        notes.append("The header is one name short, so the first column is taken for row names.")
        return ["", *header.cells]
    if len(header.cells) > body.last:
        # Either the header or the rows may end with a delimiter.
        padded = header._replace(cells=header.cells + [""] * body.width)
        return padded.cells[: body.width] if padded.fits(body.width) else header.cells
    return header.cells


def _unique_names(header: list[str], notes: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for given, numbered in zip(header, numbered_names(len(header)), strict=True):
        name = stem = given.strip() or numbered
        if name == "*" or (name.startswith("^") and name.endswith("$")):
            name = stem = f"{name} "  # polars would take the name for a pattern
        copy = 1
        while name in names:
            copy += 1
            name = f"{stem}_{copy}"
        if copy > 1:
            notes.append(f"The name {stem!r} repeats; the later column is called {name!r}.")
        names[name] = None
    return list(names)


def is_header(
    first: list[str], below: Sequence[list[str]], codes: Sequence[str], notes: list[str]
) -> bool:
    """Judged by the columns that hold numbers. Raises if the row could be names or data."""
    numeric = [at for at in range(len(first)) if _holds_numbers(below[:50], at, codes)]
    filled = [at for at in numeric if first[at].strip()]
    numbers = [at for at in filled if looks_numeric(first[at]) and first[at] not in codes]
    # "<18" is a name, unless its column has other censored cells.
    bounds = (at for at in filled if looks_censored(first[at]) and at not in numbers)
    gaps = {at for at in bounds if any(looks_censored(row[at]) for row in below[:50])}
    gaps |= {at for at in filled if is_gap(first[at], codes)}
    n_words = len(filled) - len(gaps) - len(numbers)
    if n_words > len(numbers) or (not numeric and not all(map(looks_numeric, first))):
        return True

    named: bool | None = False if filled or not numeric else None
    if numbers:
        table = np.array([[_value(row[at]) for at in numbers] for row in [first, *below[:50]]])
        labels = (at for at in range(len(first)) if at not in numeric)
        odd = any(_is_odd_one_out(first[at], [row[at] for row in below[:50]]) for at in labels)
        named = _are_names(table[0], table[1:], hinted=n_words > 0 or odd or first == ["", "0"])
    if named is None:
        raise ValueError(
            f"The first row ({', '.join(first[:6])}) could be names or data. "
            "Say which with --header or --no-header."
        )
    notes.append(
        "Took the first row for names, though they are numbers; --no-header overrides this."
        if named
        else "Found no header; --header overrides this."
    )
    return named


def is_gap(cell: str, codes: Sequence[str]) -> bool:
    """As `is_missing`, for a cell that may be a name: Na is sodium."""
    return is_missing(cell, codes) and cell.strip() != "Na"


def _holds_numbers(rows: Sequence[list[str]], position: int, codes: Sequence[str]) -> bool:
    cells = [row[position] for row in rows if not is_missing(row[position], codes)]
    cells = [cell for cell in cells if looks_numeric(cell) or not looks_censored(cell)]
    return sum(map(looks_numeric, cells)) > len(cells) / 2


def _is_odd_one_out(label: str, below: Sequence[str]) -> bool:
    """Whether a word stands above labels that all have digits, as "sample" does above S1, S2."""
    numbered = [bool(re.search("[0-9]", cell)) for cell in (label, *below)]
    return len(below) > 2 and bool(label.strip()) and not numbered[0] and all(numbered[1:])


def _value(cell: str) -> float:
    """Roughly, since the decimal mark is not known yet: the last mark is taken for it."""
    digits = re.sub(r"[^0-9eE.,+-]|[.,](?=.*[.,])", "", cell.replace("−", "-"))
    return (
        float(np.clip(float(digits.replace(",", ".")), -1e150, 1e150))
        if looks_numeric(cell)
        else np.nan
    )


def _are_names(top: np.ndarray, below: np.ndarray, *, hinted: bool) -> bool | None:
    """Numbers are names if they form a series and differ from those below. One of the two leaves
    it open, as None. `hinted` says that something else in the row points to names."""
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    outside = np.maximum(low - top, top - high) > high - low
    far = np.mean(outside) > 0.5 if len(below) > 1 else False
    rounder = are_whole(top) and not are_whole(below)
    alike = np.mean([_is_series(row) for row in below]) >= 0.5
    counting = np.array_equal(top - top[0], np.arange(len(top))) and top[0] in (0, 1)

    if (_is_series(top) or (counting and (len(top) > 1 or hinted))) and not alike:
        if (
            hinted
            or (counting and rounder)
            or (far and not counting)
            or (rounder and _are_years(top))
        ):
            return True
        return None if counting or _are_years(top) or rounder or len(top) > 3 else False
    ordered = len(top) > 2 and abs(np.sign(np.diff(top)).sum()) == len(top) - 1
    all_far = (len(top) > 1 or _are_years(top)) and len(below) > 3 and outside.all()
    return None if hinted or all_far or (ordered and (far or rounder)) else False


def _is_series(values: np.ndarray) -> bool:
    """Whether values go in even steps, or are years in order."""
    steps = np.diff(values)
    if not len(steps) or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    return _are_years(values) or (len(steps) > 1 and np.allclose(steps, steps[0], 0.02, 0))


def _are_years(values: np.ndarray) -> bool:
    return are_whole(values) and bool(np.all((values >= 1800) & (values <= 2100)))
