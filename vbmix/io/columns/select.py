"""Choose the columns of a file that are modelled, and turn its batches into one float table."""

import dataclasses
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Literal

import numpy as np
import polars as pl

from vbmix.core.columns.column import Column, with_ticks
from vbmix.core.columns.doubts import Reason, could_be_code, judge_whole, serial_dates, shared_id
from vbmix.core.columns.infer import describe_levels, describe_numbers
from vbmix.core.columns.intervals import HostCells, Intervals
from vbmix.core.columns.roles import judge_text
from vbmix.core.columns.schema import Schema
from vbmix.core.columns.text import NO_LIMITS, gap_remark, level_of
from vbmix.io.columns.censoring import StatedBounds
from vbmix.io.columns.convert import Coder, Measurements, could_be_category
from vbmix.io.formats.batch import Batch

# Names, every column of text that qualifies, or the schema of a model that is to read the rows.
Categories = Sequence[str] | Literal["all"] | Schema
_BY_TYPE = {
    pl.Date: Reason("dates"),
    pl.Datetime: Reason("dates"),
    pl.Time: Reason("times"),
    pl.Duration: Reason("durations"),
    pl.Boolean: Reason("true or false", "text"),
    pl.Categorical: Reason("text", "text"),
    pl.Enum: Reason("text", "text"),
}


class Selection:
    """The choice that a file's first batch leads to.

    Attributes:
        columns: the columns that are modelled.
        set_aside: the others, each with the reason.
        candidates: those among the others that could be categories.
    """

    def __init__(
        self,
        source: Batch,
        columns: Sequence[str] | None,
        ignore: Sequence[str],
        categories: Categories,
        censoring: StatedBounds,
        notes: list[str],
    ) -> None:
        if isinstance(categories, str) and categories != "all":
            raise ValueError(f"categories must list names or be 'all', not {categories!r}.")
        listed = () if isinstance(categories, str | Schema) else tuple(categories)
        _require([*source.frame.columns, *censoring.pairs], [*(columns or ()), *ignore, *listed])
        ignore = [*ignore, *(n for n, ends in censoring.pairs.items() if set(ends) & set(ignore))]
        if both := [name for name in listed if name in ignore]:
            raise ValueError(f"Column {both[0]!r} cannot be both a category and left out.")
        names = [name for name in columns or censoring.measurements() if name not in ignore]
        reasons = {
            name: reason
            for name in (names if not columns or categories == "all" else ())
            if name not in censoring and (reason := _reason_to_set_aside(source, name))
        }
        why = censoring.used | {name: reason.words for name, reason in reasons.items()}
        texts = [name for name, reason in reasons.items() if reason.holds in ("text", "codes")]
        candidates = [name for name in texts if could_be_category(source.frame[name])]
        if categories == "all":
            listed = tuple(candidates)
            for name in (name for name in texts if name not in listed):
                why[name] += " of too many levels" if why[name] == "text" else "; too many levels"
        kept = (name for name in names if columns or name in listed or name not in reasons)

        self.columns = tuple(dict.fromkeys([*kept, *listed]))
        self.candidates = tuple(name for name in candidates if name not in self.columns)
        chosen = set(self.columns)
        for cells in source.frame[[n for n, r in reasons.items() if r.holds == "numbers"]]:
            if (name := cells.name) not in chosen and shared_id(name, cells.n_unique(), len(cells)):
                notes.append(
                    f"Rows share the ids in {name!r}, as visits share a patient, but are taken as "
                    "unrelated. To model what they share, name it in --categories."
                )
        self.set_aside = {
            name: why.get(name, "not chosen") for name in source.frame.columns if name not in chosen
        }
        self._check_not_empty(any(r.holds in ("numbers", "codes") for r in reasons.values()))
        self._missing, self._in_file = source.dialect.missing, source.frame.columns
        stored = self._stored(categories) if isinstance(categories, Schema) else {}
        self._coders = {name: Coder() for name in listed}
        self._coders |= {name: Coder(c.levels) for name, c in stored.items() if c.levels}
        self._given = {name: c for name, c in stored.items() if c.kind == "ignored"}
        numeric = [name for name in self.columns if name not in self._coders | self._given]
        if coded := [name for name in self._coders if name in censoring]:
            raise ValueError(f"Column {coded[0]!r} is a category, and so cannot be censored.")
        read = [end for name in numeric for end in censoring.pairs.get(name, [name])]
        self._measurements, self._notes = Measurements(read, notes, stored), notes
        self._censoring = censoring
        notes += censoring.suggestions(source.frame, set(numeric))
        self._unvetted = set() if columns else {name for name in numeric if name not in censoring}
        self._blank = [] if columns or isinstance(categories, Schema) else numeric  # so far

    def values(self, source: Batch) -> tuple[HostCells, pl.DataFrame]:
        """One batch as (rows, columns) cells, and with its numbers spelled plainly."""
        self._measurements.settle_marks(source)
        values = np.empty((len(source), len(self.columns)), order="F")  # filled by column
        written, doubtful = {column.name: column for column in source.frame}, []
        uppers: dict[str, np.ndarray] = {}  # of the censored columns
        for target, name in zip(values.T, self.columns, strict=True):
            if name in self._coders:
                (written[name],) = self._measurements.without_codes(
                    source, name, source.coded.get(name), written[name]
                )
                # The user's marks get no place, since a blank may turn out to be "not ticked".
                kept = written[name].is_not_null() | source.frame[name].is_null()
                target[:] = np.nan
                target[kept.to_numpy()] = self._coders[name].add(written[name].filter(kept))
            elif name in self._given:
                target[:] = np.nan
            else:
                lower, upper = self._ends(source, name, written)
                target[:] = lower
                if lower is not upper and not np.array_equal(lower, upper, equal_nan=True):
                    uppers[name] = upper
                    continue
                if name in self._unvetted and (dated := serial_dates(name, target)):
                    self._measurements.remark(name, f"{dated} If so, name it in --ignore.")
                elif name in self._unvetted and could_be_code(name, target):
                    doubtful.append(name)
        self._unvetted = set()
        empty = {n for n, c in zip(self.columns, values.T, strict=True) if np.isnan(c).all()}
        self._blank = [name for name in self._blank if name in empty and name not in uppers]
        if doubtful:
            self._notes.append(
                f"Read as measurements, but could be codes: {', '.join(doubtful[:20])}. If they "
                "are, name them in --ignore or --categories."
            )
        if not uppers:
            return values, pl.DataFrame(written)
        columns = [uppers.get(name, own) for name, own in zip(self.columns, values.T, strict=True)]
        return Intervals(values, np.column_stack(columns)), pl.DataFrame(written)

    def _ends(
        self, source: Batch, name: str, written: dict[str, pl.Series]
    ) -> tuple[np.ndarray, np.ndarray]:
        if pair := self._censoring.pairs.get(name):
            lower, upper, plain = self._measurements.read_pair(source, *pair)
            written |= zip(pair, plain, strict=True)
        else:
            below, above = self._censoring.limits.get(name, NO_LIMITS)
            lower, upper, written[name] = self._measurements.read(source, name, (below, above))
        return self._censoring.applied(source, name, lower, upper)

    def set_blanks_aside(self) -> list[bool]:
        """Which of `columns` stay, once all are read. A blank one that was named does."""
        stay = [name not in self._blank for name in self.columns]
        self.columns = tuple(compress(self.columns, stay))
        self.set_aside |= dict.fromkeys(self._blank, "blank")
        self._check_not_empty(has_numbers=False)
        return stay

    def conclude(self, *ends: np.ndarray) -> dict[str, Column]:
        """The categories, once all batches are in one table, or two `ends`. They are renumbered."""
        self._measurements.conclude(self._missing)
        self._notes += self._censoring.remarks()
        found, gappy = dict.fromkeys(self._in_file, Column()), set()
        for name, coder in self._coders.items():
            cells, declared = list(coder.places), coder.declared
            column, remarks = describe_levels(cells, coder.order, coder.known, declared)
            if not column.levels:
                raise ValueError(
                    f"Nothing is observed in column {name!r}. Leave it out with --ignore."
                )
            found[name] = dataclasses.replace(column, name=name)
            remarks.insert(0, gap_remark(cells, column.levels, declared))
            self._notes += [f"In the category {name!r}, {remark}" for remark in remarks if remark]
            if not coder.known and any(level_of(cell, (), declared) is None for cell in cells):
                gappy.add(name)
        columns, note = with_ticks(list(found.values()), [name in gappy for name in found])
        if note:
            self._notes.append(f"{note} If it is a gap, leave the column out with --ignore.")
        categories = {c.name: c for c in columns if c.name is not None}
        for name, column in categories.items():
            position, coder = self.columns.index(name), self._coders[name]
            places = ends[0][:, position]
            kept = ~np.isnan(places)
            places[kept] = column.codes(
                repr(name), list(coder.places), places[kept].astype(int), declared=coder.declared
            )
            ends[-1][:, position] = places
        return self._given | categories

    def _stored(self, schema: Schema) -> dict[str, Column]:
        if len(schema) != len(self.columns):
            raise ValueError(
                f"The model has {len(schema)} columns, but {len(self.columns)} are chosen. "
                "Name them in its order with --columns."
            )
        pairs = zip(self.columns, schema, strict=True)
        return {name: dataclasses.replace(column, name=name) for name, column in pairs}

    def _check_not_empty(self, has_numbers: bool) -> None:
        if not self.columns:
            found = ", ".join(f"{n!r} ({why})" for n, why in list(self.set_aside.items())[:20])
            ways = "Take in the text with --categories all. " * bool(self.candidates)
            if has_numbers:
                ways += "Name numbers that are measurements in --columns. "
            raise ValueError(
                f"No column holds measurements: found {found}. {ways}If the lines are split "
                "wrongly, set --delimiter; if text surrounds the table, --skip-rows or "
                "--skip-footer."
            )


