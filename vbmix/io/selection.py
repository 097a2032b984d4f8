"""Choose the columns of a file that are modelled, and turn its batches into one float table."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import polars as pl

from vbmix.core.inference import describe_numbers
from vbmix.core.schema import Column, Schema
from vbmix.io.categories import Coder, could_be_category
from vbmix.io.features import Columns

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
        source: Columns,
        columns: Sequence[str] | None,
        ignore: Sequence[str],
        categories: Categories,
    ) -> None:
        if isinstance(categories, str) and categories != "all":
            raise ValueError(f"categories must list names or be 'all', not {categories!r}.")
        listed = () if isinstance(categories, str | Schema) else tuple(categories)
        source.require([*(columns or ()), *ignore, *listed])
        if both := [name for name in listed if name in ignore]:
            raise ValueError(f"Column {both[0]!r} cannot be both a category and left out.")
        names = [name for name in columns or source.frame.columns if name not in ignore]
        reasons = {
            name: source.reason_to_set_aside(name)
            for name in (names if not columns or categories == "all" else ())
        }
        texts = [name for name, reason in reasons.items() if reason == "text"]
        candidates = [name for name in texts if could_be_category(source.frame[name])]
        if categories == "all":
            listed = tuple(candidates)
            reasons |= {name: "text of too many levels" for name in texts if name not in listed}
        kept = (name for name in names if columns or name in listed or not reasons[name])

        self.columns = tuple(dict.fromkeys([*kept, *listed]))
        self.candidates = tuple(name for name in candidates if name not in self.columns)
        self.set_aside = {
            name: reasons.get(name) or "not chosen"
            for name in source.frame.columns
            if name not in self.columns
        }
        self._check_not_empty()
        self._coders = {name: Coder(name) for name in listed}
        self._given: dict[str, Column] = {}
        if isinstance(categories, Schema):
            self._follow(categories)
        self._marks: dict[str, str] = {}

    def values(self, source: Columns) -> tuple[np.ndarray, pl.DataFrame]:
        """One batch as (rows, columns) floats, and with its numbers spelled plainly."""
        numeric = [name for name in self.columns if name not in self._coders | self._given]
        self._marks |= source.decimal_marks([name for name in numeric if name not in self._marks])
        if len(numeric) == len(self.columns):
            return source.numbers(numeric, self._marks)
        values, frame = np.full((len(source.frame), len(self.columns)), np.nan), source.frame
        if numeric:
            numbers, frame = source.numbers(numeric, self._marks)
            values[:, [self.columns.index(name) for name in numeric]] = numbers
        for name, coder in self._coders.items():
            values[:, self.columns.index(name)] = coder.codes(source.frame[name])
        return values, frame

    def categories(self, values: np.ndarray, notes: list[str]) -> dict[str, Column]:
        """Settle the levels once all batches are in `values`, which is renumbered in place."""
        for name, coder in self._coders.items():
            if coder.marks:
                marks = ", ".join(map(repr, sorted(coder.marks)))
                notes.append(
                    f"In the category {name!r}, {marks} is read as missing, not as a level."
                )
            if twins := coder.lookalikes():
                notes.append(
                    f"In the category {name!r}, {twins[0]!r} and {twins[1]!r} are two levels."
                )
        return self._given | {
            name: coder.conclude(values[:, self.columns.index(name)])
            for name, coder in self._coders.items()
        }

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

    def _check_not_empty(self) -> None:
        if not self.columns:
            found = ", ".join(f"{n!r} ({why})" for n, why in list(self.set_aside.items())[:20])
            way = "Take in the text with --categories all, name" if self.candidates else "Name"
            raise ValueError(
                f"No column holds measurements: found {found}. {way} some with --columns, or "
                "check --delimiter."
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
