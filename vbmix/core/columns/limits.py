"""The two ends of `Intervals`: pair a user's tables, or make them from one and its limits."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_like_dataframe, is_pandas_like_series

from vbmix.core.columns import containers
from vbmix.core.columns.cells import RawColumn, check_order, decimal_marks, infinite_error
from vbmix.core.columns.containers import is_frame, is_raw
from vbmix.core.columns.doubts import likely_gap_codes
from vbmix.core.columns.series import split, split_ends
from vbmix.core.columns.text import lacks_limit
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import Bounded

_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|.")


def paired(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Two arrays, or two frames with the same names in the same order."""
    lower, upper = _unpacked(lower), _unpacked(upper)
    if not any(is_frame(end) or isinstance(end, np.ndarray | jax.Array) for end in (lower, upper)):
        return lower, upper  # such as the axes that `jax.vmap` is given
    if np.shape(lower) != np.shape(upper):
        raise ValueError(
            f"lower has shape {np.shape(lower)} and upper {np.shape(upper)}, but they must "
            "be equal. For a limit that cells share, use Intervals.from_limits."
        )
    if not is_concrete((lower, upper)):
        return _traceable(lower), _traceable(upper)
    if not is_raw(lower) and not is_raw(upper):
        if lower.ndim > 1:
            check_order(np.asarray(lower), np.asarray(upper))
        return lower, upper
    if is_frame(lower) and is_frame(upper):
        _check_index(lower, upper)
        lower, upper = _named_alike(lower, upper)
    else:
        lower, upper = _like(lower, upper), _like(upper, lower)
    for raw in split_ends(lower, upper):
        if raw.upper and raw.numbers is not None and raw.upper.numbers is not None:
            raw.ends()  # text waits for a schema, which may say how to read it
    return lower, upper


def shared_name(lower: str, upper: str) -> str:
    """What the names of two ends share, as zinc_lo and zinc_hi do zinc; or else the first."""
    first, second = _WORDS.findall(lower), _WORDS.findall(upper)
    start, end = (
        [word for word, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)]
        for pairs in (
            zip(first, second, strict=False),
            zip(first[::-1], second[::-1], strict=False),
        )
    )
    shared = "".join(start).rstrip("_.- ([") or "".join(end[::-1]).lstrip("_.- )]")
    return lower if lower == upper else shared or lower


def at_limits(lower: Any, upper: Any, below: Any, above: Any) -> tuple[Any, Any]:
    """The ends, with each exact cell that is at or beyond a limit censored there."""
    xp = array_module(is_concrete((lower, upper, below, above)))
    exact = xp.where(lower == upper, lower, np.nan)
    under, over = exact <= below, exact >= above
    return (
        xp.where(under, np.nan, xp.where(over, above, lower)),
        xp.where(over, np.nan, xp.where(under, below, upper)),
    )


def limited(x: Any, below: Any, above: Any) -> tuple[Any, Any]:
    """The ends of `Intervals.from_limits`."""
    lower, upper = (x.lower, x.upper) if isinstance(x, Bounded) else (_unpacked(x),) * 2
    containers.check_shape(np.shape(lower)[-2:])
    limits = [_table(name, given, lower) for name, given in (("below", below), ("above", above))]
    xp = array_module(is_concrete((lower, upper, limits)))
    if xp is np and (crossed := np.argwhere(limits[0] >= limits[1])).size:
        column = containers.label(crossed[0, -1], containers.column_names(x))
        raise ValueError(f"below must be less than above, but is not in column {column}.")
    if xp is np and is_raw(x := x if isinstance(x, Bounded) else lower):
        named = [not isinstance(given, int | float | np.number) for given in (below, above)]
        return _limited_columns(x, limits, named)
    lower, upper = xp.asarray(_traceable(lower)), xp.asarray(_traceable(upper))
    dtype = xp.result_type(lower, upper, np.float32)  # in which a cell at its limit equals it
    ends = at_limits(*(xp.asarray(part, dtype) for part in (lower, upper, *limits)))
    if (
        xp is np
        and not isinstance(x, Bounded)
        and (infinite := np.argwhere(np.isinf(ends[0]))).size
    ):
        raise infinite_error(infinite[0, -2], str(infinite[0, -1]))
    return ends


def censored_cells(x: Bounded) -> np.ndarray:
    """(n, d) which cells of two frames, or arrays of objects, are neither exact nor missing."""
    columns, found = split_ends(x.lower, x.upper), np.zeros(x.lower.shape, bool)
    for raw, target in zip(columns, found.T, strict=True):
        if _holds_numbers(raw):
            lower, upper = raw.ends()
            target[:] = (lower != upper) & ~(np.isnan(lower) & np.isnan(upper))
    return found


