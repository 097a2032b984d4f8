"""Find the rows of totals or means at the end of a table that arrives in batches."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from vbmix.core.columns.parse_numbers import are_numbers, parse, sample_of, shown_mark
from vbmix.core.columns.text import BOUND, is_missing, looks_censored, looks_numeric
from vbmix.io.formats.batch import Batch, joined, name_lines

MOST_SUMMARIES = 8
_JUDGED_COLUMNS = 50
_GLANCED_ROWS = 200  # of each batch
_GLANCES_AT_ONCE = 10  # so few rows cost only the calls, but each keeps its batch in memory
# A label never decides. It only lowers how much the arithmetic has to show.
_LABEL = re.compile(
    r"(?i)^\W*((grand |sub)?totals?|sum|summe|mean|average|avg|median|sd|std|stdev|min|max)\b"
)


class Tally(NamedTuple):
    """Statistics of some rows that add up across batches. Each is (columns,)."""

    size: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Tally":
        """Of (columns, rows) values."""
        seen = np.isfinite(values)
        known = values if seen.all() else np.where(seen, values, 0)
        with np.errstate(all="ignore"):
            sums = seen.sum(axis=1), known.sum(axis=1), np.einsum("ij,ij->i", known, known)
        least = np.fmin.reduce(values, axis=1, initial=np.inf)
        return cls(*sums, least, np.fmax.reduce(values, axis=1, initial=-np.inf))

    def plus(self, other: "Tally") -> "Tally":
        with np.errstate(all="ignore"):
            sums = self.size + other.size, self.total + other.total, self.squares + other.squares
        return Tally(*sums, np.minimum(self.least, other.least), np.maximum(self.most, other.most))

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.size

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(self.squares - self.total * self.mean, 0) / (self.size - 1)


@dataclass(frozen=True)
class Candidate:
    """One of the last rows."""

    values: np.ndarray  # (columns,)
    rounding: np.ndarray  # (columns,) half a unit in the last digit of each
    is_called_so: bool  # it has a label such as "Total", which the rows above do not
    stands_out: bool  # it lacks a label that the others have, or has a word among numbers

    def equals(self, statistic: np.ndarray, slack: np.ndarray | float = 0) -> np.ndarray:
        return abs(self.values - statistic) <= self.rounding + slack + 1e-9 * abs(statistic)

    def chance_of_sum(self, above: Tally) -> float:
        """Roughly how often a row of data would come this near to the totals."""
        # The cells may have been rounded after they were added.
        slack = np.minimum(self.rounding * np.sqrt(above.size), 0.002 * abs(above.total))
        beyond = (above.total > above.most) | (above.total < above.least)
        equal = self.equals(above.total, slack) & (above.size >= (2 if self.is_marked else 3))
        distance = abs(above.total - above.mean)
        reach = (above.most - above.least + 2 * self.rounding) / distance / above.size
        chances = np.where(
            beyond, 2 * self.rounding / distance * reach, self._chances_within(above)
        )
        return self._combined(chances, equal, equal | self.equals(above.mean), share=0.5)

    def chance_of_mean(self, above: Tally) -> float:
        return self.chance_of(above.mean, above)

    def chance_of(self, centre: np.ndarray, above: Tally) -> float:
        equal = self.equals(centre) & (above.size >= 3)
        return self._combined(self._chances_within(above), equal, equal, share=1)

    @property
    def is_marked(self) -> bool:
        return self.is_called_so or self.stands_out

    def is_ordinary(self, some: Tally) -> bool:
        """Whether a sample of a long table shows that the row is neither its sum nor its mean."""
        distance = abs(self.values - some.mean)
        off_centre = distance > self.rounding + np.sqrt(some.variance) / 4
        far = distance > some.most - some.least
        return bool(off_centre.any() and not far.any() and not self.is_marked)

    def sums_up(self, above: Tally) -> bool:
        """Whether the row holds totals or means, beyond reasonable chance."""
        total, mean = self.chance_of_sum(above), self.chance_of_mean(above)
        if self.is_called_so:
            return min(total, mean) < 0.5
        return total < 0.05 or mean < 0.005 if self.stands_out else total < 0.005 or mean < 1e-4

    def describes(self, above: Tally, median: np.ndarray) -> bool:
        """Whether the row holds any of the statistics that go with a total or a mean."""
        variances = above.variance, above.variance * (above.size - 1) / above.size
        spreads = *variances, *np.sqrt(variances), np.sqrt(above.variance / above.size)
        known = above.total, above.mean, median, above.least, above.most, above.size, *spreads
        filled = ~np.isnan(self.values)
        return any(self.equals(value)[filled].all() for value in known)

    def _chances_within(self, above: Tally) -> np.ndarray:
        # A column of zeros with a rare large value has a wide spread, and yet 0 is no surprise.
        at_end = self.equals(above.least) | self.equals(above.most)
        return np.where(at_end, 1, self.rounding / np.sqrt(above.variance))

    def _combined(
        self, chances: np.ndarray, equal: np.ndarray, fitting: np.ndarray, share: float
    ) -> float:
        n_filled, n_fitting = int(np.sum(~np.isnan(self.values))), int(fitting.sum())
        if n_fitting < (1 if self.is_called_so else share * n_filled):
            return 1.0
        # Among many columns, some fit by luck.
        return float(np.prod(np.fmin(chances[equal], 1))) * math.comb(n_filled, n_fitting)


class TotalRowDetector:
    """Keeps account of a table's columns of numbers as its batches pass.

    Adding them all up would take as long as reading them, so it keeps a sample, and goes back to
    the file with `reread` only if one of the last rows could be a summary.
    """

    def __init__(self, first: Batch, reread: Callable[[], Iterable[Batch]]) -> None:
        self.reread = reread
        shown = {}
        self.labels: list[str] = []
        for column in first.frame[:, :_JUDGED_COLUMNS]:
            sample = sample_of(column, first.dialect.missing_in(column.name))
            sample = sample.filter(~sample.str.contains(BOUND) | are_numbers(sample))
            if len(sample) and are_numbers(sample).sum() >= len(sample) / 2:
                shown[column.name] = first.dialect.decimal or shown_mark(sample)
            else:
                self.labels.append(column.name)
        usual = "," if set(shown.values()) - {None} == {","} else "."
        self.marks = {name: mark or usual for name, mark in shown.items()}
        self.sample = self.nothing = Tally.of(np.empty((len(self.marks), 0)))
        self._glanced: list[Batch] = []

    def add(self, cells: Batch) -> None:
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

    def count_summaries(self, cells: Batch, notes: list[str]) -> int:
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
        cells: Batch,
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

    def _values(self, cells: Batch) -> np.ndarray:
        """(columns, rows), with NaN for whatever is no number."""
        values = np.empty((len(self.marks), len(cells)))
        for row, (name, mark) in zip(values, self.marks.items(), strict=True):
            row[:] = parse(cells.frame[name], mark, typed=cells.typed_in(name)).values.to_numpy()
        return values

    def _candidate(self, cells: Batch, values: np.ndarray, at: int) -> Candidate:
        row = {name: cell or "" for name, cell in cells.frame.row(at, named=True).items()}
        words = [cell for cell in row.values() if not is_missing(cell) and not looks_numeric(cell)]
        words = [word for word in words if not looks_censored(word)]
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
