"""Infer a table's schema from its cells."""

import dataclasses
import re
import warnings
from collections.abc import Iterable
from typing import cast

import numpy as np

from vbmix.core import checks
from vbmix.core.columns.column import Column, Kind, Overrides, canonical_name, with_ticks
from vbmix.core.columns.dataframes import Level, RawColumn, as_level, raw_columns
from vbmix.core.columns.doubts import warn_if_doubtful
from vbmix.core.columns.text import NUMBER
from vbmix.core.types import ArrayT, TableLike

FEW_LEVELS = 20
MOST_LEVELS = 1000
_LEADING_NUMBER = re.compile(r"[<>≤≥=\s]*([+-]?[0-9]+(,[0-9]{3})*(\.[0-9]+)?)")
_LEAST_COUNT, MOST_POINT_MASSES = 5, 50


def infer_columns(
    x: TableLike,
    categorical: Iterable[str | int] | None,
    overrides: Overrides | None,
) -> tuple[Column, ...]:
    """See `Schema.infer`."""
    names, raw = checks.column_names(x), raw_columns(x)
    if isinstance(categorical, str) or not isinstance(categorical, Iterable | None):
        raise ValueError(f"categorical must list names or positions, not be {categorical!r}.")
    wishes: list[tuple[str | int, Column | Kind]] = [
        (key, "category") for key in (() if categorical is None else categorical)
    ]
    labels = checks.column_labels(x)
    for key, _ in [*wishes, *(overrides or {}).items()]:
        if not isinstance(key, str) and key in labels and labels.index(key) != key:
            raise ValueError(
                f"{key} could be a position, or the name of the column at position "
                f"{labels.index(key)}. Give the columns names that are text."
            )
    given = {
        checks.position_of(key, names, len(raw)): wish
        for key, wish in [*wishes, *(overrides or {}).items()]
    }
    columns = []
    for position, cells in enumerate(raw):
        column = _describe(cells, given.get(position))
        columns.append(dataclasses.replace(column, name=names[position] if names else None))
    if all(column.kind == "ignored" for column in columns):
        raise ValueError("Every column is set aside, so there is nothing to fit.")
    stated = {position for position, wish in given.items() if isinstance(wish, Column)}
    gappy = [
        len(column.levels) == 1 and position not in stated and None in raw[position].cells
        for position, column in enumerate(columns)
    ]
    columns, note = with_ticks(columns, gappy)
    if note:
        warnings.warn(f"{note} If it is a gap, give that column's levels in schema=.", stacklevel=2)
    return tuple(columns)


def is_identifier(n_levels: int, n_cells: int) -> bool:
    """Whether text has too many levels for rows to share them."""
    crowded = n_levels > max(FEW_LEVELS, min(n_cells / 2, MOST_LEVELS))
    return crowded or 2 < n_levels == n_cells


def describe_numbers(chunks: Iterable[np.ndarray]) -> list[Column]:
    """The columns of a table of numbers, whose (rows, d) `chunks` are read twice.

    A bound is an end that is a point mass, or of a 0/1 column, or else zero if none is negative.
    """
    ends, whole = (np.array(np.inf), np.array(-np.inf)), np.array(True)
    for chunk in chunks:
        ends = np.fmin(ends[0], np.fmin.reduce(chunk)), np.fmax(ends[1], np.fmax.reduce(chunk))
        whole = whole & ((chunk == np.round(chunk)) | np.isnan(chunk)).all(axis=0)
    tally = np.sum(
        [
            np.array([np.sum(cells, axis=0) for cells in (c == ends[0], c == ends[1], c == c)])
            for c in chunks
        ],
        axis=0,
    )
    mass_at_least, mass_at_most = is_point_mass(tally[:2], tally[2])
    mass_at_most |= whole & (ends[0] == 0) & (ends[1] == 1)
    return [
        Column(
            "whole" if whole[j] else "real",
            lower=least if mass_at_least[j] else 0 if least >= 0 else None,
            upper=most if mass_at_most[j] else None,
        )
        if least <= most
        else Column()
        for j, (least, most) in enumerate(zip(*ends, strict=True))
    ]


def sort_levels(levels: Iterable[Level]) -> tuple[Level, ...]:
    """By the number that each is or starts with, as "1 - never" and "<5" do; and then text."""

    def rank(level: Level) -> tuple[float, bool, str]:
        text = str(int(level) if isinstance(level, bool) else level).strip()
        if NUMBER.match(text):
            return float(text), True, str(level)
        if start := _LEADING_NUMBER.match(text):
            return float(start[1].replace(",", "")), text[0] not in "<≤", str(level)
        return np.inf, True, str(level)

    return tuple(sorted({canonical_name(level): level for level in levels}.values(), key=rank))


def _describe(raw: RawColumn, wish: Column | Kind | None) -> Column:
    if isinstance(wish, Column) and (wish.kind != "category" or wish.levels):
        return wish
    kind = _guess_kind(raw) if wish is None else cast(Kind, getattr(wish, "kind", wish))
    if kind == "category":
        seen = set(_observed(raw))
        if not seen:
            raise ValueError(
                f"Nothing is observed in column {raw.label}. Remove it before fitting."
            )
        order = map(as_level, raw.order or ())
        declared = tuple({canonical_name(v): v for v in order if v in seen}.values())
        return Column("category", levels=declared or sort_levels(seen))
    if kind not in ("real", "whole"):
        return Column(kind)
    (found,) = describe_numbers([raw.as_numbers()[:, None]])
    return found if wish is None else dataclasses.replace(found, kind=kind)


def _guess_kind(raw: RawColumn) -> Kind:
    if raw.numbers is not None:
        warn_if_doubtful(raw)
        return "real"
    cells = _observed(raw)
    distinct = set(cells)
    flags = cells and all(isinstance(cell, bool) for cell in cells)
    if raw.order is None and not flags and raw.judge() == "numbers":
        return "real"
    if not is_identifier(len(distinct), len(cells)):
        return "category"
    warnings.warn(
        f"Column {raw.label} is set aside: it has {len(distinct)} levels in {len(cells)} cells, "
        "like an identifier. To use it all the same, name it in categorical=.",
        stacklevel=2,
    )
    return "ignored"


def _observed(raw: RawColumn) -> list[Level]:
    return [cell for cell in raw.cells if cell is not None]


def is_point_mass(count: ArrayT, total: ArrayT | float) -> ArrayT:
    """Whether a value that fills `count` of a column's `total` cells repeats beyond chance."""
    return (count >= _LEAST_COUNT) & (count * MOST_POINT_MASSES >= total)
