"""Find the rows of totals or means at the end of a table that arrives in batches."""

import re
from collections.abc import Callable, Iterable
from decimal import Decimal

import numpy as np

from vbmix.io.cells import Cells, joined, name_lines
from vbmix.io.numbers import are_numbers, is_missing, looks_numeric, parse, sample_of, shown_mark
from vbmix.io.summaries import Candidate, Tally

MOST_SUMMARIES = 8
_JUDGED_COLUMNS = 50
_GLANCED_ROWS = 200  # of each batch
_GLANCES_AT_ONCE = 10  # so few rows cost only the calls, but each keeps its batch in memory
# A label never decides. It only lowers how much the arithmetic has to show.
_LABEL = re.compile(
    r"(?i)^\W*((grand |sub)?totals?|sum|summe|mean|average|avg|median|sd|std|stdev|min|max)\b"
)


class Ledger:
    """Keeps account of a table's columns of numbers as its batches pass.

    Adding them all up would take as long as reading them, so it keeps a sample, and goes back to
    the file with `reread` only if one of the last rows could be a summary.
    """

    def __init__(self, first: Cells, reread: Callable[[], Iterable[Cells]]) -> None:
        self.reread = reread
        codes, shown = first.dialect.missing, {}
        self.labels: list[str] = []
        for column in first.frame[:, :_JUDGED_COLUMNS]:
            sample = sample_of(column, codes)
            if len(sample) and are_numbers(sample).sum() >= len(sample) / 2:
                shown[column.name] = first.dialect.decimal or shown_mark(sample)
            else:
                self.labels.append(column.name)
        usual = "," if set(shown.values()) - {None} == {","} else "."
        self.marks = {name: mark or usual for name, mark in shown.items()}
        self.sample = self.nothing = Tally.of(np.empty((len(self.marks), 0)))
        self._glanced: list[Cells] = []

    def add(self, cells: Cells) -> None:
        self._glanced.append(cells[:: len(cells) // _GLANCED_ROWS + 1])
        if len(self._glanced) == _GLANCES_AT_ONCE:
            self._tally_glances()

    def _tally_glances(self) -> None:
        if self._glanced:
            self.sample = self.sample.plus(Tally.of(self._values(joined(self._glanced))))
        self._glanced = []

    def _tally_above(self, line: int) -> Tally:
        tally = self.nothing
        for cells in self.reread():
            tally = tally.plus(Tally.of(self._values(cells[: int(np.sum(cells.lines < line))])))
        return tally

    def count_summaries(self, cells: Cells, notes: list[str]) -> int:
        """How many of the table's last rows, which are `cells`, summarise the others."""
        self._tally_glances()
        values, n_rows = self._values(cells), len(cells)
        first = max(n_rows - MOST_SUMMARIES, 0)
        rows = {at: self._candidate(cells, values, at) for at in range(first, n_rows)}
        before = Tally.of(values[:, :first])
        with np.errstate(all="ignore"):
            if self.sample is not self.nothing:
                if all(row.is_ordinary(self.sample.plus(before)) for row in rows.values()):
                    return 0
                before = before.plus(self._tally_above(cells.lines[0]))
            for start in reversed(rows):
                above = before.plus(Tally.of(values[:, first:start]))
                block = [rows[at] for at in range(start, n_rows)]
                if not any(row.sums_up(above) for row in block):
                    continue
                medians = _medians(values[:, :start])
                if all(
                    row.is_called_so or row.sums_up(above) or row.describes(above, medians)
                    for row in block
                ):
                    # A row with the minimum or the median barely moves the mean below it.
                    while (row := rows.get(start - 1)) and row.is_called_so:
                        if not row.describes(above, medians):
                            break
                        start -= 1
                    return n_rows - start
                if block[0].chance_of_sum(above) < 1e-4 or (
                    block[0].is_marked and block[0].sums_up(above)
                ):
                    notes.append(
                        f"Line {cells.lines[start]} looks like a summary of the rows above it, "
                        "but is kept because other rows follow. Remove it, or drop them all with "
                        f"--skip-footer {n_rows - start}."
                    )
                    return 0
            self._note_doubts(cells, values, rows, before, notes)
        return 0

    def _note_doubts(
        self,
        cells: Cells,
        values: np.ndarray,
        rows: dict[int, Candidate],
        before: Tally,
        notes: list[str],
    ) -> None:
        if len(rows) < 2 or not self.marks:
            return
        last, above = rows[len(cells) - 1], before.plus(Tally.of(values[:, min(rows) : -1]))
        # A grand total below subtotals is half of the sum.
        halved = above._replace(total=above.total / 2)
        if (
            last.is_called_so
            or last.chance_of_sum(above) < 0.05
            or last.chance_of_sum(halved) < 1e-4
            or last.chance_of_mean(above) < 0.005
            or last.chance_of(_medians(values[:, :-1]), above) < 0.005
            or _is_set_off(cells.lines)
        ):
            notes.append(
                f"Kept {name_lines(cells.lines[-1:].tolist())}, which may be a summary; "
                "--skip-footer 1 drops it. Remove any subtotals too."
            )
        is_whole_table = self.sample is self.nothing
        top = self._candidate(cells, values, 0)
        if is_whole_table and top.chance_of_sum(Tally.of(values[:, 1:])) < 0.005:
            notes.append(
                f"Line {cells.lines[0]} is the sum of the rows below it, and is kept. Remove it if "
                "it is a total."
            )

    def _values(self, cells: Cells) -> np.ndarray:
        """(columns, rows), with NaN for whatever is no number."""
        values = np.empty((len(self.marks), len(cells)))
        for row, (name, mark) in zip(values, self.marks.items(), strict=True):
            row[:] = parse(cells.frame[name], mark, typed=cells.typed_in(name)).values.to_numpy()
        return values

    def _candidate(self, cells: Cells, values: np.ndarray, at: int) -> Candidate:
        row = {name: cell or "" for name, cell in cells.frame.row(at, named=True).items()}
        words = [cell for cell in row.values() if not is_missing(cell) and not looks_numeric(cell)]
        rounding = [
            _rounding(value, row[name])
            for name, value in zip(self.marks, values[:, at], strict=True)
        ]
        earlier = cells.frame[max(at - 20, 0) : at]
        usual = {cell for name in self.labels for cell in earlier[name]}
        unlabelled = any(
            not row[name].strip() and all(cell and cell.strip() for cell in earlier[name])
            for name in self.labels
        )
        return Candidate(
            values[:, at],
            np.array(rounding),
            is_called_so=any(_LABEL.match(word) and word not in usual for word in words),
            stands_out=unlabelled or any(row[name] in words for name in self.marks),
        )


def _medians(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(values), axis=1), np.nan)


def _is_set_off(lines: np.ndarray) -> bool:
    """Whether the last of these lines, and no other, has a gap above it."""
    steps = np.diff(lines)
    return len(steps) > 2 and steps[-1] > steps[:-1].max()


def _rounding(value: float, cell: str) -> float:
    """Half a unit in the last digit that the cell shows, zeros after its decimal mark included."""
    if not np.isfinite(value):
        return np.nan
    exponent = min(int(Decimal(repr(float(value))).normalize().as_tuple().exponent), 0)
    decimals = re.search(r"[.,]([0-9]{1,2}|[0-9]{4,})\W*$", cell)
    return 0.5 * 10.0 ** (-len(decimals[1]) if decimals else exponent)