def _reason_to_set_aside(cells: Batch, name: str) -> Reason | None:
    column, names = cells.frame[name], cells.frame.columns
    if name in cells.labels:
        return Reason(cells.labels[name], "numbers")
    nameless = name == "column_1" and not all(other.startswith("column_") for other in names)
    if column.dtype == pl.String:
        return judge_text(column, name, cells.dialect.missing_in(name), is_index=nameless)
    if not column.dtype.is_numeric() and column.dtype != pl.Null:
        dtype = column.dtype.base_type()
        return _BY_TYPE.get(dtype, Reason(f"{dtype} data"))
    values = column.cast(pl.Float64).to_numpy()
    too_long = column.dtype.is_integer() and column.count() and np.nanmin(values) > 2**53
    return judge_whole(name, values, nameless) or (Reason("codes", "numbers") if too_long else None)


def _require(columns: Sequence[str], names: Sequence[str]) -> None:
    present = set(columns)
    if absent := [name for name in names if name not in present]:
        raise ValueError(
            f"The table has no column {', '.join(map(repr, absent))}. "
            f"Its columns are {', '.join(map(repr, columns[:30]))}."
        )


def describe(
    names: Sequence[str], categories: dict[str, Column], chunks: Iterable[HostCells]
) -> Schema:
    """The schema of a table in `chunks`, which are read twice."""
    return Schema(
        tuple(
            categories.get(name) or dataclasses.replace(column, name=name)
            for name, column in zip(names, describe_numbers(chunks), strict=True)
        )
    )
