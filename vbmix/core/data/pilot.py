"""The sample of a long table on which starts are tried and units are chosen.

It is an even sample, plus rows for whatever that holds too little of: each class, a column that is
seldom observed, the rare values of a nearly constant column, and the rare levels of a category.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.columns.codes import Levels
from vbmix.core.columns.intervals import CellTable, concatenated, points
from vbmix.core.pytree import not_constant
from vbmix.core.types import HostOrDevice

PILOT_ROWS = 8192
_PILOT_ROWS_PER_CLASS = 50
_ENOUGH_OBSERVED, _ENOUGH_OF_A_VALUE, _ENOUGH_OF_A_LEVEL = 200, 30, 5


def needs_pilot(n_rows: int, size: int) -> bool:
    """A sample costs evidence and a second compile, so it must at least halve the work."""
    return n_rows > 2 * size


def first_of_each_class(labels: np.ndarray) -> np.ndarray:
    """Positions of the first few rows with each label."""
    labelled = np.flatnonzero(labels >= 0)
    labelled = labelled[np.argsort(labels[labelled], kind="stable")]
    rank = np.arange(len(labelled)) - np.searchsorted(labels[labelled], labels[labelled])
    return np.sort(labelled[rank < _PILOT_ROWS_PER_CLASS])


def even_positions(
    n_rows: int, size: int, weights: HostOrDevice | None = None, labels: HostOrDevice | None = None
) -> np.ndarray:
    """One row from each of `size` equal stretches, jittered so that periodic order cannot bias it.

    Rows known to have no weight are passed over. Some rows of each class are added, or the search
    could not tell which cluster is which.
    """
    if isinstance(labels, np.ndarray):
        usable = np.where(weights > 0, labels, -1) if isinstance(weights, np.ndarray) else labels
        return np.union1d(even_positions(n_rows, size, weights), first_of_each_class(usable))
    if isinstance(weights, np.ndarray) and not weights.all():
        usable = np.flatnonzero(weights)
        return usable[even_positions(len(usable), size)]
    if not needs_pilot(n_rows, size):
        return np.arange(n_rows)
    edges = np.arange(size + 1) * n_rows // size
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


class Stratum(NamedTuple):
    """The rows whose cell in `column` is observed and equals `value`, or differs from it."""

    column: int
    value: float  # NaN, from which every cell differs, for all the observed ones
    equal: bool = False

    def holds(self, x: CellTable) -> np.ndarray:
        cells = np.asarray(points(x[:, self.column]))
        return (cells == cells) & ((cells == self.value) == self.equal)


def scarce_strata(sample: CellTable, levels: Levels) -> list[Stratum]:
    """What an even sample holds too few rows of."""
    strata = []
    for column, cells in enumerate(np.asarray(points(sample)).T):
        values, counts = np.unique(cells[cells == cells], return_counts=True)
        if counts.sum() < _ENOUGH_OBSERVED:
            strata.append(Stratum(column, np.nan))
        elif levels and levels[column]:
            common = values[counts >= _ENOUGH_OF_A_LEVEL]
            strata += [
                Stratum(column, code, True) for code in range(levels[column]) if code not in common
            ]
        elif counts.sum() - counts.max() < _ENOUGH_OF_A_VALUE:
            strata.append(Stratum(column, values[counts.argmax()]))
    return strata


def rows_of(
    strata: list[Stratum], chunks: Iterable[CellTable], weights: HostOrDevice
) -> list[np.ndarray]:
    """The positions of each stratum's rows in a whole table, but for those of no weight."""
    found: list[list[np.ndarray]] = [[] for _ in strata]
    start = 0
    for chunk in chunks if strata else ():
        used = np.asarray(weights[start : start + len(chunk)]) > 0
        for stratum, own in zip(strata, found, strict=True):
            own.append(start + np.flatnonzero(stratum.holds(chunk) & used))
        start += len(chunk)
    return [np.concatenate(own) for own in found]


def with_strata(
    even: np.ndarray, strata: list[Stratum], members: list[np.ndarray], n_rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the pilot, and the factors on their weights.

    Rows that are chosen for a value are weighted down to its share of the table, but not to less
    than one row. Choosing rows for being observed biases no regression, so those are not.
    """
    quota, extra = max(len(even) // 2 // max(len(strata), 1), 2), []
    for stratum, rows in zip(strata, members, strict=True):
        enough = _ENOUGH_OF_A_LEVEL if stratum.equal else _ENOUGH_OF_A_VALUE
        count = min(len(rows), quota, _ENOUGH_OBSERVED if np.isnan(stratum.value) else enough)
        extra.append(rows[np.arange(count) * len(rows) // max(count, 1)])
    chosen = np.unique(np.concatenate([even, *extra]))
    factors = np.ones(len(chosen))
    for stratum, rows in zip(strata, members, strict=True):
        if len(rows) and not np.isnan(stratum.value):
            own = np.isin(chosen, rows)
            factors[own] = min(max(len(rows) * len(even) / n_rows, 1) / own.sum(), 1)
    return chosen, factors


def draw_pilot(
    chunks: Callable[[], Iterable[CellTable]],
    size: int,
    weights: np.ndarray,
    labels: HostOrDevice | None,
    levels: Levels,
) -> tuple[np.ndarray, Any, np.ndarray]:
    """The positions, rows and weights of the pilot of a table whose `chunks` can be read again."""
    chosen = even_positions(len(weights), size, weights, labels)
    x, n_used = rows_at(chunks(), chosen), int(np.count_nonzero(weights))
    strata = scarce_strata(x, levels) if len(chosen) < n_used else []
    more, factors = with_strata(chosen, strata, rows_of(strata, chunks(), weights), n_used)
    return more, x if len(more) == len(chosen) else rows_at(chunks(), more), weights[more] * factors


def rows_at(chunks: Iterable[CellTable], positions: np.ndarray) -> Any:
    """The rows at these rising positions."""
    start, parts = 0, []
    for chunk in chunks:
        parts.append(
            chunk[
                positions[slice(*np.searchsorted(positions, [start, start + len(chunk)]))] - start
            ]
        )
        start += len(chunk)
    return concatenated(parts)


def traced_extra(x: HostOrDevice, weights: Array, labels: Array | None, even: np.ndarray) -> Array:
    """Further positions, or -1, of a fixed number: traced strata and classes cannot be listed."""
    x, weights = not_constant((x, weights))
    seen = ~jnp.isnan(x) & (weights > 0)[:, None]
    differs = seen & (x != jnp.nanmedian(jnp.where(seen[even], x[even], jnp.nan), axis=0)[None])
    wanted = seen & (seen[even].sum(axis=0) < _ENOUGH_OBSERVED)[None]
    wanted |= differs & (differs[even].sum(axis=0) < _ENOUGH_OF_A_VALUE)[None]
    # Rows are taken by their rank within a stratum or class, so that each gets its share.
    unwanted, quota = len(x), len(even) // 16
    rank = jnp.where(wanted, jnp.cumsum(wanted, axis=0), unwanted).min(axis=1)
    if labels is not None:
        order, quota = jnp.argsort(labels), 3 * quota
        within = jnp.arange(len(x)) - jnp.searchsorted(labels[order], labels[order])
        rank = jnp.minimum(rank, jnp.where(labels >= 0, within[jnp.argsort(order)], unwanted))
    rank = rank.at[even].set(unwanted)
    extra = jnp.argsort(rank)[:quota]
    return jnp.where(rank[extra] < _ENOUGH_OBSERVED, extra, -1)
