"""How far the components of a fit stand apart, by their parameters and by the rows between them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import entr

from vbmix.core.levels import membership, owners, ranks, split
from vbmix.student.result import StudentFit

_CLEAR_DISTANCE = 3.0  # like clusters this far apart share 7% of their rows
_STEPS = np.linspace(0, 1, 31)
_BANDWIDTH = 0.5  # of a component's spread
_LEAST_SHARE = 1e-3
_FINE_STEPS, _FINE_BANDWIDTH = np.linspace(-2, 2, 81), 0.08


class Valleys(NamedTuple):
    """For (K, K) pairs, the lowest density between two components as a share of the lower peak.

    It is 1 where there is no valley, and 0 across an empty gap.
    """

    seen: np.ndarray  # in the rows
    error: np.ndarray  # the standard error of that
    fitted: np.ndarray  # in the two densities, which ripple even where they share out a plateau
    log_peaks: np.ndarray  # (K,) the height of each component, in all the columns


class Shapes(NamedTuple):
    """Centres (K, d) and scale matrices (K, d, d), in any one set of units."""

    means: np.ndarray
    scales: np.ndarray

    @staticmethod
    def of(fit: StudentFit, units: StudentFit | None = None) -> "Shapes":
        """In the standard units of `units`, which are the fit's own by default."""
        own, unit = jax.tree.map(np.asarray, (fit.frame, (units or fit).frame))
        # Not by way of the table's units, in which a variance can overflow.
        relative = own.replace(
            origin=np.zeros_like(own.origin),
            centre=((own.origin - unit.origin) + (own.centre - unit.centre)) / unit.spread,
            spread=own.spread / unit.spread,
        )
        seen = fit.replace(state=fit.state.replace(frame=relative))
        return Shapes(np.asarray(seen.means), np.asarray(seen.scales))

    def discriminant(self, first: int, second: int) -> tuple[np.ndarray, float, np.ndarray]:
        """The linear log odds of `second`, the centres' gap along it, and (2,) their variances."""
        gap, pair = self.means[second] - self.means[first], self.scales[[first, second]]
        axis = np.linalg.solve(pair.mean(axis=0), gap)
        return axis, float(axis @ gap), pair @ axis @ axis

    def distance(self, first: int, second: int) -> float:
        """The gap between two centres along their discriminant, in their mean spread there.

        Two like components have a valley between them from 2 upward.
        """
        _, gap, variances = self.discriminant(first, second)
        return gap / max(np.sqrt(variances).mean(), 1e-300)


def stands_apart(fit: StudentFit, clusters: np.ndarray | None = None) -> bool:
    """Whether most rows are in components whose numbers alone set them off from other clusters."""
    weights, shapes = np.asarray(fit.weights), Shapes.of(fit)
    clusters = np.arange(len(weights)) if clusters is None else clusters
    clear = np.ones(len(weights), bool)
    for first, second in _pairs(weights):
        if clusters[first] != clusters[second] and shapes.distance(first, second) < _CLEAR_DISTANCE:
            clear[[first, second]] = False
    return bool(weights @ clear > 0.5)


