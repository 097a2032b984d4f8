"""The columns of a pandas or polars frame, or of an array, as the user holds them.

Neither library is imported: a frame is known by its methods.
"""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from vbmix.core import checks
from vbmix.core.types import DataFrame, TableLike

if TYPE_CHECKING:
    import pandas as pd

Level = str | bool | int | float

# How files write a missing number, in lower case.
MISSING_MARKS = ["", "na", "n/a", "n.a.", "nan", "?", "#n/a", "#nv", "<na>", "null", "none"]
MISSING_MARKS += ["-", "–", "—", "--", ".", "\\n"]


@dataclass(frozen=True)
class RawColumn:
    """One column. `label` is how messages name it."""

    label: str
    read: Callable[[], list[Any]]
    numbers: np.ndarray | None = None  # float64, if the column's type is numeric
    order: tuple[Level, ...] | None = None  # not None if its type is categorical

    @cached_property
    def cells(self) -> list[Level | None]:
        """Plain Python values, with None for a gap."""
        return [self._plain(cell, row) for row, cell in enumerate(self.read())]

    def as_numbers(self) -> np.ndarray:
        """Float64 with NaN for a gap, or an error that names the first cell that is no number."""
        values = self.numbers
        if values is None:
            parsed = [np.nan if cell is None else as_number(cell) for cell in self.cells]
            if None in parsed:
                row = parsed.index(None)
                raise ValueError(
                    f"x holds {self.cells[row]!r} in row {row}, column {self.label}, among "
                    "numbers. Mend it, blank it, or name the column in categorical=."
                )
            values = np.array(parsed, float)
        if np.isinf(values).any():
            raise ValueError(
                f"x is infinite in row {np.isinf(values).argmax()}, column {self.label}. "
                "Use NaN for a missing cell."
            )
        return values

    def _plain(self, cell: object, row: int) -> Level | None:
        if isinstance(cell, str):
            return str(cell) if cell.strip() else None
        if checks.is_missing_value(cell):
            return None
        if self.order is not None or isinstance(cell, Real | Decimal | np.bool_):
            return as_level(cell)
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta | np.datetime64):
            raise checks.dates_error(self.label)
        raise TypeError(
            f"x holds {cell!r} in row {row}, column {self.label}. Each cell of the argument must "
            "be a string or a real number."
        )


def as_level(value: object) -> Level:
    """A value in a type that a saved file can hold."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real | Decimal):
        number: Any = float(str(value)) if isinstance(value, np.float32) else value
        return int(number) if number % 1 == 0 else float(number)
    return str(value)


def as_number(cell: Level) -> float | None:
    """The number that a cell is or spells, if any."""
    try:
        return float(cell)
    except ValueError:
        return None


def is_frame(x: object) -> TypeGuard[DataFrame]:
    """Whether `x` is a pandas or polars data frame."""
    return hasattr(x, "columns") and (hasattr(x, "iloc") or hasattr(x, "to_series"))


def is_raw(x: object) -> bool:
    """Whether `x` can hold levels themselves. An array of numbers holds their codes."""
    return is_frame(x) or (isinstance(x, np.ndarray) and x.dtype.kind in "OUS")


def raw_columns(x: TableLike) -> list[RawColumn]:
    """The columns of a frame, or of anything that makes a 2-d array."""
    names = checks.column_names(x)
    if is_frame(x):
        checks.check_shape(x.shape)
        read = _of_pandas if hasattr(x, "iloc") else _of_polars
    else:
        mixed = is_raw(x) or (isinstance(x, list | tuple) and np.asarray(x).dtype.kind in "OUS")
        x, read = np.asarray(x, object) if mixed else np.asarray(checks.as_table(x)), _of_array
        checks.check_shape(x.shape)
    return [read(x, position, checks.label(position, names)) for position in range(x.shape[1])]


def _of_array(x: np.ndarray, position: int, label: str) -> RawColumn:
    column = x[:, position]
    if x.dtype == object:
        return RawColumn(label, column.tolist)
    return RawColumn(label, lambda: list(column), column.astype(float))


def _of_pandas(x: "pd.DataFrame", position: int, label: str) -> RawColumn:
    column = x.iloc[:, position]
    if column.dtype.name == "category":
        order = tuple(map(as_level, column.cat.categories))
        return RawColumn(
            label, lambda: np.array([*order, None], object)[column.cat.codes].tolist(), order=order
        )
    if column.dtype.kind == "f":
        values = column.to_numpy(f"f{column.dtype.itemsize}", na_value=np.nan)
        return RawColumn(label, lambda: list(values), values.astype(float))
    numeric = column.dtype.kind in "iu"
    return RawColumn(
        label, column.tolist, column.to_numpy(float, na_value=np.nan) if numeric else None
    )


def _of_polars(x: Any, position: int, label: str) -> RawColumn:
    column = x.to_series(position)
    kind = column.dtype.base_type().__name__
    if kind in ("Enum", "Categorical"):
        order = tuple(column.dtype.categories) if kind == "Enum" else ()
        return RawColumn(label, column.to_list, order=order)
    numbers = column.cast(float).to_numpy() if column.dtype.is_numeric() else None
    return RawColumn(label, column.to_list, numbers)
