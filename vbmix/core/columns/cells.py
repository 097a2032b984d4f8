"""One column as the user holds it in Python, read by the same rules as a file's.

Those rules are imported on meeting text, so that a table of numbers does not load polars.
"""

import datetime
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import narwhals.stable.v2 as nw
import numpy as np

from vbmix.core.columns import containers, doubts
from vbmix.core.columns.text import NO_LIMITS, CellError, Level, Limits, as_level, gap_remark

if TYPE_CHECKING:
    import polars as pl

_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_SETTINGS = {
    "missing": "Column(missing=)",
    "decimal": 'Column(decimal=".") or Column(decimal=",") in schema=, or convert the column.',
    "below": "Intervals.from_limits(x, below=)",
    "above": "Intervals.from_limits(x, above=)",
    "or_leave_it": "leave the column out, or name it in categorical= if the model has that.",
}


class _Bracket(str):
    """A `pandas.Interval`, as it prints. Like a number, it needs no decimal mark."""


@dataclass
class Earlier:
    """What the rows before these have settled: decimal marks by column, and the warnings given."""

    marks: dict[str, str] = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)


@dataclass(eq=False)
class RawColumn:
    """One column. `label` is how messages name it, and `remarks` are what reading it guessed."""

    label: str
    read: Callable[[], list[Any]]
    numbers: np.ndarray | None = None  # float64, if the column's type is numeric
    order: tuple[Any, ...] | None = None  # not None if its type is categorical
    series: nw.Series | None = None  # if it is a frame's
    first_row: int = 0
    remarks: list[str] = field(default_factory=list)
    idle: list[str] = field(default_factory=list)  # the user's marks that match no cell
    earlier: Earlier = field(default_factory=Earlier)
    upper: "RawColumn | None" = None  # if these are the lower ends of `Intervals`
    is_end: bool = False  # of `Intervals`, where an infinity is no bound
    limits: Limits = NO_LIMITS  # of cells such as ND
    _parsed: dict[object, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return "" if self.series is None else str(self.series.name)

    @property
    def declared(self) -> bool:
        """Whether the column's type says that its cells are levels."""
        return self.order is not None

    @cached_property
    def cells(self) -> list[Level | None]:
        """Plain Python values, with None for a blank."""
        return [self._plain(cell, row) for row, cell in enumerate(self.read())]

    @cached_property
    def has_text(self) -> bool:
        return self.numbers is None and any(isinstance(cell, str) for cell in self.cells)

    @cached_property
    def spelled(self) -> "tuple[pl.Series, pl.Series]":
        """The cells as text, and which were numbers already, as a workbook gives them."""
        import polars as pl

        text = [  # polars takes no lone surrogate
            c
            if c is None
            else c.encode(errors="replace").decode()
            if isinstance(c, str)
            else str(c + 0)  # type: ignore[operator]
            for c in self.cells
        ]
        typed = [type(cell) is not str for cell in self.cells]
        return pl.Series(self.label, text, pl.String), pl.Series(typed)

    def judge(self, missing: Sequence[str] = ()) -> doubts.Reason | None:
        """Why the column's text is no numbers, or None if it is."""
        if not self.has_text or _Bracket in map(type, self.cells):
            return None
        from vbmix.core.columns.roles import judge_text

        return judge_text(self.spelled[0], self.name, missing)

    def ends(
        self, missing: tuple[str, ...] = (), decimal: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells' lower and upper ends; or an error that names the first that is no number.

        They are float64 with NaN for no bound, and as a rule one array if no cell is censored.
        """
        if (missing, decimal) in self._parsed:
            return self._parsed[missing, decimal]
        lower, upper = self._parse(missing, decimal) if self.has_text else (self._floats(),) * 2
        blank = np.isinf(lower)
        if missing:
            gaps = self.marked(missing, np.where(lower == upper, lower, np.nan))
            blank &= ~gaps
        if blank.any() and not self.is_end:
            raise infinite_error(self.first_row + blank.argmax(), self.label)
        if (blank := blank | gaps if missing else blank).any():
            lower, upper = np.where(blank, np.nan, lower), np.where(blank, np.nan, upper)
        if self.upper is not None:
            upper = self.upper.ends(missing, decimal)[1]
            check_order(lower[:, None], upper[:, None], [self.label], self.first_row)
            self.remarks += self.upper.remarks
            self.idle = [code for code in self.idle if code in self.upper.idle]
        self._parsed[missing, decimal] = lower, upper
        return lower, upper

    def check_levels(self) -> None:
        """Require that both ends of a category's cells are the same."""
        pairs = zip(self.cells, self.upper.cells, strict=True) if self.upper else ()
        for row, (lower, upper) in enumerate(pairs):
            if lower != upper:
                raise category_error(self.first_row + row, self.label)

    def distinct(self, missing: Sequence[str] = ()) -> tuple[list[Level | None], np.ndarray]:
        """The distinct cells, with None for those in `missing`, and (rows,) each row's place."""
        cells, place = self.cells, dict[Level | None, int]()
        if missing:
            cells = np.where(self.marked(missing), None, np.array(cells, object)).tolist()  # type: ignore[call-overload]
        places = np.array([place.setdefault(cell, len(place)) for cell in cells])
        return list(place), places

    def note_doubts(self, values: np.ndarray) -> None:
        """Remark on a frame's numbers that a file's reader would set aside or doubt."""
        if self.series is None or np.count_nonzero(values == values) < doubts.LEAST_CELLS:
            return
        reason = doubts.judge_whole(self.name, values)
        if not reason and (dated := doubts.serial_dates(self.name, values)):
            self.remarks.append(f"{dated} They are modelled as amounts.")
        elif reason or doubts.could_be_code(self.name, values):
            why = f" ({reason.words})" if reason else ""
            self.remarks.append(
                f"the cells are modelled as amounts, but look like ids, codes or dates{why}. If "
                "so, leave the column out; or if rows share them, name it in categorical=."
            )
        elif codes := {*doubts.likely_gap_codes(values), *map(str, doubts.refusal_codes(values))}:
            self.remarks.append(
                f"{', '.join(sorted(codes))} could stand for a missing cell or a refusal. If so, "
                "replace it with NaN, or name it in Column(missing=)."
            )

    def note_gaps(self, cells: Iterable[Level | None], levels: Iterable[Level]) -> None:
        """Remark on those of a category's distinct `cells` that are taken for gaps."""
        if remark := gap_remark(cells, levels, self.declared):
            self.remarks.append(f'{remark} To keep it, fit with Column("category", levels=...).')

    def warn(self) -> None:
        for remark in self.remarks:
            if (words := f"In column {self.label}, {remark}") not in self.earlier.warned:
                self.earlier.warned.add(words)
                warnings.warn(words, stacklevel=3)

    def _floats(self) -> np.ndarray:
        try:
            return np.array(self.cells, float) if self.numbers is None else self.numbers
        except OverflowError:
            huge = [isinstance(c, int) and abs(c) > sys.float_info.max for c in self.cells]
            raise ValueError(
                f"x holds a number too large for a float in row {self.first_row + huge.index(True)}"
                f", column {self.label}."
            ) from None

    def _parse(self, missing: Sequence[str], decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
        from vbmix.core.columns.parse_numbers import read_numbers

        decimal = decimal or decimal_marks({self: None}).get(self, ".")
        with _placed({self.label: self}):
            text, typed = self.spelled
            parsed, remarks = read_numbers(text, decimal, missing, typed, self.limits)
        self.remarks += remarks
        return parsed.ends or (parsed.values.to_numpy(),) * 2

    def marked(self, missing: Sequence[str], values: np.ndarray | None = None) -> np.ndarray:
        """(rows,) where the column holds one of the user's marks, of which there must be one."""
        import polars as pl

        from vbmix.core.columns.parse_numbers import marked

        values = self.numbers if values is None else values
        floats = None if values is None else pl.Series(values)
        cells = self.spelled[0] if self.has_text or floats is None else floats
        if self.series is not None and self.series.dtype == nw.Float32:
            cells = cells.cast(pl.Float32)
        found = np.array([marked(cells, floats, code).to_numpy() for code in missing])
        self.idle = [code for code, rows in zip(missing, found, strict=True) if not rows.any()]
        return np.logical_or.reduce(found)

    def _plain(self, cell: object, row: int) -> Level | None:
        if isinstance(cell, str):
            return str(cell) if cell.strip() else None
        if containers.is_missing_value(cell):
            return None
        if self.is_end and isinstance(cell, float | np.floating) and np.isinf(cell):
            return None
        is_number = isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, _DATES)
        if is_number or self.order is not None:
            return as_level(cell)
        if type(cell).__name__ == "Interval" and isinstance(getattr(cell, "left", None), Real):
            return _Bracket(cell)
        dtype = "object" if self.series is None else containers.type_name(self.series)
        if isinstance(cell, _DATES):
            raise containers.dates_error(self.label, dtype)
        raise TypeError(
            f"x holds {cell!r} in row {self.first_row + row}, column {self.label}, of type "
            f"{dtype}. Each cell of the argument must be a string or a real number."
        )


def decimal_marks(told: Mapping[RawColumn, str | None]) -> dict[RawColumn, str]:
    """The mark of each column of text that was `told` one, or has a point or a comma."""
    columns = {str(at): raw for at, raw in enumerate(told) if raw.has_text}
    known = {key: told[raw] or raw.earlier.marks.get(raw.label) for key, raw in columns.items()}
    marks = {key: mark for key, mark in known.items() if mark}
    if columns:
        from vbmix.core.columns.parse_numbers import blanked, settle_marks

        texts = {key: blanked(*raw.spelled) for key, raw in columns.items()}
        with _placed(columns):  # 1.234 is a decimal in Python, as in a comma-separated file
            for key, remark in settle_marks(texts, marks, ","):
                columns[key].remarks.append(f"{remark}; Column(decimal=) overrides this.")
    for key, mark in marks.items():
        columns[key].earlier.marks[columns[key].label] = mark
    return {columns[key]: mark for key, mark in marks.items()}


def infinite_error(row: int | np.integer, column: str) -> ValueError:
    return ValueError(f"x is infinite in row {row}, column {column}. Use NaN for a missing cell.")


def category_error(row: int | np.integer, column: str) -> ValueError:
    return ValueError(
        f"The cell in row {row}, column {column}, is an interval, but that column is a category. "
        "Give a category the same level at both ends, or none."
    )


def check_order(
    lower: Any, upper: Any, labels: Sequence[str] | None = None, first_row: int = 0
) -> None:
    """Require that no cell of (..., n, d) concrete arrays ends before it starts."""
    crossed = (lower > upper) & np.isfinite(lower) & np.isfinite(upper)
    for at in map(tuple, np.argwhere(crossed).tolist()):
        raise ValueError(
            f"The lower end ({lower[at]}) is above the upper end ({upper[at]}) in row "
            f"{first_row + at[-2]}, column {labels[at[-1]] if labels else at[-1]}."
        )


@contextmanager
def _placed(columns: Mapping[str, RawColumn]) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        raw = columns[error.column]
        raise ValueError(
            f"x holds {raw.cells[error.row]!r} in row {raw.first_row + error.row}, column "
            f"{raw.label}, which {error.fault.format(**_SETTINGS)}"
        ) from None
