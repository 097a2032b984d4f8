"""Reductions over the partitions of a Dask collection. Dask is imported only when one is given."""

import functools
from collections.abc import Callable, Iterable
from typing import TypeGuard, TypeVar

from vbmix.core.types import Partitioned, TableLike

T = TypeVar("T")

_FAN_IN = 16


def is_dask(source: object) -> TypeGuard[Partitioned]:
    """Whether `source` is a Dask array or data frame."""
    return hasattr(source, "__dask_graph__") and hasattr(source, "to_delayed")


def column_names(source: object) -> tuple[str, ...] | None:
    """The column names of a Dask data frame, if they are all text."""
    names = tuple(getattr(source, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def reduce(
    source: Partitioned, summarise: Callable[[TableLike], T], merge: Callable[[T, T], T]
) -> T:
    """Summarise each partition where it lives, and merge the summaries in a tree."""
    from dask import delayed

    if source.ndim != 2:
        raise ValueError(f"A Dask source must have rows and columns, not {source.ndim} axes.")
    parts: Iterable[object]
    if hasattr(source, "rechunk"):
        parts = list(source.rechunk({1: -1}).to_delayed().ravel())
    else:
        parts = source.to_delayed()

    def summarise_any(part: TableLike) -> T | None:
        return summarise(part) if len(part) else None  # a filter can leave a partition empty

    def merge_all(*summaries: T | None) -> T | None:
        present = [summary for summary in summaries if summary is not None]
        return functools.reduce(merge, present) if present else None

    tasks = [delayed(summarise_any)(part) for part in parts]
    while len(tasks) > 1:
        groups = (tasks[start : start + _FAN_IN] for start in range(0, len(tasks), _FAN_IN))
        tasks = [delayed(merge_all)(*group) for group in groups]
    if (total := tasks[0].compute()) is None:
        raise ValueError("The source has no rows.")
    return total
