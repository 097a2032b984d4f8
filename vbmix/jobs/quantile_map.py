"""Monotone maps between a column's values and the scale on which a model describes them."""

import numpy as np
from scipy.special import ndtr, ndtri

from vbmix.core.pytree import Record, array_module, is_concrete
from vbmix.core.types import ArrayT, HostOrDevice

_KNOTS = 513
_FAR = 1e100
_INNER = 0.05  # the share of a column that counts as each of its tails


class QuantileMap(Record):
    """Straight lines through (knots,) rising `scores` and `values`, and one more beyond each end.

    A point mass is a flat stretch: many scores stand for it.
    """

    scores: np.ndarray
    values: np.ndarray
    slopes: np.ndarray  # (2,) below and above
    ranks: np.ndarray  # (knots,) the share of the column below each

    @staticmethod
    def matching(draws: np.ndarray, values: np.ndarray, weights: np.ndarray) -> "QuantileMap":
        """The map under which a model's `draws` are distributed as the weighted `values` are."""
        distinct, which = np.unique(values, return_inverse=True)
        held = np.bincount(which, weights) / weights.sum()
        # Each value holds its stretch of ranks, less half a row at each end to reach the next.
        half, reached = min(held.min(), 1 / weights.sum()) / 2, np.cumsum(held)
        stretches = np.column_stack([reached - held + half, reached - half]).ravel()
        edge = np.clip(half, 2 / len(draws), 0.25)
        ranks = knot_ranks(edge, 1 - edge)
        quantiles = np.interp(ranks, stretches, distinct.repeat(2))
        quantile_map = QuantileMap.through(np.quantile(draws, ranks), quantiles, ranks)
        # A long tail goes on as steeply as it ends, and a point mass ends the column.
        outer = [_chord(quantile_map, *span) for span in ((0, _INNER), (1 - _INNER, 1))]
        heaped = (np.array(outer) == 0) & (held[[0, -1]] > 3 * half)
        return quantile_map.replace(
            slopes=np.where(heaped, 0, np.maximum(quantile_map.slopes, outer))
        )

    @staticmethod
    def through(scores: np.ndarray, values: np.ndarray, ranks: np.ndarray) -> "QuantileMap":
        quantile_map = QuantileMap(scores, values, np.zeros(2), ranks)
        return quantile_map.replace(slopes=np.full(2, _chord(quantile_map, _INNER, 1 - _INNER)))

    def bootstrapped(self, rng: np.random.Generator, n_cells: float) -> "QuantileMap":
        """As another sample of `n_cells` might have made it: a Bayesian bootstrap of the ranks.

        A model's own draws of centres and spreads already do that for a normal column, so this
        counts for as much as the column is not one, and in full from half of its variance.
        """
        masses = np.diff(self.ranks, prepend=0, append=1)
        if not np.ptp(self.values) or not np.ptp(self.ranks):
            return self
        lines = (self.values - self.values[0]) / np.ptp(self.values), ndtri(self.ranks)
        moments = np.cov(lines, aweights=masses[1:] + masses[:-1], bias=True)
        bent = np.clip(2 * (1 - moments[0, 1] ** 2 / np.prod(np.diag(moments))), 1e-6, 1)
        reached = np.cumsum(rng.gamma(masses * max(n_cells, 1) / bent))
        return self.replace(values=np.interp(self.ranks, reached[:-1] / reached[-1], self.values))

    def value(self, scores: np.ndarray) -> np.ndarray:
        return interpolate(scores, self.scores, self.values, self.slopes)

    def score(self, values: np.ndarray) -> np.ndarray:
        """The highest score whose value is at most this, but not past an end that is flat."""
        inverse = 1 / np.where(self.slopes > 0, self.slopes, np.inf)
        return interpolate(values, self.values, self.scores, inverse)

    def score_for_cdf(self, values: np.ndarray) -> np.ndarray:
        """The same for a distribution function, to which a flat end stands for all beyond it."""
        below = (self.slopes[0] == 0) & (values < self.values[0])
        above = (self.slopes[1] == 0) & (values >= self.values[-1])
        return np.select([below, above], [-_FAR, _FAR], self.score(values))


def _chord(quantile_map: QuantileMap, start: float, stop: float) -> float:
    lines = quantile_map.values, quantile_map.scores
    rise, run = (np.ptp(np.interp([start, stop], quantile_map.ranks, line)) for line in lines)
    return rise / run if run > 0 else 0.0


def knot_ranks(first: float, last: float) -> np.ndarray:
    """Closer together in the tails, where a column's values lie further apart."""
    return ndtr(np.linspace(ndtri(first), ndtri(last), _KNOTS))


def interpolate(
    points: ArrayT, knots: HostOrDevice, heights: HostOrDevice, slopes: HostOrDevice
) -> ArrayT:
    """Along straight lines between the knots, and with two `slopes` beyond their ends."""
    xp = array_module(is_concrete((points, knots)))
    inside = xp.clip(points, knots[0], knots[-1])
    return xp.interp(inside, knots, heights) + xp.where(points < inside, *slopes) * (
        points - inside
    )
