"""Split a frame or an array into columns, whose cells are yet to be read."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from vbmix.core.columns import containers
from vbmix.core.columns.cells import RawColumn


def split(x: Any) -> list[RawColumn]:
    """The columns of a frame or a NumPy array."""
    containers.check_shape(x.shape)
    if containers.is_frame(x):
        names, columns = containers.column_names(x), enumerate(containers.series_of(x))
        return [of_series(series, containers.label(j, names)) for j, series in columns]
    x = x.astype(str) if x.dtype.kind == "S" else x
    return [
        RawColumn(str(j), c.tolist) if c.dtype == object else _of_numbers(c, str(j))
        for j, c in enumerate((np.asarray(x, object) if containers.is_raw(x) else x).T)
    ]


def split_ends(lower: Any, upper: Any) -> list[RawColumn]:
    """The columns of `lower`, each with its `upper` ends."""
    columns = split(lower)
    for raw, other in zip(columns, split(upper), strict=True):
        raw.upper, raw.is_end, other.is_end = other, True, True
    return columns


def _of_numbers(column: np.ndarray, label: str) -> RawColumn:
    return RawColumn(label, lambda: list(column), column.astype(float, copy=False))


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
    # Narwhals knows no sparse or long floats.
    if not dtype.is_numeric() and getattr(getattr(native, "dtype", 0), "kind", "O") not in "iuf":
        return RawColumn(label, series.to_list, series=series)
    if in_pandas:
        numbers = native.to_numpy(float, na_value=np.nan)
    elif series.implementation.is_pyarrow():  # whose cast refuses to round a long integer
        numbers = np.array(series.to_list(), float)
    else:
        numbers = np.asarray(series.cast(nw.Float64).to_numpy(), float)
    if in_pandas and dtype == nw.Float32:  # so that the level 0.1 is 0.1
        return RawColumn(label, lambda: list(numbers.astype(np.float32)), numbers, series=series)
    return RawColumn(label, series.to_list, numbers, series=series)