def _limited_columns(x: Any, limits: Sequence[Any], named: Sequence[bool]) -> tuple[Any, Any]:
    """A limit that is not `named` for its column passes over categories."""
    tables = (x.lower, x.upper) if isinstance(x, Bounded) else (x, x)
    columns = split_ends(*tables) if isinstance(x, Bounded) else split(x)
    chosen = {}
    for position, raw in enumerate(columns):
        raw.limits = limits[0][:, position], limits[1][:, position]
        given = ~np.array([np.isnan(limit).all() for limit in raw.limits])
        if raw.declared and (given & named).any():
            raise ValueError(f"Column {raw.label} is a category, and so cannot have a limit.")
        if (given & named).any() or (given.any() and _holds_numbers(raw)):
            chosen[position] = raw
        elif raw.numbers is not None:
            raw.ends()  # an infinite cell must not become a gap
    marks, ends = decimal_marks(dict.fromkeys(chosen.values())), {}
    for position, raw in chosen.items():
        single = raw.series is not None and raw.series.dtype == nw.Float32
        cells = raw.ends((), marks.get(raw))
        parts = [part.astype(np.float32 if single else float) for part in (*cells, *raw.limits)]
        ends[position] = at_limits(*parts)
        lost = set(cells[0][np.isnan(ends[position][0]) | np.isnan(ends[position][1])])
        raw.remarks += [
            f"{code} is taken to be beyond the limit. If it marks a gap, replace it with NaN first."
            for code in likely_gap_codes(cells[0])
            if float(code) in lost - {*np.concatenate(raw.limits)}
        ]
        raw.warn()
    lower, upper = ({position: pair[side] for position, pair in ends.items()} for side in (0, 1))
    return containers.replace_columns(tables[0], lower), containers.replace_columns(
        tables[1], upper
    )


def _holds_numbers(raw: RawColumn) -> bool:
    if raw.numbers is not None:
        return True
    if raw.declared or (raw.series is not None and raw.series.dtype.is_temporal()):
        return False
    cells = set(raw.cells) - {None}
    marks = [cell.strip() for cell in cells if isinstance(cell, str) and lacks_limit(cell)]
    return not (cells and all(isinstance(cell, bool) for cell in cells)) and not raw.judge(marks)


def _table(name: str, given: Any, x: Any) -> Any:
    """Limits as (1, d) or (n, d) floats, with NaN for none."""
    (n_rows, n_columns), names = x.shape[-2:], containers.column_names(x)
    xp = array_module(is_concrete(given))
    if is_frame(given):
        if len(given) > 1:
            _check_index(x, given)
        keys = containers.column_names(given) if names else None
        cells = [series.to_list() for series in containers.series_of(given)]
        given = dict(zip(keys, cells, strict=True)) if keys else list(zip(*cells, strict=True))
    if isinstance(given, Mapping) or is_pandas_like_series(given):
        columns = [np.full(1, np.nan)] * n_columns
        for key, limit in given.items():
            _check_index(x, limit)
            position = containers.position_of(key, names, n_columns)
            columns[position] = _floats(f"{name}[{key!r}]", limit, [(1,), (n_rows,)])
        return xp.stack(xp.broadcast_arrays(*columns), axis=1)
    shapes = [(n_columns,), (1, n_columns), (n_rows, n_columns)]
    return xp.atleast_2d(_floats(name, given, shapes))


def _floats(name: str, given: Any, shapes: Sequence[tuple[int, ...]]) -> Any:
    xp = array_module(is_concrete(given))
    try:
        if xp is np and (given := np.asarray(given)).dtype == object:
            given = np.where(np.vectorize(containers.is_missing_value)(given), np.nan, given)
        limits = xp.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if limits.ndim and limits.shape not in shapes:
        listed = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"{name} must be a number or have shape {listed}, not {limits.shape}.")
    limits = xp.where(xp.isinf(limits), np.nan, limits)
    return limits if limits.ndim else xp.broadcast_to(limits, shapes[0])


def _unpacked(end: Any) -> Any:
    containers.check_container(end := nw.to_native(containers.unlisted(end), pass_through=True))
    if isinstance(end, np.ma.MaskedArray):
        return np.ma.filled(end.astype(np.result_type(end.dtype, np.float32)), np.nan)
    if isinstance(end, list | tuple):
        end = array_module(is_concrete(end)).asarray(end)
    plain = isinstance(end, np.ndarray) and end.dtype == object
    if plain and all(cell is None or type(cell) is float for cell in end.flat):
        return end.astype(float)
    return end


def _traceable(end: Any) -> Any:
    return np.asarray(end, float) if is_raw(end) else end


def _like(end: Any, other: Any) -> Any:
    """An array as a frame, if the other end is one."""
    if is_frame(end) or not is_frame(other):
        return end if is_raw(end) else np.asarray(end)
    return containers.replace_columns(other, dict(enumerate(np.asarray(end).T)))


def _check_index(first: Any, second: Any) -> None:
    pair = (first, second)
    indexed = all(is_pandas_like_dataframe(x) or is_pandas_like_series(x) for x in pair)
    if indexed and len(first) == len(second) and not first.index.equals(second.index):
        raise ValueError("The indexes differ, so the rows may not pair. Give both the same index.")


def _named_alike(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Columns pair by name, and the rest in their order."""
    first, second = containers.column_labels(lower), containers.column_labels(upper)
    if first == second:
        return lower, upper
    rest = (position for position, name in enumerate(second) if name not in first)
    order = [second.index(name) if name in second else next(rest) for name in first]
    names = [
        shared_name(own, other) if isinstance(own, str) and isinstance(other, str) else own
        for own, other in zip(first, (second[position] for position in order), strict=True)
    ]
    names = names if len(set(names)) == len(names) else first
    upper = containers.select(upper, (slice(None), order))
    return _renamed(lower, names), _renamed(upper, names)


def _renamed(frame: Any, names: list[Any]) -> Any:
    if is_pandas_like_dataframe(frame):
        return frame.set_axis(names, axis=1)
    own = nw.from_native(frame, eager_only=True)
    return own.rename(dict(zip(own.columns, map(str, names), strict=True))).to_native()
