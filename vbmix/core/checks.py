"""Eager checks of what users pass in. Shapes are always checked, values when they are concrete."""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import cast, overload

import jax
import numpy as np
from jax import Array

from vbmix.core.columns.containers import check_container as check_container
from vbmix.core.columns.containers import check_shape as check_shape
from vbmix.core.columns.containers import column_names as column_names
from vbmix.core.columns.containers import is_frame as is_frame
from vbmix.core.columns.containers import is_missing_value as is_missing_value
from vbmix.core.columns.containers import label as label
from vbmix.core.columns.containers import match_columns as match_columns
from vbmix.core.columns.containers import position_of as position_of
from vbmix.core.columns.dataframes import as_table as as_table
from vbmix.core.pytree import is_concrete
from vbmix.core.types import HostOrDevice, RowValues, Scalar


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Require a plain integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")


def as_n_active(count: object, n_components: int) -> Array | None:
    """One whole number from 1 to K, in one dtype so that all share a program; or None."""
    if count is None:
        return None
    count = np.asarray(count) if is_concrete(count) else jax.numpy.asarray(count)
    is_whole = not count.shape and count.dtype.kind in "iu"
    if not is_whole or (is_concrete(count) and not 1 <= count <= n_components):
        advice = " To try several, use vbmix.fit_many or jax.vmap." * bool(count.shape)
        raise ValueError(
            f"n_active must be one integer from 1 to n_components ({n_components}), not {count}."
            + advice
        )
    return cast(Array, count.astype(np.int32))


def check_on_host(name: str, inputs: object, advice: str) -> None:
    """Refuse to trace what is worked out in NumPy or Python."""
    if not is_concrete((inputs, jax.device_put(0))):
        raise TypeError(f"{name} runs on the host, and so not under jit, vmap or grad. {advice}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Require one of a few named options."""
    if not isinstance(value, str | int | None | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Require finite positive numbers, unless they are traced."""
    if not is_concrete(value):
        return
    array = np.asarray(value)
    numeric = array.dtype.kind in "fiu"
    if not (numeric and np.all(np.isfinite(array) & ((array >= 0) if or_zero else (array > 0)))):
        wanted = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, not {value!r}.")


def check_probability(name: str, value: Scalar) -> None:
    """Require a number strictly between 0 and 1, unless it is traced."""
    if is_concrete(value) and not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")


def check_columns_observed(
    observed: HostOrDevice | np.bool_, names: Sequence[str] | None = None
) -> None:
    """Require that each column was seen at least once; `observed` is (columns,) booleans."""
    if not observed.all():
        empty = ", ".join(label(column, names) for column in np.flatnonzero(~observed))
        raise ValueError(f"Nothing is observed in column {empty}. Remove it before fitting.")


@overload
def as_weights(weights: np.ndarray, n_rows: int) -> np.ndarray: ...
@overload
def as_weights(weights: RowValues, n_rows: int) -> HostOrDevice: ...
def as_weights(weights: RowValues, n_rows: int) -> HostOrDevice:
    """Return row weights as an (n_rows,) array."""
    weights = _per_row("weights", weights, n_rows)
    if isinstance(weights, np.ndarray):
        bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
        if bad.size:
            raise ValueError(
                f"weights must be finite and not negative, but row {bad[0]} has {weights[bad[0]]}."
            )
        if not weights.any():
            raise ValueError("weights are all zero; at least one row needs a positive weight.")
    return weights


def as_labels(labels: RowValues, n_rows: int) -> HostOrDevice:
    """Return class labels as (n_rows,) int32, with -1 for unknown."""
    labels = _per_row("labels", labels, n_rows)
    if isinstance(labels, np.ndarray):
        bad = np.flatnonzero(~((labels >= -1) & (labels < 2**31) & (labels == np.round(labels))))
        if bad.size:
            raise ValueError(
                "labels must be class numbers from 0, or -1 where unknown, but row "
                f"{bad[0]} has {labels[bad[0]]}."
            )
    return labels.astype(np.int32)


def as_weights_and_labels(
    weights: RowValues | None, labels: RowValues | None, n_rows: int
) -> tuple[HostOrDevice, HostOrDevice | None]:
    """Both of the above, with no weights meaning equal ones."""
    weights = np.broadcast_to(1.0, n_rows) if weights is None else as_weights(weights, n_rows)
    return weights, None if labels is None else as_labels(labels, n_rows)


def _per_row(name: str, values: RowValues, n_rows: int) -> HostOrDevice:
    values = np.asarray(values) if is_concrete(values) else cast(Array, values)
    if values.shape != (n_rows,):
        raise ValueError(
            f"{name} must have shape ({n_rows},), one for each row, not {values.shape}."
        )
    if values.dtype.kind not in "fiub":
        raise ValueError(f"{name} must be numbers, not {values.dtype}.")
    return values
