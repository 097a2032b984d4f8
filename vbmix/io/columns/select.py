"""Choose the columns of a file that are modelled, and turn its batches into one float table."""

import dataclasses
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Literal

import numpy as np
import polars as pl

from vbmix.core.columns.column import Column, with_ticks
from vbmix.core.columns.infer import describe_numbers
from vbmix.core.columns.schema import Schema
from vbmix.io.columns.convert import Coder, Measurements, could_be_category
from vbmix.io.columns.parse_numbers import blanked
from vbmix.io.columns.roles import could_be_code, reason_to_set_aside
from vbmix.io.formats.batch import Batch

# Names, every column of text that qualifies, or the schema of a model that is to read the rows.
Categories = Sequence[str] | Literal["all"] | Schema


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
        notes: list[str],
    ) -> None:
        if isinstance(categories, str) and categories != "all":
            raise ValueError(f"categories must list names or be 'all', not {categories!r}.")
        listed = () if isinstance(categories, str | Schema) else tuple(categories)
        _require(source, [*(columns or ()), *ignore, *listed])
        if both := [name for name in listed if name in ignore]:
            raise ValueError(f"Column {both[0]!r} cannot be both a category and left out.")
        names = [name for name in columns or source.frame.columns if name not in ignore]
        reasons = {
            name: reason
            for name in (names if not columns or categories == "all" else ())
            if (reason := reason_to_set_aside(source, name))
        }
        why = {name: reason.words for name, reason in reasons.items()}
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
        self.set_aside = {
            name: why.get(name, "not chosen") for name in source.frame.columns if name not in chosen
        }
        self._check_not_empty(any(r.holds in ("numbers", "codes") for r in reasons.values()))
        self._coders = {name: Coder(name) for name in listed}
        self._missing, self._in_file = source.dialect.missing, source.frame.columns
        self._given: dict[str, Column] = {}
        if isinstance(categories, Schema):
            self._follow(categories)
        numeric = [name for name in self.columns if name not in self._coders | self._given]
        self._measurements, self._notes = Measurements(numeric, notes), notes
        self._unvetted = set() if columns else set(numeric)
        self._blank = [] if columns or isinstance(categories, Schema) else numeric  # so far

    def values(self, source: Batch) -> tuple[np.ndarray, pl.DataFrame]:
        """One batch as (rows, columns) floats, and with its numbers spelled plainly."""
        self._measurements.settle_marks(source)
        values = np.empty((len(source), len(self.columns)), order="F")  # filled by column
        written, doubtful = {column.name: column for column in source.frame}, []
        for target, name in zip(values.T, self.columns, strict=True):
            if name in self._coders:
                written[name] = self._without_codes(source, written[name])
                target[:] = self._coders[name].codes(written[name])
            elif name in self._given:
                target[:] = np.nan
            else:
                target[:], written[name] = self._measurements.read(source, name)
                if name in self._unvetted and could_be_code(name, target):
                    doubtful.append(name)
        self._unvetted = set()
        empty = {n for n, c in zip(self.columns, values.T, strict=True) if np.isnan(c).all()}
        self._blank = [name for name in self._blank if name in empty]
        if doubtful:
            self._notes.append(
                f"Read as measurements, but could be codes: {', '.join(doubtful[:20])}. If they "
                "are, name them in --ignore or --categories."
            )
        return values, pl.DataFrame(written)

    def set_blanks_aside(self) -> list[bool]:
        """Which of `columns` stay, once all are read. A blank one that was named does."""
        stay = [name not in self._blank for name in self.columns]
        self.columns = tuple(compress(self.columns, stay))
        self.set_aside |= dict.fromkeys(self._blank, "blank")
        self._check_not_empty(has_numbers=False)
        return stay

    def conclude(self, values: np.ndarray) -> dict[str, Column]:
        """The categories, once all batches are in `values`, which is renumbered in place."""
        self._measurements.conclude(self._missing)
        for name, coder in self._coders.items():
            if coder.marks:
                marks = ", ".join(map(repr, sorted(coder.marks)))
                self._notes.append(
                    f"In the category {name!r}, {marks} is read as missing, not as a level."
                )
            if twins := coder.lookalikes():
                self._notes.append(
                    f"In the category {name!r}, {twins[0]!r} and {twins[1]!r} are two levels."
                )
        codes = {name: values[:, self.columns.index(name)] for name in self._coders}
        found = {name: coder.conclude(codes[name]) for name, coder in self._coders.items()}
        new = {name for name, coder in self._coders.items() if coder.is_open}
        columns, note = with_ticks(
            [found.get(name, Column()) for name in self._in_file],
            [name in new and bool(np.isnan(codes[name]).any()) for name in self._in_file],
        )
        for name, column in zip(self._in_file, columns, strict=True):
            if name in new and column != found[name]:
                found[name] = column
                np.nan_to_num(codes[name], copy=False, nan=1)
        if note:
            self._notes.append(f"{note} If it is a gap, leave the column out with --ignore.")
        return self._given | found

    def _without_codes(self, source: Batch, column: pl.Series) -> pl.Series:
        """A column of levels, with null for the codes of a gap."""
        if not self._missing or column.dtype.is_nested():
            return column
        text = column.cast(pl.String).str.strip_chars()
        numbers = text.cast(pl.Float64, strict=False)
        return blanked(column, self._measurements.marked(source, text, numbers))

    def _follow(self, schema: Schema) -> None:
        if len(schema) != len(self.columns):
            raise ValueError(
                f"The model has {len(schema)} columns, but {len(self.columns)} are chosen. "
                "Name them in its order with --columns."
            )
        for name, column in zip(self.columns, schema, strict=True):
            if column.kind == "category":
                self._coders[name] = Coder(name, column.levels)
            elif column.kind == "ignored":
                self._given[name] = dataclasses.replace(column, name=name)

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


def _require(source: Batch, names: Sequence[str]) -> None:
    present = set(source.frame.columns)
    if absent := [name for name in names if name not in present]:
        raise ValueError(
            f"The table has no column {', '.join(map(repr, absent))}. "
            f"Its columns are {', '.join(map(repr, source.frame.columns[:30]))}."
        )


def describe(
    names: Sequence[str], categories: dict[str, Column], chunks: Iterable[np.ndarray]
) -> Schema:
    """The schema of a table in `chunks`, which are read twice."""
    return Schema(
        tuple(
            categories.get(name) or dataclasses.replace(column, name=name)
            for name, column in zip(names, describe_numbers(chunks), strict=True)
        )
    )
