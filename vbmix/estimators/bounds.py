"""The user's `min_value` and `max_value`, as bounds in a schema."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from vbmix.core import checks
from vbmix.core.schema import Schema


def within(schema: Schema, min_value: Any, max_value: Any) -> Schema:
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


def _per_column(name: str, given: Any, schema: Schema, unbounded: float) -> np.ndarray:
    if given is None or isinstance(given, Mapping):
        named, given = given or {}, [None] * len(schema)
        for key, bound in named.items():
            position = checks.position_of(key, schema.names, len(schema))
            if not schema[position].is_numeric:
                raise ValueError(f"{name} bounds numbers, and column {key!r} holds none.")
            given[position] = bound
    try:
        bounds = np.broadcast_to(np.array(given, float), len(schema))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a number, one for each of the {len(schema)} columns, or a dict of "
            f"them, not {given!r}."
        ) from None
    return np.where(np.isnan(bounds), unbounded, bounds)
