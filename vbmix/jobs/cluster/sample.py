"""The rows that the members are fitted to: distinct, weighted, and few enough."""

from typing import NamedTuple

import numpy as np

from vbmix.core.columns.infer import FEW_LEVELS
from vbmix.core.data.frame import IQR_OF_NORMAL
from vbmix.jobs.request import Request, distinct_rows
from vbmix.jobs.transforms import quantiles

MOST_ROWS = 1200
FAR = 6.0  # robust standard deviations


class Sample(NamedTuple):
    """Distinct rows, whose weights add up to the evidence that they hold."""

    x: np.ndarray  # (n, all columns)
    weights: np.ndarray
    coded: np.ndarray  # like x: the cells that held a code such as 9999, and are now blank
    place: np.ndarray  # for each row of the table, its copy here or -1
    numeric: np.ndarray  # positions of the columns of numbers with over two values
    categorical: np.ndarray  # positions of the other columns that vary

    def take(self, kept: np.ndarray) -> "Sample":
        """Only the rows that are `kept`, which is a mask."""
        place = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Sample(
            self.x[kept], self.weights[kept], self.coded[kept], place[self.place], *self[4:]
        )


def draw_sample(request: Request) -> Sample:
    """From a table in memory. The order of its rows and the seed play no part."""
    weights = request.row_weights * ~np.isnan(request.x).all(axis=1)
    x, place = distinct_rows(request.x)
    x, weights, none = x.astype(float), np.bincount(place, weights), np.arange(0)
    sample = Sample(x, weights, np.zeros(x.shape, bool), place, none, none).take(weights > 0)
    is_number = np.array((request.schema and request.schema.levels) or [0] * x.shape[1]) == 0
    for column in np.flatnonzero(is_number):
        sample.coded[:, column] = _is_code(sample.x[:, column], sample.weights)
    sample.x[sample.coded] = np.nan
    (n_rows, _), n_values = sample.x.shape, count_values(sample.x)
    evidence = min(_independent_rows(n_rows, n_values), max(weights.sum(), n_rows), MOST_ROWS)
    if n_rows > MOST_ROWS:
        chance = _chances(sample.x[:, is_number & (n_values > 2)], sample.weights)
        seen = ~np.isnan(sample.x)  # and a seldom observed column keeps some of its rows
        chance = np.maximum(
            chance, np.max(seen * np.minimum(30 / (seen.sum(axis=0) + 1), 1), axis=1)
        )
        kept = np.diff(np.round(np.cumsum(chance)), prepend=0) > 0
        sample = sample._replace(weights=sample.weights / chance).take(kept)
        n_values = count_values(sample.x)
    numeric = is_number & (n_values > 2)
    return sample._replace(
        weights=(sample.weights * evidence / sample.weights.sum()).astype(np.float32),
        numeric=np.flatnonzero(numeric),
        categorical=np.flatnonzero(~numeric & (n_values > 1)),
    )


def count_values(x: np.ndarray) -> np.ndarray:
    """(d,) the number of distinct observed values in each column."""
    return np.sum(np.diff(np.sort(x, axis=0), axis=0) > 0, axis=0) + 1


def robust_scores(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Columns less their median, in units of their interquartile range as a normal sd."""
    lower, median, upper = quantiles(x, weights, [0.25, 0.5, 0.75])
    offsets = x - median
    # A mostly tied column has no such range, and takes the typical size of its other cells.
    untied = quantiles(np.where(offsets == 0, np.nan, np.abs(offsets)), weights, [0.5])[0]
    spread = np.where(upper > lower, (upper - lower) / IQR_OF_NORMAL, untied)
    return np.clip(offsets / spread, -1e6, 1e6)


def _is_code(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cells beyond a wide gap far out in a column, if half of them are one repeated value."""
    z, coded = robust_scores(cells[:, None], weights)[:, 0], np.zeros(len(cells), bool)
    for signed in (z, -z):
        values, counts = np.unique(signed[signed > 0], return_counts=True)
        gaps = np.flatnonzero(values > np.maximum(FAR, 2 * np.append([0], values[:-1])))
        if gaps.size and (beyond := counts[gaps[0] :]).max() >= max(beyond.sum() / 2, 2):
            coded |= signed >= values[gaps[0]]
    return coded


def _independent_rows(n_distinct: int, n_values: np.ndarray) -> float:
    """How many draws it takes to see this many distinct rows. Further copies are no evidence.

    A join repeats measured rows, whereas the answers to a few questions repeat by chance.
    """
    filled = np.exp(max(np.log(n_distinct) - np.log(n_values).sum(), -30))
    if n_values.max() <= FEW_LEVELS or filled >= 1:
        return np.inf
    return -n_distinct * np.log1p(-filled) / filled


def _chances(numbers: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's chance of being sampled. Far rows are favoured, so a small cluster keeps some."""
    remoteness = np.nansum(np.arcsinh(robust_scores(numbers, weights)) ** 4, axis=1)
    chance = weights * (remoteness + np.average(remoteness, weights=weights) + 1e-9)
    for _ in range(10):  # what the sure rows cannot take goes to the others
        chance = np.minimum(chance * MOST_ROWS / chance.sum(), 1)
    return chance
