"""One description of a table's columns, and the coding of a table that follows from it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from vbmix.core import checks
from vbmix.core.columns import containers
from vbmix.core.columns.cells import Earlier, RawColumn, category_error
from vbmix.core.columns.codes import Levels, is_level, split
from vbmix.core.columns.column import Column, Overrides
from vbmix.core.columns.dataframes import as_cells, as_table, is_raw, raw_columns
from vbmix.core.columns.infer import infer_columns
from vbmix.core.columns.intervals import CellTable, HostCells, Intervals, points, side_by_side
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import ArrayT, HostOrDevice, TableLike


@dataclass(frozen=True, repr=False)
class Schema:
    """The columns of a table. It prints as a list, and is indexed by name or position.

    In the core a table is one float array in which a category is a code from 0. Its schema is
    static, so a table can be traced.

    Attributes:
        columns: a `Column` for each column of the table, in order.

    Examples:
        >>> print(vbmix.Schema.infer(np.column_stack([x[:, 0], y]), categorical=[1]))
        0  real
        1  category: 0, 1
    """

    columns: tuple[Column, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", tuple(self.columns))
        for position, column in enumerate(self.columns):
            if column.kind == "category" and not column.levels:
                raise ValueError(
                    f"The category {containers.label(position, self.names)} has no levels."
                )

    @staticmethod
    def infer(
        x: TableLike,
        categorical: Iterable[str | int] | None = None,
        overrides: Overrides | None = None,
    ) -> "Schema":
        """Describe a frame or an array from its cells. Text and booleans are categories.

        Args:
            x: (n, d) the table.
            categorical: names or positions of further categories, such as those coded as numbers.
            overrides: a kind, or a whole `Column`, for some names or positions.
        """
        return Schema(infer_columns(x, raw_columns(x), categorical, overrides))

    @staticmethod
    def of(
        x: TableLike, categorical: Iterable[str | int] | None, given: "Schema | Overrides | None"
    ) -> "Schema":
        """What a job makes of its arguments: a whole schema as it is `given`, or else `infer`."""
        if isinstance(given, Schema):
            if categorical is not None:
                raise ValueError("A whole Schema names the categories, so leave categorical out.")
            return given
        if not isinstance(given, Mapping | None):
            raise ValueError(
                f"schema must be a vbmix.Schema or a dict of overrides, not {given!r}."
            )
        return Schema.infer(x, categorical, given)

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
        """The names of the columns; None unless every one has a name."""
        names = tuple(column.name for column in self.columns if column.name is not None)
        return names if len(names) == len(self.columns) else None

    @property
    def levels(self) -> Levels:
        """Each column's number of levels, or () if all are numbers.

        An ignored column is a category of one level that is never observed, so it says nothing.
        """
        counts = tuple(0 if c.is_numeric else max(len(c.levels), 1) for c in self.columns)
        return counts if any(counts) else ()

    @property
    def needs_encoding(self) -> bool:
        """Whether only `encode` reads a frame rightly: it has levels, or marks of its own."""
        return any(not c.is_numeric or c.missing or c.decimal for c in self.columns)

    def encode(self, x: TableLike, *, keep_unseen: bool = False) -> HostCells:
        """(n, d) float64 with codes for levels. A frame's columns are matched by name.

        It is `Intervals` of two such arrays if some cell is censored, as "<0.5" is.

        An unseen level becomes NaN, with a warning; or with `keep_unseen`, the code after the last.
        Marks such as "NA" in a category, signs such as % and brackets get a warning too.
        """
        return encoded(self, x, keep_unseen=keep_unseen)

    def legal(self, x: ArrayT, rounded: bool | np.ndarray = True) -> ArrayT:
        """The nearest (n, d) values that the columns can hold; whole only where `rounded`."""
        xp = array_module(is_concrete(x))
        pairs = zip(self, np.broadcast_to(rounded, len(self)), strict=True)
        lower, upper, whole = np.array([[c.limits(own) for c, own in pairs]], x.dtype).T.swapaxes(
            1, 2
        )
        return xp.clip(xp.where(whole > 0, xp.round(x), x), lower, upper) + 0.0  # no -0.0

    def decode(self, x: TableLike) -> np.ndarray:
        """The inverse of `encode`: an (n, d) object array."""
        cells = np.asarray(as_table(x, len(self))).T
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


def encoded(
    schema: Schema,
    x: TableLike,
    earlier: Earlier | None = None,
    first_row: int = 0,
    *,
    keep_unseen: bool = False,
) -> HostCells:
    """`Schema.encode` for rows that may follow `earlier` ones."""
    x = containers.match_columns(x, schema.names)
    raw = raw_columns(x, earlier, first_row)
    containers.check_shape(np.shape(cast(np.ndarray, x)), len(schema))
    return _stacked(schema, raw, keep_unseen)


def _stacked(schema: Schema, raw: Sequence[RawColumn], keep_unseen: bool = False) -> HostCells:
    values = [c.encode(r, keep_unseen=keep_unseen) for c, r in zip(schema, raw, strict=True)]
    for cells in raw:
        cells.warn()
    return side_by_side(values)


def described(
    x: TableLike,
    categorical: Iterable[str | int] | None,
    given: Overrides | None,
    earlier: Earlier | None = None,
) -> tuple[Schema, HostCells]:
    """`Schema.infer` and `encode` in one, so that each column is read once."""
    raw = raw_columns(x, earlier)
    schema = Schema(infer_columns(x, raw, categorical, given))
    if type(x) is np.ndarray and x.dtype == np.float64 and not schema.needs_encoding:
        return schema, x
    return schema, _stacked(schema, raw)


def coded(
    x: TableLike, schema: Schema | None, *, first_row: int = 0, earlier: Earlier | None = None
) -> CellTable:
    """`as_cells` for a table to be fitted: levels become codes, and codes are checked."""
    if schema is None:
        return as_cells(x, first_row=first_row, fitting=True, earlier=earlier)
    if not isinstance(schema, Schema):
        raise TypeError(f"schema must be a vbmix.Schema, such as Schema.infer(x), not {schema!r}.")
    x = encoded(schema, x, earlier, first_row) if is_raw(x) else x
    cells = _with_exact_codes(as_cells(x, len(schema), first_row=first_row), schema, first_row)
    x = points(cells)
    if schema.levels and is_concrete(x) and (invalid := invalid_codes(x, schema.levels)).any():
        row, category = np.argwhere(invalid)[0]
        column = np.flatnonzero(schema.levels)[category]
        raise ValueError(
            f"x holds {x[row, column]:g} in row {first_row + row}, column "
            f"{containers.label(column, schema.names)}, whose codes go from 0 to "
            f"{schema.levels[column] - 1}. To turn levels into codes, use schema.encode(x)."
        )
    return cells


def new_rows(
    x: TableLike,
    schema: Schema | None,
    names: tuple[str, ...] | None,
    n_columns: int,
    keep_unseen: bool = False,
) -> CellTable:
    """A table read as a fit's own was, a frame's columns matched by name."""
    x = containers.match_columns(x, names)
    if schema is not None and schema.needs_encoding and is_raw(x):
        return schema.encode(x, keep_unseen=keep_unseen)
    return _with_exact_codes(as_cells(x, n_columns), schema)


def _with_exact_codes(cells: CellTable, schema: Schema | None, first_row: int = 0) -> CellTable:
    if schema and schema.levels and isinstance(cells, Intervals) and is_concrete(cells):
        for row, column in np.argwhere(cells.censored & (np.array(schema.levels) > 0)):
            raise category_error(first_row + row, containers.label(column, schema.names))
    return cells


def invalid_codes(x: HostOrDevice, levels: Levels) -> HostOrDevice:
    """(n, categories) whether a cell is neither a gap nor the code of a level."""
    codes = split(x, levels)[1]
    assert codes is not None
    return (codes == codes) & ~is_level(codes, levels)


def unused(schema: Schema | None, n_columns: int) -> np.ndarray:
    """(d,) the columns that are set aside, and so need not be observed."""
    return np.array([c.kind == "ignored" for c in schema] if schema else [False] * n_columns)
