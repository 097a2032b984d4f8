"""The views of a table that the members are fitted to."""

from typing import NamedTuple

import numpy as np

from vbmix.core.columns.infer import FEW_LEVELS
from vbmix.jobs.cluster.sample import count_values
from vbmix.jobs.request import WIDE
from vbmix.jobs.transforms import principal_axes, quantiles

_PRINCIPAL_SCORES, _ROWS_FOR_A_SCORE = 16, 10
_BINS = 5


class View(NamedTuple):
    """Complete numbers of unit variance, and dummy-coded categories whose gaps are all zeros."""

    z: np.ndarray  # (n, d)
    one_hot: np.ndarray  # (n, all levels)
    category: np.ndarray  # (all levels, categories) of 0 and 1
    log_jacobian: float = 0.0  # per row, which makes likelihoods in two views comparable


def dummy_coded(codes: np.ndarray) -> View:
    """The view of (n, c) categories alone."""
    values = [np.unique(column[~np.isnan(column)]) for column in codes.T]
    owner = np.repeat(np.arange(len(values)), [len(own) for own in values])
    one_hot = codes[:, owner] == np.concatenate([[], *values])
    return View(codes[:, :0], one_hot * 1.0, np.eye(len(values))[owner])


def without_repeats(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Less each category that just one other determines, since that pair would make a class."""
    _, one_hot, category, _ = dummy_coded(codes)
    joint = (one_hot.T * weights) @ one_hot
    kept = np.ones(codes.shape[1], bool)
    for column in reversed(range(len(kept))):
        # Goodman and Kruskal's λ: the errors in guessing this column from each, and unaided.
        # Half an error for each level keeps an identifier from determining everything.
        counts = joint[:, category[:, column] > 0]
        errors = (counts.sum(axis=1) - counts.max(axis=1, initial=0) + 0.5) @ category
        unaided = (by_other := category.T @ counts).sum(axis=1) - by_other.max(axis=1, initial=0)
        others = (errors < unaided / 20) & (np.arange(len(kept)) != column)
        kept[column] = not others.sum() == kept[others].sum() == 1
    return codes[:, kept]


def dithered(rng: np.random.Generator, z: np.ndarray) -> np.ndarray:
    """Spread each value over its step, so that the steps of a rounded column leave no gaps.

    If all columns have few values, a row stands for many copies, and the variance floor must do.
    """
    if count_values(z).max() <= FEW_LEVELS:
        return z
    return z + _steps(z) * rng.uniform(-0.5, 0.5, z.shape)


def binned(z: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> View:
    """Numbers as categories too, so that only dependence between columns can form a class."""
    edges = quantiles(z, weights, list(np.arange(1, _BINS) / _BINS))
    bins = np.where(np.isnan(z), np.nan, np.sum(z > edges[:, None], axis=0))
    return dummy_coded(np.hstack([bins, codes]))


def count_heaped(z: np.ndarray) -> int:
    """The number of columns whose commonest value would fill a bin by itself; none if many."""
    counts = [np.unique(column, return_counts=True, equal_nan=False)[1].max() for column in z.T]
    return sum(int(count) > len(z) / _BINS for count in counts) * (len(counts) <= WIDE)


def linear(z: np.ndarray, weights: np.ndarray, categories: View) -> View:
    """Standardised columns, or the leading principal scores of many."""
    centred = z - np.average(z, axis=0, weights=weights)
    sd = np.sqrt(np.average(centred**2, axis=0, weights=weights)) + 1e-12
    scores = centred / sd
    if z.shape[1] > WIDE:
        count = min(_PRINCIPAL_SCORES, len(z) // _ROWS_FOR_A_SCORE + 1)
        scores = scores @ principal_axes(scores, weights, count)[0]
        scores /= np.sqrt(np.average(scores**2, axis=0, weights=weights).mean())
    return categories._replace(z=scores, log_jacobian=-float(np.log(sd).sum()))


def low_rank_fills(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`z` with each gap at its reconstruction from the leading principal axes."""
    gap, centre = np.isnan(z), np.nan_to_num(z).T @ weights / (~np.isnan(z).T @ weights + 1e-9)
    full = np.where(gap, 0, z - centre)
    sd = np.sqrt(weights @ full**2 / weights.sum()) + 1e-12
    full /= sd
    for _ in range(6 * gap.any()):
        axes, variances = principal_axes(full, weights, _PRINCIPAL_SCORES)
        full = np.where(gap, full @ (axes * (1 - variances[-1] / variances)) @ axes.T, full)
    return np.where(gap, np.clip(centre + sd * full, np.nanmin(z, axis=0), np.nanmax(z, axis=0)), z)


def logarithmic(z: np.ndarray, weights: np.ndarray, categories: View) -> View:
    """Each column as log(z - its least + c), or the mirror image, with the c of least skewness."""

    def skewness(x: np.ndarray) -> np.ndarray:
        centred = x - weights @ x / weights.sum()
        square = centred * centred
        return weights @ (square * centred) / (weights @ square + 1e-30) ** 1.5

    side = np.where(skewness(z) < 0, -1, 1)
    rise = side * z - np.min(side * z, axis=0)
    shifts = np.geomspace(0.01, 20, 16)
    best = shifts[np.argmin([np.abs(skewness(np.log(rise + c))) for c in shifts], axis=0)]
    view = linear(logs := np.log(rise + best), weights, categories)
    slope = -np.average(logs, axis=0, weights=weights).sum()
    return view._replace(log_jacobian=view.log_jacobian + slope)


def rounding_variance(z: np.ndarray) -> np.ndarray:
    """(d,) Sheppard's h² / 12 for a column's step h, which stops a collapse onto ties."""
    return _steps(z) ** 2 / 12 + 1e-4


def _steps(z: np.ndarray) -> np.ndarray:
    steps = np.diff(np.sort(z, axis=0), axis=0).T
    return np.array([np.median(h[h > 0]) if (h > 0).any() else 1 for h in steps])
