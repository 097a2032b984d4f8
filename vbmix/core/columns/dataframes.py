"""The columns of a frame or an array, as the user holds them."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from vbmix.core import checks
from vbmix.core.columns.text import as_number, judge_cells
from vbmix.core.types import TableLike

Level = str | bool | int | float


@dataclass(frozen=True)
class RawColumn:
    """One column. `label` is how messages name it."""

    label: str
    read: Callable[[], list[Any]]
    numbers: np.ndarray | None = None  # float64, if the column's type is numeric
    order: tuple[Any, ...] | None = None  # not None if its type is categorical
    series: nw.Series | None = None  # if it is a frame's

    @cached_property
    def cells(self) -> list[Level | None]:
        """Plain Python values, with None for a gap."""
        return [self._plain(cell, row) for row, cell in enumerate(self.read())]

    def judge(self) -> str:
        """Whether the cells are "numbers", "codes" or "text"."""
        name = None if self.series is None else self.series.name
        return judge_cells(set(self.cells) - {None}, name)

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
        if self.order is not None:
            return as_level(cell)
        if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, checks.DATES):
            return as_level(cell)
        dtype = "object" if self.series is None else checks.type_name(self.series)
        if isinstance(cell, checks.DATES):
            raise checks.dates_error(self.label, dtype)
        raise TypeError(
            f"x holds {cell!r} in row {row}, column {self.label}, of type {dtype}. Each cell of "
            "the argument must be a string or a real number."
        )


def as_level(value: object) -> Level:
    """A value in a type that a saved file can hold."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real | Decimal):
        number: Any = float(str(value)) if isinstance(value, np.float32) else value
        whole = number == number and abs(number) != np.inf and number == int(number)
        return int(number) if whole else float(number)
    return str(value)


def is_raw(x: object) -> bool:
    """Whether `x` can hold levels themselves. An array of numbers holds their codes."""
    return checks.is_frame(x) or (isinstance(x, np.ndarray) and x.dtype.kind in "OUS")


def unlisted(x: TableLike) -> TableLike:
    """Lists with text as an array of objects, since NumPy would turn their numbers into text."""
    mixed = isinstance(x, list | tuple) and np.asarray(x).dtype.kind in "OUS"
    return np.array(x, object) if mixed else x


def raw_columns(x: TableLike) -> list[RawColumn]:
    """The columns of a frame, or of anything that makes a 2-d array."""
    if checks.is_frame(x):
        checks.check_shape(x.shape)
        names = checks.column_names(x)
        return [of_series(s, checks.label(j, names)) for j, s in enumerate(checks.series_of(x))]
    x = unlisted(x)
    table = np.asarray(x, object) if is_raw(x) else np.asarray(checks.as_table(x))
    checks.check_shape(table.shape)
    return [_of_array(column, str(position)) for position, column in enumerate(table.T)]


def check_no_codes(x: TableLike) -> None:
    """Refuse to fit codes such as "01234" as amounts."""
    if checks.is_frame(x) and checks.is_plain(x):
        return
    for raw in raw_columns(x) if is_raw(x := unlisted(x)) else ():
        text = raw.numbers is None and any(isinstance(cell, str) for cell in raw.read())
        if text and raw.judge() == "codes":
            example = min(cell for cell in raw.cells if isinstance(cell, str))
            raise ValueError(
                f"Column {raw.label} holds codes, such as {example!r}. If they are amounts, "
                f"convert them to numbers. {checks.ONLY_NUMBERS}"
            )


def _of_array(column: np.ndarray, label: str) -> RawColumn:
    if column.dtype == object:
        return RawColumn(label, column.tolist)
    return RawColumn(label, lambda: list(column), column.astype(float))


def arrow_type(series: nw.Series) -> Any:
    """The Arrow type of a column of pyarrow or pandas; None if it has none."""
    native = series.to_native()
    if series.implementation.is_pyarrow():
        return native.type
    return getattr(native.dtype, "pyarrow_dtype", None)


def of_series(series: nw.Series, label: str) -> RawColumn:
    """One column of a frame."""
    dtype, native = series.dtype, series.to_native()
    in_pandas = series.implementation.is_pandas_like()
    if in_pandas and native.dtype == "category":
        order = tuple(native.cat.categories)  # `to_list` respells intervals beside a gap
        levels = np.fromiter([*order, None], object)
        return RawColumn(label, lambda: levels[native.cat.codes].tolist(), None, order, series)
    if dtype in (nw.Enum, nw.Categorical):
        order = tuple(dtype.categories) if isinstance(dtype, nw.Enum) else ()
        if getattr(arrow_type(series), "ordered", False):
            chunks = native.array.__arrow_array__() if in_pandas else native
            order = tuple(chunks.combine_chunks().dictionary.to_pylist())
        return RawColumn(label, series.to_list, None, order, series)
    if not checks.is_numeric(series):
        return RawColumn(label, series.to_list, series=series)
    numbers = checks.as_floats(series)
    if in_pandas and dtype == nw.Float32:  # so that the level 0.1 is 0.1
        return RawColumn(label, lambda: list(numbers.astype(np.float32)), numbers, series=series)
    return RawColumn(label, series.to_list, numbers, series=series)
