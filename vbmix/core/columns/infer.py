"""Infer a table's schema from its cells."""

import dataclasses
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from vbmix.core import checks
from vbmix.core.columns import containers
from vbmix.core.columns.cells import RawColumn, decimal_marks
from vbmix.core.columns.column import Column, Kind, Overrides, with_ticks
from vbmix.core.columns.intervals import HostCells, Intervals, exact, is_missing
from vbmix.core.columns.text import NUMBER, Level, as_level, as_marks, canonical_name, level_of
from vbmix.core.types import ArrayT, TableLike

FEW_LEVELS = 20
MOST_LEVELS = 1000
_LEADING_NUMBER = re.compile(r"[<>≤≥=\s]*([+-]?[0-9]+(,[0-9]{3})*(\.[0-9]+)?)")
_LEAST_COUNT, MOST_POINT_MASSES = 5, 50


def infer_columns(
    x: TableLike,
    raw: Sequence[RawColumn],
    categorical: Iterable[str | int] | None,
    overrides: Overrides | None,
) -> tuple[Column, ...]:
    """See `Schema.infer`. `raw` are the columns of `x`, which keep what is parsed here."""
    names, labels = containers.column_names(x), containers.column_labels(x)
    if isinstance(categorical, str) or not isinstance(categorical, Iterable | None):
        raise ValueError(f"categorical must list names or positions, not be {categorical!r}.")
    wishes: list[tuple[str | int, Column | Kind]] = list((overrides or {}).items())
    wishes[:0] = ((key, "category") for key in (() if categorical is None else categorical))
    wished: dict[RawColumn, Column | Kind | None] = dict.fromkeys(raw)
    for key, wish in wishes:
        if not isinstance(key, str) and key in labels and labels.index(key) != key:
            raise ValueError(
                f"{key} could be a position, or the name of the column at position "
                f"{labels.index(key)}. Give the columns names that are text."
            )
        cells = raw[checks.position_of(key, names, len(raw))]
        if wished[cells] == "category" and isinstance(wish, Column) and _is_open(wish):
            wish = dataclasses.replace(wish, kind="category")
        wished[cells] = wish
    kinds = {cells: _kind(cells, wish) for cells, wish in wished.items()}
    numeric = [cells for cells, kind in kinds.items() if kind in ("real", "whole")]
    marks = decimal_marks({cells: getattr(wished[cells], "decimal", None) for cells in numeric})
    found = {c: _describe(c, wished[c], kinds[c], marks.get(c)) for c in raw}
    # An array keeps its blank columns, which are then refused as in any fit.
    unasked = (cells for cells in numeric if cells.series is not None and wished[cells] is None)
    blank = [cells for cells in unasked if is_missing(found[cells].encode(cells)).all()]
    found |= dict.fromkeys(blank, Column("ignored"))
    if all(column.kind == "ignored" for column in found.values()):
        nothing = ValueError("Every column is set aside, so there is nothing to fit.")
        raise _unobserved(blank) if blank else nothing
    if blank:
        listed = ", ".join(cells.label for cells in blank)
        warnings.warn(f"Set aside, since nothing is observed in them: {listed}.", stacklevel=2)
    columns, gappy = [], []
    for position, (cells, column) in enumerate(found.items()):
        cells.remarks += [f"the missing mark {code!r} matches no cell." for code in cells.idle]
        cells.warn()
        columns.append(dataclasses.replace(column, name=names[position] if names else None))
        lone = len(column.levels) == 1 and not getattr(wished[cells], "levels", ())
        gappy.append(lone and _has_blanks(column, cells))
    columns, note = with_ticks(columns, gappy)
    if note:
        warnings.warn(f"{note} If it is a gap, give that column's levels in schema=.", stacklevel=2)
    return tuple(columns)


def _has_blanks(column: Column, raw: RawColumn) -> bool:
    """Whether a category has gaps beyond the user's own marks."""
    gaps, missing = np.asarray(is_missing(column.encode(raw))), as_marks(column.missing)
    return bool((gaps & ~raw.marked(missing) if missing else gaps).any())


def is_identifier(n_levels: int, n_cells: int) -> bool:
    """Whether text has too many levels for rows to share them."""
    crowded = n_levels > max(FEW_LEVELS, min(n_cells / 2, MOST_LEVELS))
    return crowded or 2 < n_levels == n_cells


