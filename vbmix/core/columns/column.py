"""What one column holds, and the coding of its cells."""

import dataclasses
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vbmix.core import checks
from vbmix.core.columns.cells import RawColumn
from vbmix.core.columns.intervals import HostCells, of_ends
from vbmix.core.columns.text import Level, as_level, as_marks, canonical_name, level_of

Kind = Literal["real", "whole", "category", "ignored"]
Marks = Sequence[str | float] | str | float
KINDS = ("real", "whole", "category", "ignored")
_MOST_SHOWN = 6
# The level of a blank among the options of "tick all that apply".
NOT_TICKED = "(not ticked)"


class UnseenLevelWarning(UserWarning):
    """A category holds a level that the fit never saw, which is treated as missing.

    Examples:
        >>> schema = vbmix.Schema.infer(np.array([["a"], ["b"], ["a"], ["b"]]))
        >>> print(schema.encode(np.array([["b"], ["c"]]))[:, 0])  # warns of "c"
        [ 1. nan]
    """


@dataclass(frozen=True)
class Column:
    """What one column holds.

    Attributes:
        kind: "real", "whole" (whole numbers), "category", or "ignored" for one that is set aside.
        levels: a category's values; the code of each is its position.
        lower: the least value of a column of numbers; None for no bound.
        upper: its greatest value; None for no bound.
        name: the column's name, if the table has names.
        missing: marks for a gap in this column of a frame, such as `[0, "refused"]`.
        decimal: the decimal mark of numbers that are text, "." or ",". None goes by the cells.
            An override with only these two leaves the kind and bounds to be inferred, even if it
            says "real", since that is the default.

    Examples:
        >>> print(vbmix.Column("whole", lower=0).legal(np.array([-1.2, 2.6])))
        [0. 3.]
    """

    kind: Kind = "real"
    _: dataclasses.KW_ONLY
    levels: tuple[Level, ...] = ()
    lower: float | None = None
    upper: float | None = None
    name: str | None = None
    missing: Marks = ()
    decimal: str | None = None

    def __post_init__(self) -> None:
        checks.check_choice("kind", self.kind, KINDS)
        checks.check_choice("decimal", self.decimal, (None, ".", ","))
        object.__setattr__(self, "missing", as_marks(self.missing))
        object.__setattr__(self, "levels", tuple(map(as_level, self.levels)))
        for end in ("lower", "upper"):
            bound = getattr(self, end)
            object.__setattr__(self, end, None if bound is None else float(bound))
        if self.levels and self.kind != "category":
            raise ValueError(f"Only a category has levels, not a {self.kind} column.")
        if len(set(map(canonical_name, self.levels))) < len(self.levels):
            raise ValueError(f"The levels of a category must differ, but they are {self.levels}.")
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError(f"lower ({self.lower}) must not exceed upper ({self.upper}).")

    @property
    def is_numeric(self) -> bool:
        """Whether the kind is "real" or "whole"."""
        return self.kind in ("real", "whole")

    @property
    def bounds(self) -> tuple[float, float]:
        """`lower` and `upper`, with infinity for None."""
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def legal(self, values: np.ndarray) -> np.ndarray:
        """The nearest values that the column can hold, in the shape of `values`."""
        lower, upper, whole = self.limits()
        return np.clip(np.round(values) if whole else values, lower, upper) + 0.0  # no -0.0

    def limits(self, rounded: bool = True) -> tuple[float, float, bool]:
        """The least and greatest legal values, and whether they must be whole."""
        lower, upper = self.bounds
        if rounded and self.kind == "whole" and np.ceil(lower) <= upper:
            return np.ceil(lower), np.floor(upper), True
        return lower, upper, False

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

    def encode(self, raw: RawColumn, *, keep_unseen: bool = False) -> HostCells:
        """(rows,) numbers or codes, with NaN for a gap or, unless kept, an unseen level."""
        if self.is_numeric:
            return of_ends(*raw.ends(as_marks(self.missing), self.decimal))
        if self.kind == "ignored":
            return np.full(len(raw.read()), np.nan)
        raw.check_levels()
        cells, places = raw.distinct(missing := as_marks(self.missing))
        raw.note_gaps(cells, self.levels)
        codes = self.codes(raw.label, cells, places, keep_unseen, raw.declared)
        if missing and NOT_TICKED in self.levels:  # a refusal is no blank
            codes[raw.marked(missing)] = np.nan
        return codes

    def codes(
        self,
        label: str,
        cells: Sequence[Level | None],
        places: np.ndarray,
        keep_unseen: bool = False,
        declared: bool = False,
    ) -> np.ndarray:
        """`encode` for a category's distinct `cells`, and (rows,) each row's place among them."""
        code, known, new = codes_by_name(self.levels), set(self.levels), len(self.levels)
        levels, blank = [level_of(cell, known, declared) for cell in cells], code.get(NOT_TICKED)
        found = [
            blank if level is None else code.get(canonical_name(level), new) for level in levels
        ]
        codes = np.array(found, float)[places]
        if new in found and not keep_unseen:
            warn_unseen(label, [levels[place] for place in places[codes == new]])
            codes[codes == new] = np.nan
        return codes

    def decode(self, values: np.ndarray) -> np.ndarray:
        """(rows,) numbers as they are; or codes as objects: levels, with None for a gap."""
        if self.is_numeric:
            return values
        return np.array([*self.levels, None], object)[np.nan_to_num(values, nan=-1).astype(int)]


Categorical = Iterable[str | int]  # columns, by name or position
# A mapping's keys are invariant, so each usual kind is listed.
Overrides = (
    Mapping[str, Column | Kind] | Mapping[int, Column | Kind] | Mapping[str | int, Column | Kind]
)


def codes_by_name(levels: Sequence[Level]) -> dict[str, int]:
    """The code of each level. 0 and 1 can stand for False and True, and the other way round."""
    code = {canonical_name(level): position for position, level in enumerate(levels)}
    for pairs in ({"false": "0", "true": "1"}, {"0": "false", "1": "true"}):
        if code.keys() <= pairs.keys():
            return code | {pairs[name]: position for name, position in code.items()}
    return code


def with_ticks(columns: Sequence[Column], gappy: Sequence[bool]) -> tuple[list[Column], str]:
    """The columns with a level for the blanks of "tick all that apply"; and a note, or "".

    An option is one word or nothing, and is named for that word or stands beside another option.
    """
    lone = [
        gaps and len(c.levels) == 1 and c.levels != (NOT_TICKED,) and isinstance(c.levels[0], str)
        for c, gaps in zip(columns, gappy, strict=True)
    ]
    columns, names = list(columns), []
    for at in map(int, np.flatnonzero(lone)):
        word, name = columns[at].levels[0], columns[at].name or str(at)
        named = re.search(rf"(?i)(?<![^\W_]){re.escape(str(word))}\W*$", name)
        if named or sum(lone[max(at - 1, 0) : at + 2]) > 1:
            columns[at] = dataclasses.replace(columns[at], levels=(word, NOT_TICKED))
            names.append(repr(name))
    note = f'In {", ".join(names)}, a blank is read as "not ticked", and is not filled.'
    return columns, note * bool(names)


def warn_unseen(label: str, cells: Sequence[object]) -> None:
    shown = ", ".join(map(repr, list(dict.fromkeys(cells))[:_MOST_SHOWN]))
    warnings.warn(
        f"Column {label} holds levels that the fit never saw ({shown}), in {len(cells)} of its "
        "cells. They are treated as missing.",
        UnseenLevelWarning,
        stacklevel=2,
    )
