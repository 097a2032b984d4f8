"""The user's `min_value` and `max_value`, as bounds in a schema."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from vbmix.core import checks
from vbmix.core.columns.schema import Schema
from vbmix.core.types import Numbers

# One for all columns, one for each, or some by name or position.
Bound = Numbers | Sequence[float | None] | Mapping[str, float] | Mapping[int, float]


def within(schema: Schema, min_value: Bound | None, max_value: Bound | None) -> Schema:
    """`schema` with its bounds tightened. Where they contradict the user's, the user's hold."""
    least = _per_column("min_value", min_value, schema, -np.inf)
    most = _per_column("max_value", max_value, schema, np.inf)
    columns = list(schema)
    for position, column in enumerate(columns):
        low, high = least[position], most[position]
        if low > high or low == np.inf or high == -np.inf:
            raise ValueError(
                f"No value lies between min_value ({low:g}) and max_value ({high:g}) in column "
                f"{checks.label(position, schema.names)}."
            )
        if column.is_numeric:
            lower, upper = column.bounds
            lower = max(lower, low) if lower <= high else low
            upper = min(upper, high) if upper >= low else high
            lower, upper = (end if np.isfinite(end) else None for end in (lower, upper))  # type: ignore[assignment]
            columns[position] = dataclasses.replace(column, lower=lower, upper=upper)
    return Schema(tuple(columns))


def _per_column(name: str, given: Bound | None, schema: Schema, unbounded: float) -> np.ndarray:
    if given is None or isinstance(given, Mapping):
        listed: list[float | None] = [None] * len(schema)
        for key, bound in (given or {}).items():
            position = checks.position_of(key, schema.names, len(schema))
            if not schema[position].is_numeric:
                raise ValueError(f"{name} bounds numbers, and column {key!r} holds none.")
            listed[position] = bound
        given = listed
    try:
        bounds = np.broadcast_to(np.array(given, float), len(schema))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a number, one for each of the {len(schema)} columns, or a dict of "
            f"them, not {given!r}."
        ) from None
    return np.where(np.isnan(bounds), unbounded, bounds)