def describe_numbers(chunks: Iterable[HostCells]) -> list[Column]:
    """The columns of a table of numbers, whose (rows, d) `chunks` are read twice.

    A bound is an end that is a point mass, or of a 0/1 column, or else zero if none is negative.
    A column with censored cells is real, and has no bound but zero.
    """
    censored = negative = np.array(False)
    ends, whole = (np.array(np.inf), np.array(-np.inf)), np.array(True)
    for cells in chunks:
        if isinstance(cells, Intervals):
            censored = censored | cells.censored.any(axis=0)
            under = (cells.lower < 0) | (np.isnan(cells.lower) & (cells.upper <= 0))
            negative = negative | under.any(axis=0)
        chunk = exact(cells)
        ends = np.fmin(ends[0], np.fmin.reduce(chunk)), np.fmax(ends[1], np.fmax.reduce(chunk))
        whole = whole & ((chunk == np.round(chunk)) | np.isnan(chunk)).all(axis=0)
    tally = np.sum(
        [
            np.array([np.sum(cells, axis=0) for cells in (c == ends[0], c == ends[1], c == c)])
            for c in map(exact, chunks)
        ],
        axis=0,
    )
    mass_at_least, mass_at_most = is_point_mass(tally[:2], tally[2])
    mass_at_most |= whole & (ends[0] == 0) & (ends[1] == 1)
    censored, negative, _ = np.broadcast_arrays(censored, negative | (ends[0] < 0), whole)
    return [
        Column(lower=None if negative[j] else 0)
        if censored[j]
        else Column(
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

    return tuple(sorted(levels, key=rank))


def describe_levels(
    cells: Sequence[Level | None],
    order: Iterable[object] = (),
    known: Sequence[Level] = (),
    declared: bool = False,
) -> tuple[Column, list[str]]:
    """The category of these distinct cells, in the `order` of its type; and remarks on it."""
    given, remarks = set(known), []
    levels = {cell: level_of(cell, given, declared) for cell in cells}
    seen = {
        canonical_name(level): level for level in reversed(levels.values()) if level is not None
    }
    ranked = dict.fromkeys(canonical_name(as_level(level)).strip() for level in order)
    ordered = [seen[name] for name in ranked if name in seen]
    # Levels that differ as a slip would: in case, Unicode form or a closing full stop.
    first: dict[str, Level] = {}
    for level in known or [v for v in levels.values() if isinstance(v, str)]:
        bare = unicodedata.normalize("NFKC", str(level)).casefold().removesuffix(".")
        if canonical_name(first.setdefault(bare, level)) != canonical_name(level):
            remarks.append(f"{first[bare]!r} and {level!r} are two levels.")
            break
    in_order = tuple(known or ordered or sort_levels(seen.values()))
    return Column("category", levels=in_order), remarks


def _kind(raw: RawColumn, wish: Column | Kind | None) -> Kind:
    """As it is wished, or as the cells show."""
    if not _is_open(wish):
        return cast(Kind, getattr(wish, "kind", wish))
    missing = as_marks(getattr(wish, "missing", ()))
    if raw.numbers is not None:
        return "real"
    reason, (cells, places) = raw.judge(missing), raw.distinct(missing)
    levels = [level_of(cell, (), raw.declared) for cell in cells]
    seen = set(levels) - {None}
    flags = all(isinstance(level, bool) for level in seen)
    if not seen or (raw.order is None and not flags and reason is None):
        return "real"
    n_cells = int(np.array([level is not None for level in levels])[places].sum())
    if reason and reason.holds == "other" and raw.order is None:
        why = f"it holds {reason.words}"
    elif is_identifier(len(seen), n_cells):
        why = f"it has {len(seen)} levels in {n_cells} cells, like an identifier"
    else:
        return "category"
    warnings.warn(
        f"Column {raw.label} is set aside: {why}. To use it all the same, name it in categorical= "
        "or give its kind in schema=.",
        stacklevel=2,
    )
    return "ignored"


def _is_open(wish: Column | Kind | None) -> bool:
    """Whether the kind is left to the cells, as by a `Column` that only says how to read them."""
    if isinstance(wish, Column) and (wish.missing or wish.decimal):
        return wish == Column(missing=wish.missing, decimal=wish.decimal)
    return wish is None


def _describe(raw: RawColumn, wish: Column | Kind | None, kind: Kind, mark: str | None) -> Column:
    column = wish if isinstance(wish, Column) else Column()
    missing, is_open = as_marks(column.missing), _is_open(wish)
    if kind == "category":
        raw.check_levels()
    if kind == "category" and not column.levels:
        cells = raw.distinct(missing)[0]
        found, remarks = describe_levels(cells, raw.order or (), (), raw.declared)
        raw.note_gaps(cells, found.levels)
        raw.remarks += remarks
        if not found.levels:
            raise _unobserved([raw])
        return dataclasses.replace(found, missing=missing)
    if kind not in ("real", "whole"):
        return wish if isinstance(wish, Column) and not is_open else Column(kind)
    # New rows may not show the mark. A point without a comma needs no keeping.
    if mark == "," or (mark and raw.spelled[0].str.contains(",").any()):
        column = dataclasses.replace(column, decimal=mark)
    values = column.encode(raw)
    if isinstance(wish, Column) and not is_open:
        return column
    if is_open:
        raw.note_doubts(exact(values))
    (found,) = describe_numbers([values[:, None]])
    kind = found.kind if is_open else kind
    return dataclasses.replace(column, kind=kind, lower=found.lower, upper=found.upper)


def _unobserved(columns: Iterable[RawColumn]) -> ValueError:
    listed = ", ".join(raw.label for raw in columns)
    return ValueError(f"Nothing is observed in column {listed}. Remove it before fitting.")


def is_point_mass(count: ArrayT, total: ArrayT | float) -> ArrayT:
    """Whether a value that fills `count` of a column's `total` cells repeats beyond chance."""
    return (count >= _LEAST_COUNT) & (count * MOST_POINT_MASSES >= total)
