"""What tells clusters apart, read off the rows that were given to each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vbmix.core.columns.column import Column
from vbmix.core.columns.schema import Schema
from vbmix.core.result import Fit
from vbmix.jobs.crosstabs import chance, crosstab, information
from vbmix.jobs.reporting import aligned, one_line
from vbmix.jobs.transforms import Bins

_MOST_BINS = 16
_LEVELS_KEPT = 3
_LONGEST_LEVEL, _MOST_SHOWN = 18, 40


class Typical(NamedTuple):
    """One cluster in one column.

    Attributes:
        value: the median, or the commonest level; None if the cluster has no cell there.
        quartiles: the lower and upper quartile; None for a category.
        percentile: of the median in the whole column, from 0 to 100; None for a category.
        levels: the shares of the three commonest levels; None for a number.
    """

    value: float | str | None  # the median, or the commonest level
    quartiles: tuple[float, float] | None = None
    percentile: float | None = None  # of the median, in the whole column
    levels: dict[str, float] | None = None  # the shares of the commonest few

    def __str__(self) -> str:
        if self.levels:
            return f"{one_line(self.value, _LONGEST_LEVEL)} {max(self.levels.values()):4.0%}"
        return "" if self.value is None else f"{self.value:.6g}"


class ColumnProfile(NamedTuple):
    """What one column says about the clusters.

    Attributes:
        column: its name, or its position if it has none.
        tells: the share of the clusters' entropy that this column alone removes, from 0 to 1.
        typical: a `Typical` for each cluster.
    """

    column: str | int
    tells: float
    typical: tuple[Typical, ...]  # for each cluster


@dataclass(frozen=True, repr=False)
class Profile:
    """Each cluster's size and typical values, the most telling column first. It prints as a table.

    It iterates over its `records`, so `pandas.DataFrame` takes it.

    Attributes:
        clusters: the numbers or names of the clusters that have rows.
        sizes: their weights of rows.
        columns: a `ColumnProfile` for each column that is not set aside.
    """

    clusters: tuple[int | str, ...]
    sizes: tuple[float, ...]
    columns: tuple[ColumnProfile, ...]

    def records(self) -> list[dict[str, object]]:
        """A dict for each column and cluster, for `pandas.DataFrame` or a CSV."""
        return [
            {
                "column": column,
                "tells": tells,
                "cluster": cluster,
                "rows": size,
                "median": None if found.levels else found.value,
                "lower_quartile": found.quartiles and found.quartiles[0],
                "upper_quartile": found.quartiles and found.quartiles[1],
                "level": found.value if found.levels else None,
                "share": max(found.levels.values()) if found.levels else None,
            }
            for column, tells, typical in self.columns
            for cluster, size, found in zip(self.clusters, self.sizes, typical, strict=True)
        ]

    def __iter__(self) -> Iterator[dict[str, object]]:
        return iter(self.records())

    def __repr__(self) -> str:
        shown = self.columns[:_MOST_SHOWN]
        rows = [
            ["cluster", *map(one_line, self.clusters), "tells"],
            ["rows", *(f"{size:.10g}" for size in self.sizes), ""],
            *([one_line(c.column), *map(str, c.typical), f"{c.tells:.0%}"] for c in shown),
        ]
        more = [f"and {len(self.columns) - len(shown)} columns that tell less"] * (
            shown != self.columns
        )
        return "\n".join(line.rstrip() for line in aligned(rows) + more)


def profile(
    x: np.ndarray,
    labels: np.ndarray,
    schema: Schema | None,
    names: tuple[str, ...] | None = None,
    classes: tuple[str, ...] | None = None,
    weights: np.ndarray | None = None,
) -> Profile:
    """From (n, d) numbers and codes, and (n,) cluster numbers. Only observed cells count."""
    weights = np.ones(len(x)) if weights is None else weights
    sizes, found = np.bincount(labels, weights), []
    used, doubt = np.flatnonzero(sizes).tolist(), information(np.diag(sizes))
    members = [np.flatnonzero((labels == cluster) & (weights > 0)) for cluster in used]
    n_bins = int(np.clip(np.sqrt(weights.sum()), 2, _MOST_BINS))
    for position, column in enumerate(schema or [Column()] * x.shape[1]):
        if column.kind == "ignored":
            continue
        cells = codes = np.asarray(x[:, position], float)
        if not column.is_numeric:
            codes = np.where(np.isin(cells, range(len(column.levels))), cells, np.nan)
        elif not np.isnan(cells[weights > 0]).all():
            codes = Bins.of(cells[:, None], weights, n_bins).table(cells[:, None], ())[:, 0]
        counts, seen = crosstab(labels, codes, weights), ~np.isnan(codes)
        tells = max(information(counts) - chance(counts), 0) / doubt if len(used) > 1 else 0.0
        describe = _number if column.is_numeric else _level
        typical = tuple(
            describe(column, cells, weights * seen, own) if len(own) else Typical(None)
            for own in (rows[seen[rows]] for rows in members)
        )
        found.append(ColumnProfile(names[position] if names else position, tells, typical))
    return Profile(
        tuple(classes[cluster] if classes else cluster for cluster in used),
        tuple(sizes[used].tolist()),
        tuple(sorted(found, key=lambda entry: -entry.tells)),
    )


def profile_of_fit(fit: Fit, x: np.ndarray, labels: np.ndarray) -> Profile:
    """The same, with the columns and classes as a fit knows them."""
    schema = fit.schema or (Schema.from_levels(fit.levels) if fit.levels else None)
    return profile(x, labels, schema, fit.columns, fit.classes)


def _number(column: Column, cells: np.ndarray, weights: np.ndarray, own: np.ndarray) -> Typical:
    lower, median, upper = np.quantile(
        cells[own], [0.25, 0.5, 0.75], weights=weights[own], method="inverted_cdf"
    ).tolist()
    below = weights @ (cells < median) + weights @ (cells <= median)
    return Typical(median, (lower, upper), float(50 * below / weights.sum()))


def _level(column: Column, cells: np.ndarray, weights: np.ndarray, own: np.ndarray) -> Typical:
    shares = np.bincount(cells[own].astype(int), weights[own]) / weights[own].sum()
    commonest = np.argsort(-shares, kind="stable")[: min(_LEVELS_KEPT, np.count_nonzero(shares))]
    levels = {str(column.levels[code]): float(shares[code]) for code in commonest}
    return Typical(next(iter(levels)), levels=levels)
