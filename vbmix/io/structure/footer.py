"""Find where a table ends: take off the notes and the summary rows below it."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from vbmix.core.columns.text import is_missing, looks_measured
from vbmix.io.formats.batch import Batch, joined, name_lines
from vbmix.io.structure.total_rows import MOST_SUMMARIES, TotalRowDetector

_MOST_NOTES = 30
_PROSE = re.compile(r"^\s*[*†©#]|\w:(\s|$)")


def without_footer(
    read: Callable[[list[str]], Iterable[Batch]], notes: list[str]
) -> Iterator[Batch]:
    """The batches that `read(notes)` gives, with the last rows held back until the file ends.

    Raises for a row of the wrong width that is no part of the footer.
    """
    batches = filter(len, read(notes))
    if (held := next(batches, None)) is None:
        return
    totals = TotalRowDetector(held, reread=lambda: read([]))
    n_held = held.dialect.skip_footer or _MOST_NOTES + MOST_SUMMARIES
    for batch in batches:
        start = max(len(held) - 10 * n_held, 0)
        if len(filled := start + np.flatnonzero(~held[start:].blank_rows())) > n_held + 1:
            passed, held = held[: filled[-n_held - 1]], held[filled[-n_held - 1] :]
            totals.add(passed)
            yield _whole(passed)
        held = joined([held, batch])
    if len(rest := _trimmed(held, totals, notes)):
        yield _whole(rest)


def _whole(cells: Batch) -> Batch:
    for line, complaint in cells.ragged.items():
        if cells.lines[0] <= line <= cells.lines[-1]:
            raise ValueError(complaint)
    return replace(cells, ragged={})


def _trimmed(cells: Batch, totals: TotalRowDetector, notes: list[str]) -> Batch:
    filled = np.flatnonzero(~cells.blank_rows())
    rows = cells if len(filled) == len(cells) else cells[filled]
    if cells.dialect.skip_footer is not None:
        end = max(len(rows) - cells.dialect.skip_footer, 0)
    elif end := len(rows):
        end -= _count_notes(rows, list(totals.marks))
        n_notes = len(rows) - end
        end -= totals.count_summaries(rows[:end], notes)
        for lines, what in (
            (rows.lines[end : len(rows) - n_notes], "totals or other summaries of the rows above"),
            (rows.lines[len(rows) - n_notes :], "a note below the table"),
        ):
            if len(lines):
                notes.append(
                    f"Skipped {name_lines(lines.tolist())} as {what}; --skip-footer overrides this."
                )
    return cells if end == len(rows) else cells[: filled[end - 1] + 1 if end else 0]


def _count_notes(rows: Batch, numeric: list[str]) -> int:
    """How many of the last rows are text that does not belong to the table.

    A row of data can lack all its numbers too, so a note must also differ from one: by a blank
    line above it, by its width, by its wording, or by words where numbers belong.
    """
    count, usual_step = 0, np.median(np.diff(rows.lines)) if len(rows) > 1 else 1
    for at in range(len(rows) - 1, max(len(rows) - 1 - _MOST_NOTES, 0), -1):
        row = {n: c for n, c in rows.frame.row(at, named=True).items() if c and c.strip()}
        first, is_ragged = next(iter(row)), rows.lines[at] in rows.ragged
        is_prose = bool(_PROSE.search(row[first])) and not is_missing(row[first])
        has_numbers = any(looks_measured(row.get(name, "")) for name in numeric)
        if is_ragged and is_prose:
            count = len(rows) - at  # its commas may have cut a year off
            continue
        if has_numbers or (len(row) > 1 and not is_ragged and not is_prose):
            break
        set_off = rows.lines[at] - rows.lines[at - 1] > usual_step
        misplaced = first in numeric and len(row[first].split()) > 1
        if is_ragged or is_prose or misplaced or (set_off and not is_missing(row[first])):
            count = len(rows) - at
    return count
