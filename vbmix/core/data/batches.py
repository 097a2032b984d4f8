"""The inputs of a batch of fits, which its members share or have one each of."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax

from vbmix.core import checks
from vbmix.core.columns.intervals import Intervals, as_intervals
from vbmix.core.data.layout import ROW_FIELDS, Data, to_device
from vbmix.core.data.planning import bucket
from vbmix.core.pytree import array_module, is_concrete

T = TypeVar("T")

_AXES = {"x": 2, "weights": 1, "labels": 1, "n_active": 0}  # of one member's


def split_arguments(size: int | None, **given: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those with a leading axis of `size`, and those that all members share.

    With `size` None, the leading axes need only agree.
    """
    own = {name: value for name, value in given.items() if _n_axes(value) > _AXES[name]}
    for name, value in own.items():
        size = len(value) if size is None else size
        if len(value) != size:
            raise ValueError(
                f"{name} has a leading axis of {len(value)}, but the batch has {size} members."
            )
    return own, {name: value for name, value in given.items() if name not in own}


def of_member(own: Mapping[str, Any], number: int) -> dict[str, Any]:
    """One member's arguments, taken on the host."""
    return {
        name: (_as_arrays(value) if hasattr(value, "shape") else value)[number]
        for name, value in own.items()
    }


def vmap_over(function: Callable[..., T], first: object, own: Mapping[str, Any]) -> T:
    """`function(first, **own)` along the leading axis of all of them."""
    arrays = {name: _as_arrays(value) for name, value in own.items()}
    return jax.vmap(lambda first, arrays: function(first, **arrays))(first, arrays)


def fitted_closely(data: Data, n_rows: int) -> Data:
    """A table of one block, with little padding and no room for rows that are all gaps.

    One fit would rather share the program of similar tables, but many repay one of their own.
    """
    if type(data) is not Data or len(data.values) > 1 or data.mesh is not None:
        return data
    xp, kept = array_module(is_concrete(data)), bucket(max(n_rows, 64), 16)
    fields = {name: vars(data)[name] for name in ROW_FIELDS}
    data = data.replace(**jax.tree.map(lambda field: xp.asarray(field)[..., -kept:], fields))
    most = data.n_columns - (data.codes is None and data.bounds is None)
    return to_device(data.replace(widths=tuple(sorted({min(w, most) for w in data.widths}))))


def warn_of_members(causes: Mapping[int, object], size: int, consequence: str) -> None:
    """Say which members of a batch failed, and why the first did."""
    if causes:
        first = min(causes)
        numbers = ", ".join(map(str, sorted(causes)[:10])) + ", ..." * (len(causes) > 10)
        warnings.warn(
            f"{len(causes)} of {size} fits ({numbers}) {consequence}. "
            f"Number {first}: {causes[first]}",
            RuntimeWarning,
            stacklevel=4,
        )


def _as_arrays(value: Any) -> Any:
    """One array, or `Intervals` of two."""
    xp, parts = array_module(is_concrete(value)), value if isinstance(value, list) else [value]
    if not any(isinstance(part, Intervals) for part in parts):
        return xp.asarray(value)
    if isinstance(value, list):
        return jax.tree.map(lambda *ends: xp.stack(ends), *map(as_intervals, value))
    return jax.tree.map(xp.asarray, value)


def _n_axes(value: Any) -> int:
    if checks.is_frame(value):
        return 2
    if isinstance(value, list | tuple | range):
        return 1 + _n_axes(value[0]) if len(value) else 1
    return len(getattr(value, "shape", ()))
