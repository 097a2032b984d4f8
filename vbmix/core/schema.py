"""One description of a table's columns, and the coding of a table that follows from it."""

import dataclasses
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, cast, overload

import numpy as np

from vbmix.core import checks
from vbmix.core.levels import Levels, is_level, split
from vbmix.core.pytree import is_concrete
from vbmix.core.raw import Level, RawColumn, as_level, is_raw, raw_columns
from vbmix.core.types import HostOrDevice, Table

Kind = Literal["real", "whole", "category", "ignored"]
KINDS = ("real", "whole", "category", "ignored")
_MOST_SHOWN = 6


class UnseenLevelWarning(UserWarning):
    """A category holds a level that the fit never saw, which is treated as missing."""


@dataclass(frozen=True)
class Column:
    """What one column holds.

    Attributes:
        kind: "real", "whole" (whole numbers), "category", or "ignored" for one that is set aside.
        levels: a category's values; the code of each is its position.
        lower, upper: natural bounds of a column of numbers, or None.
        name: the column's name, if the table has names.
    """

    kind: Kind = "real"
    _: dataclasses.KW_ONLY
    levels: tuple[Level, ...] = ()
    lower: float | None = None
    upper: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        checks.check_choice("kind", self.kind, KINDS)
        object.__setattr__(self, "levels", tuple(map(as_level, self.levels)))
        for end in ("lower", "upper"):
            bound = getattr(self, end)
            object.__setattr__(self, end, None if bound is None else float(bound))
        if self.levels and self.kind != "category":
            raise ValueError(f"Only a category has levels, not a {self.kind} column.")
        if len(set(map(spell, self.levels))) < len(self.levels):
            raise ValueError(f"The levels of a category must differ, but they are {self.levels}.")
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError(f"lower ({self.lower}) must not exceed upper ({self.upper}).")

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("real", "whole")

    @property
    def bounds(self) -> tuple[float, float]:
        """`lower` and `upper`, with infinity for None."""
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def legal(self, values: np.ndarray) -> np.ndarray:
        """The nearest values that the column can hold."""
        lower, upper = self.bounds
        if self.kind == "whole" and np.ceil(lower) <= upper:
            values, lower, upper = np.round(values), np.ceil(lower), np.floor(upper)
        return np.clip(values, lower, upper) + 0.0  # no -0.0

    def __str__(self) -> str:
        if self.kind == "ignored":
            return "set aside"
        if self.kind == "category":
            shown = ", ".join(map(str, self.levels[:_MOST_SHOWN]))
            rest = len(self.levels) - _MOST_SHOWN
            return f"category: {shown}" + f" and {rest} more" * (rest > 0)
        ends = (("from", self.lower), ("up to", self.upper))
        bounds = "".join(f" {word} {end:g}" for word, end in ends if end is not None)
        return ("whole number" if self.kind == "whole" else "real") + bounds

    def encode(self, raw: RawColumn) -> np.ndarray:
        """(rows,) numbers or codes, with NaN for a gap or an unseen level."""
        if self.is_numeric:
            return raw.as_numbers()
        if self.kind == "ignored":
            return np.full(len(raw.read()), np.nan)
        code = codes_by_spelling(self.levels)
        found = {cell: code.get(spell(cell)) for cell in set(raw.cells) if cell is not None}
        if None in found.values():
            warn_unseen(raw.label, [c for c in raw.cells if c is not None and found[c] is None])
        return np.array([None if cell is None else found[cell] for cell in raw.cells], float)

    def decode(self, values: np.ndarray) -> np.ndarray:
        """Numbers as they are; codes as an object array of levels, with None for a gap."""
        if self.is_numeric:
            return values
        return np.array([*self.levels, None], object)[np.nan_to_num(values, nan=-1).astype(int)]


Categorical = Iterable[str | int]  # columns, by name or position
# A mapping's keys are invariant, so each usual kind is listed.
Overrides = (
    Mapping[str, Column | Kind] | Mapping[int, Column | Kind] | Mapping[str | int, Column | Kind]
)


