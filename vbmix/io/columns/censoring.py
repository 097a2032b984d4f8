"""The censored cells that a file does not spell: by limits, by flags, or as pairs of columns."""

import re
import shlex
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import polars as pl

from vbmix.core.columns.limits import at_limits, shared_name
from vbmix.core.columns.text import NO_LIMITS, as_level, canonical_name, is_missing
from vbmix.io.dialect import Dialect, split_setting
from vbmix.io.formats.batch import Batch

ROLES = ("lower ends of ", "upper ends of ", "flags of ")  # how each of `used` starts
_SIDES = ("below", "above")
_FLAG = "cen|cens|censor|censored|flag|qual|qualifier|remark|rmk|bdl|nd|detect|detected"
_ENDS = [("lo", "hi"), ("low", "high"), ("lower", "upper"), ("left", "right"), ("lb", "ub")]


class StatedBounds:
    """A dialect's `below`, `above` and `between`, for a file with these columns.

    Attributes:
        limits: by column, the limits below and above, with NaN for none.
        flags: by column, each flag's column, the value that means censored, and its side.
        pairs: by the name that they get, the columns of lower and upper ends.
        used: the columns of flags and ends, each with what it is.
    """

    def __init__(self, dialect: Dialect, columns: Sequence[str]) -> None:
        self.limits: dict[str, list[float]] = {}
        self.flags: dict[str, list[tuple[str, str, int]]] = {}
        self.pairs: dict[str, tuple[str, str]] = {}
        self.used: dict[str, str] = {}
        self._columns, self._idle = columns, set[str]()
        self._unstated: dict[tuple[str, int], int] = {}
        self._at_and_under = defaultdict[str, np.ndarray](lambda: np.zeros(2, int))
        for given in dialect.between:
            for lower, upper in self._matching("between", given):
                name = shared_name(lower, upper)
                name = f"{lower}:{upper}" if name in (*columns, *self.pairs) else name
                self.pairs[name] = lower, upper
                self.used |= {lower: ROLES[0] + name, upper: ROLES[1] + name}
        for side, option in enumerate(_SIDES):
            for key, value in map(split_setting, getattr(dialect, option)):
                if not key:
                    raise ValueError(
                        f"--{option} takes COLUMN=LIMIT, such as zinc=0.5, or a file, and "
                        f"{value!r} is neither."
                    )
                if key in columns or key in self.pairs:
                    self.limits.setdefault(key, [np.nan] * 2)[side] = _limit(option, key, value)
                    continue
                for name, flag in self._matching(option, key if ":" in key else f"*:{key}", key):
                    self.flags.setdefault(name, []).append((flag, canonical_name(value), side))
                    self.used[flag] = ROLES[2] + name
                    self._idle.add(canonical_name(value))
        for name, (below, above) in self.limits.items():
            if below >= above:
                raise ValueError(f"--below must be less than --above, but is not for {name!r}.")

    def __contains__(self, name: str) -> bool:
        return name in self.limits or name in self.flags or name in self.pairs

    def measurements(self) -> list[str]:
        """The file's columns without those of flags, and with one for each pair."""
        joined = {lower: name for name, (lower, _) in self.pairs.items()}
        return [joined.get(n, n) for n in self._columns if n in joined or n not in self.used]

    def applied(
        self, cells: Batch, name: str, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends of a column, once its limits and flags are heeded."""
        limits = self.limits.get(name, NO_LIMITS)
        if name in self.limits:
            for limit in limits:  # 0.1 is 0.100000001 if it was ever a float32
                lower, upper = (np.where(e == np.float32(limit), limit, e) for e in (lower, upper))
            known = lower[lower == upper]
            self._at_and_under[name] += np.sum(known == limits[0]), np.sum(known < limits[0])
            lower, upper = at_limits(lower, upper, *limits)
        for flag, value, side in self.flags.get(name, ()):
            kinds = cells.frame[flag].drop_nulls().unique()
            wanted = [canonical_name(str(as_level(kind)).strip()) == value for kind in kinds]
            found = cells.frame[flag].is_in(
                kinds.filter(pl.Series(wanted, dtype=pl.Boolean)).implode()
            )
            flagged = found.fill_null(False).to_numpy()
            self._idle -= {value} if flagged.any() else set()
            blank = flagged & np.isnan(lower) & np.isnan(upper)
            if blank.any() and np.isnan(limits[side]):
                self._unstated.setdefault((name, side), cells.lines[blank.argmax()])
            lower, upper = (np.where(blank, limits[side], end) for end in (lower, upper))
            own = np.where(flagged, lower, np.nan), np.nan
            lower, upper = at_limits(lower, upper, *(own[::-1] if side else own))
        return lower, upper

    def remarks(self) -> Iterator[str]:
        """On flags that came to nothing, and limits that may be values, once all rows are read."""
        if listed := [f"{name} {n[0]}" for name, n in self._at_and_under.items() if n.all()]:
            yield (
                f"Cells equal to their limit are censored, like those under it: {', '.join(listed)}"
                ". If they were measured, give --below a limit just under them."
            )
        for value in sorted(self._idle):
            yield f"No flag of the columns in use is {value!r}, so none is censored by it."
        for (name, side), line in self._unstated.items():
            yield (
                f"In {name!r}, flagged cells that hold no limit are read as missing, the first in "
                f"row {line}. Give their limit with --{_SIDES[side]} {shlex.quote(f'{name}=LIMIT')}"
            )

    def suggestions(self, frame: pl.DataFrame, numbers: Collection[str]) -> Iterator[str]:
        """For the columns of `numbers` that seem to have flags, or to be pairs of ends."""
        free = {name.lower(): name for name in self._columns if name not in self.used}
        flags, pairs = dict[str, str](), dict[str, str]()  # an example of each pattern
        for name in free.values():
            flag = re.fullmatch(rf"(?i)(.+?)([_. ]?(?:{_FLAG}))", name)
            if flag and flag[1] in numbers and flag[1] not in self:
                flags.setdefault(f"*{flag[2]}=VALUE", name)
            elif name not in numbers and _holds_signs(frame[name]):
                flags[f"COLUMN:{name}=VALUE"] = name
            for low, high in _ENDS if name in numbers else ():
                upper = free.get(name.lower().removesuffix(low) + high, "")
                if name.lower().endswith(low) and name.lower() != low and upper in numbers:
                    stem = len(name[: -len(low)].rstrip("_. "))
                    pairs.setdefault(f"*{name[stem:]}:*{upper[stem:]}", f"{name!r} and {upper!r}")
        for pattern, name in flags.items():
            yield (
                f"{name!r} may flag cells that hold a limit, but all are read as exact. If so, add "
                f"--below {shlex.quote(pattern)} or --above, with the flag of a censored cell."
            )
        for pattern, found in pairs.items():
            yield (
                f"{found} are read as two measurements. If they are the ends of an interval, add "
                f"--between {shlex.quote(pattern)}"
            )

    def _matching(self, option: str, pair: str, given: str = "") -> Iterable[tuple[str, str]]:
        """The columns that "a:b" names. A * stands for the same text in both."""
        first, _, second = pair.partition(":")
        present, pattern = set(self._columns), re.escape(first).replace(r"\*", "(.+)", 1)
        found = [(first, second)] if {first, second} <= present else []
        if not found and "*" in first and "*" in second:
            stems = filter(None, (re.fullmatch(pattern, name) for name in self._columns))
            found = [(stem[0], second.replace("*", stem[1], 1)) for stem in stems]
        if found := [(one, other) for one, other in found if other in present and one != other]:
            return found
        raise ValueError(
            f"--{option} names {given or pair!r}, but the table has no such "
            f"{'pair of columns' if ':' in (given or ':') else 'column'}. Its columns are "
            f"{', '.join(map(repr, self._columns[:30]))}."
        )


def _holds_signs(column: pl.Series) -> bool:
    return column.dtype == pl.String and column.is_in(["<", "<=", "≤"]).any()


def _limit(option: str, name: str, text: str) -> float:
    try:
        return np.nan if is_missing(text) or np.isinf(float(text)) else float(text)
    except ValueError:
        raise ValueError(
            f"--{option} gives {name!r} the limit {text!r}, which is no number like 0.5. If "
            f"that column flags another, write --{option} {shlex.quote(f'COLUMN:{name}={text}')}"
        ) from None