def valleys(fit: StudentFit, x: np.ndarray, held: np.ndarray) -> Valleys:
    """From (n, d) `x` without gaps, and the (n, K) weight of each row that each component holds."""
    weights, shapes = np.asarray(fit.weights), Shapes.of(fit)
    numbers, present = in_standard_units(fit, x)
    tables = np.hstack([np.zeros((len(weights), 0)), *fit.level_probabilities])

    least = _LEAST_SHARE * held.sum(axis=1)
    found = np.zeros((3, len(weights), len(weights)))
    for first, second in _pairs(weights):
        axis, gap, variances = shapes.discriminant(first, second)
        pair = [first, second]
        rows = np.flatnonzero(held[:, pair].sum(axis=1) > least)
        places = (numbers[rows] - shapes.means[first]) @ axis
        if fit.levels:
            odds = np.log(tables[second] / tables[first])
            means = (tables[pair] * odds) @ membership(fit.levels, odds.dtype)
            variances = variances + tables[pair] @ odds**2 - (means**2).sum(axis=1)
            places += present[rows] @ odds - means[0].sum()
            gap += np.sum(means[1] - means[0])
        spreads = np.sqrt(np.maximum(variances, 1e-12))
        widths = _BANDWIDTH * np.interp(_STEPS, [0, 1], spreads)
        found[:, first, second] = found[:, second, first] = (
            *_dip(places, held[rows, first] + held[rows, second], gap * _STEPS, widths),
            _in_densities(weights[pair], np.asarray(fit.df)[pair], gap, spreads),
        )
    log_peaks = np.log(np.maximum(weights, 1e-300)) - np.linalg.slogdet(shapes.scales)[1] / 2
    return Valleys(found[0], found[1], found[2], log_peaks - entr(tables).sum(axis=1))


def hides_a_gap(fit: StudentFit, x: np.ndarray, held: np.ndarray) -> bool:
    """Whether a component's own rows, along its longest axis, surely fall to half between peaks."""
    numbers, shapes = in_standard_units(fit, x)[0], Shapes.of(fit)
    for k in np.flatnonzero(fit.weights) if numbers.size else ():
        rows = held[:, k] > _LEAST_SHARE * held.sum(axis=1)
        variances, axes = np.linalg.eigh(shapes.scales[k])
        places = (numbers[rows] - shapes.means[k]) @ axes[:, -1] / np.sqrt(variances[-1])
        # Rounding alone leaves gaps, so the kernel is no finer than the columns' steps.
        step = np.linalg.norm(axes[:, -1] * np.asarray(fit.frame.resolution))
        width = max(_FINE_BANDWIDTH, step / np.sqrt(variances[-1]))
        height, error = _dip(places, held[rows, k], _FINE_STEPS, np.full(1, width))
        if height + 3 * error < 0.5:
            return True
    return False


def in_standard_units(fit: StudentFit, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (n, numbers) of `x` as the fit's state sees them, and (n, all levels) one-hot rows."""
    (numbers, codes), frame = split(x, fit.levels), jax.tree.map(np.asarray, fit.frame)
    present = np.zeros((len(x), 0), bool)
    if codes is not None:
        present = codes[:, owners(fit.levels)] == ranks(fit.levels)
    return (numbers - frame.origin - frame.centre) / frame.spread, present


def _pairs(weights: np.ndarray) -> Iterator[tuple[int, int]]:
    return itertools.combinations(np.flatnonzero(weights).tolist(), 2)


def _dip(
    places: np.ndarray, weights: np.ndarray, steps: np.ndarray, widths: np.ndarray
) -> tuple[float, float]:
    """The height of the lowest valley of a kernel estimate at `steps`, and its standard error."""
    kernels = np.exp(-(((steps[:, None] - places) / widths[:, None]) ** 2) / 2) / widths[:, None]
    density, variance = kernels @ weights + 1e-300, kernels**2 @ weights
    valley, peak = _lowest(density)
    error = np.sqrt(variance[valley] + variance[peak]) / density[peak]
    return density[valley] / density[peak], min(error, 1.0)


def _in_densities(weights: np.ndarray, df: np.ndarray, gap: float, spreads: np.ndarray) -> float:
    squares = ((_STEPS[:, None] - [0, 1]) * gap / spreads) ** 2
    df = np.minimum(df, 1e6)
    density = (1 + squares / df) ** (-(df + 1) / 2) @ (weights / spreads) + 1e-300
    valley, peak = _lowest(density)
    return density[valley] / density[peak]


def _lowest(density: np.ndarray) -> tuple[int, int]:
    """The point that lies furthest below the lower of the peaks on its two sides, and that peak."""
    left, right = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
    brim = np.minimum(left, right)
    valley = int(np.argmin(density / brim))
    return valley, int(np.argmax(density == brim[valley]))