@dataclass(frozen=True, repr=False)
class Schema:
    """The columns of a table. It prints as a list, and is indexed by name or position.

    In the core a table is one float array in which a category is a code from 0. Its schema is
    static, so a table can be traced.
    """

    columns: tuple[Column, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", tuple(self.columns))
        for position, column in enumerate(self.columns):
            if column.kind == "category" and not column.levels:
                raise ValueError(
                    f"The category {checks.label(position, self.names)} has no levels."
                )

    @staticmethod
    def infer(
        x: Table,
        categorical: Iterable[str | int] | None = None,
        overrides: Overrides | None = None,
    ) -> "Schema":
        """Describe a frame or an array from its cells. Text and booleans are categories.

        Args:
            categorical: names or positions of further categories, such as those coded as numbers.
            overrides: a kind, or a whole `Column`, for some names or positions.
        """
        from vbmix.core.inference import infer_schema

        return infer_schema(x, categorical, overrides)

    @staticmethod
    def from_levels(counts: Sequence[int]) -> "Schema":
        """The schema of an array of codes: each column's number of levels, 0 for numbers."""
        for count in counts:
            checks.check_count("Each number of levels", count, minimum=0)
        return Schema(
            tuple(Column("category", levels=tuple(range(n))) if n else Column() for n in counts)
        )

    @property
    def names(self) -> tuple[str, ...] | None:
        names = tuple(column.name for column in self.columns if column.name is not None)
        return names if len(names) == len(self.columns) else None

    @property
    def levels(self) -> Levels:
        """Each column's number of levels, or () if all are numbers.

        An ignored column is a category of one level that is never observed, so it says nothing.
        """
        counts = tuple(0 if c.is_numeric else max(len(c.levels), 1) for c in self.columns)
        return counts if any(counts) else ()

    def encode(self, x: Table) -> np.ndarray:
        """(n, d) float64 with codes for levels. A frame's columns are matched by name."""
        x = checks.match_columns(x, self.names)
        raw = raw_columns(x)
        checks.check_shape(np.shape(cast(np.ndarray, x)), len(self))
        return np.column_stack([column.encode(r) for column, r in zip(self, raw, strict=True)])

    def decode(self, x: Table) -> np.ndarray:
        """The inverse of `encode`: an (n, d) object array."""
        cells = checks.as_table(x, len(self)).T
        return np.column_stack(
            [column.decode(v).astype(object) for column, v in zip(self, cells, strict=True)]
        )

    def __len__(self) -> int:
        return len(self.columns)

    def __iter__(self) -> Iterator[Column]:
        return iter(self.columns)

    def __getitem__(self, column: str | int) -> Column:
        return self.columns[checks.position_of(column, self.names, len(self))]

    def __repr__(self) -> str:
        labels = self.names or tuple(map(str, range(len(self))))
        width = max(map(len, labels), default=0)
        return "\n".join(f"{name:<{width}}  {c}" for name, c in zip(labels, self, strict=True))


def spell(level: Level) -> str:
    """What makes two cells the same level: 2, 2.0 and "2" are, and so are True and "true"."""
    text = re.sub(r"^(-?\d+)\.0+$", r"\1", str(level))
    return text.lower() if text.lower() in ("true", "false") else text


def codes_by_spelling(levels: Sequence[Level]) -> dict[str, int]:
    """The code of each level. 0 and 1 can stand for False and True, and the other way round."""
    code = {spell(level): position for position, level in enumerate(levels)}
    for pairs in ({"false": "0", "true": "1"}, {"0": "false", "1": "true"}):
        if code.keys() <= pairs.keys():
            return code | {pairs[spelling]: position for spelling, position in code.items()}
    return code


def warn_unseen(label: str, cells: Sequence[object]) -> None:
    shown = ", ".join(map(repr, list(dict.fromkeys(cells))[:_MOST_SHOWN]))
    warnings.warn(
        f"Column {label} holds levels that the fit never saw ({shown}), in {len(cells)} of its "
        "cells. They are treated as missing.",
        UnseenLevelWarning,
        stacklevel=2,
    )


@overload
def coded(x: np.ndarray, schema: Schema | None, *, first_row: int = 0) -> np.ndarray: ...
@overload
def coded(x: Table, schema: Schema | None, *, first_row: int = 0) -> HostOrDevice: ...
def coded(x: Table, schema: Schema | None, *, first_row: int = 0) -> HostOrDevice:
    """`checks.as_table` for a table to be fitted: levels become codes, and codes are checked."""
    if schema is None:
        return checks.as_table(x, first_row=first_row)
    if not isinstance(schema, Schema):
        raise TypeError(f"schema must be a vbmix.Schema, such as Schema.infer(x), not {schema!r}.")
    x = checks.as_table(schema.encode(x) if is_raw(x) else x, len(schema), first_row=first_row)
    if schema.levels and is_concrete(x) and (stray := stray_codes(x, schema.levels)).any():
        row, category = np.argwhere(stray)[0]
        column = np.flatnonzero(schema.levels)[category]
        raise ValueError(
            f"x holds {x[row, column]:g} in row {first_row + row}, column "
            f"{checks.label(column, schema.names)}, whose codes go from 0 to "
            f"{schema.levels[column] - 1}. To turn levels into codes, use schema.encode(x)."
        )
    return x


def stray_codes(x: HostOrDevice, levels: Levels) -> HostOrDevice:
    """(n, categories) whether a cell is neither a gap nor the code of a level."""
    codes = split(x, levels)[1]
    assert codes is not None
    return (codes == codes) & ~is_level(codes, levels)


def unused(schema: Schema | None, n_columns: int) -> np.ndarray:
    """(d,) the columns that are set aside, and so need not be observed."""
    return np.array([c.kind == "ignored" for c in schema] if schema else [False] * n_columns)
