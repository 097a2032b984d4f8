"""Monotone maps between a column's values and the scale on which a model describes them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from vbmix.core.pytree import Record, array_module, is_concrete
from vbmix.core.types import ArrayT, HostOrDevice, Key, Scalar

KNOTS = 513
_FAR = 1e30
_INNER = 0.05  # the share of a column that counts as each of its tails
_REACH_SHARE, _REACH_SDS = 0.3, 3  # of the range, and robust; the larger counts


class QuantileMap(Record):
    """Straight lines through (knots,) rising `scores` and `values`, and one more beyond each end.

    A point mass is a flat stretch: many scores stand for it. The maps of a table's columns are kept
    as one, with a leading axis.
    """

    scores: np.ndarray
    values: np.ndarray
    slopes: np.ndarray  # (2,) below and above
    ranks: np.ndarray  # (knots,) the share of the column below each

    @staticmethod
    def matching(
        draws: np.ndarray, values: np.ndarray, weights: np.ndarray, n_knots: int = KNOTS
    ) -> "QuantileMap":
        """The map under which a model's `draws` are distributed as the weighted `values` are."""
        distinct, which = np.unique(values, return_inverse=True)
        held = np.bincount(which, weights) / weights.sum()
        # Each value holds its stretch of ranks, less half a row at each end to reach the next.
        half, reached = min(held.min(), 1 / weights.sum()) / 2, np.cumsum(held)
        stretches = np.column_stack([reached - held + half, reached - half]).ravel()
        edge = np.clip(half, 2 / len(draws), 0.25)
        ranks = knot_ranks(edge, 1 - edge, n_knots)
        quantiles = np.interp(ranks, stretches, distinct.repeat(2))
        scores = np.interp(ranks * (len(draws) - 1), np.arange(len(draws)), np.sort(draws))
        quantile_map = QuantileMap.through(scores, quantiles, ranks)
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

    def held_near_range(self) -> "QuantileMap":
        """With flat ends a little beyond the column's values, since far predictors run wild.

        A column that is always positive stays above half its least value.
        """
        ends = self.values[[0, -1]]
        sd = np.ptp(np.interp(ndtr([-1, 1]), self.ranks, self.values)) / 2
        reach = np.where(self.slopes > 0, max(_REACH_SHARE * np.ptp(ends), _REACH_SDS * sd), 0)
        reach[0] = min(reach[0], ends[0] / 2 if ends[0] > 0 else np.inf)
        steps = reach / np.where(self.slopes > 0, self.slopes, 1)

        def extended(line: np.ndarray, beyond: np.ndarray) -> np.ndarray:
            return np.r_[line[0] - beyond[0], line, line[-1] + beyond[1]]

        ranks = extended(self.ranks, np.full(2, 0.9 * self.ranks[0]))
        scores, values = extended(self.scores, steps), extended(self.values, reach)
        return QuantileMap(scores, values, np.zeros(2), ranks)

    def bootstrapped(self, key: Key, n_cells: Scalar) -> "QuantileMap":
        """As another sample of `n_cells` might have made it: a Bayesian bootstrap of the ranks.

        A model's own draws of centres and spreads already do that for a normal column, so this
        counts for as much as the column is not one, and in full from half of its variance.
        """
        masses = jnp.diff(self.ranks, prepend=0.0, append=1.0)
        rise = self.values - self.values[0]
        lines = rise / jnp.where(rise[-1] > 0, rise[-1], 1), jax.scipy.special.ndtri(self.ranks)
        moments = jnp.cov(jnp.stack(lines), aweights=masses[1:] + masses[:-1], bias=True)
        linear = moments[0, 1] ** 2 / (moments[0, 0] * moments[1, 1] + 1e-30)
        bent = jnp.clip(2 * (1 - linear), 1e-6, 1)
        reached = jnp.cumsum(_gamma(key, masses * jnp.maximum(n_cells, 1) / bent))
        return self.replace(values=jnp.interp(self.ranks, reached[:-1] / reached[-1], self.values))

    def of_column(self, column: int) -> "QuantileMap":
        fields = self.scores, self.values, self.slopes, self.ranks
        return QuantileMap(*(field[column] for field in fields))

    def value(self, scores: ArrayT) -> ArrayT:
        return interpolate(scores, self.scores, self.values, self.slopes)

    def score_for_cdf(self, values: ArrayT) -> ArrayT:
        """The highest score whose value is at most this. A flat end stands for all beyond it."""
        xp = array_module(is_concrete((self, values)))
        inverse = 1 / xp.where(self.slopes > 0, self.slopes, np.inf)
        below = (self.slopes[0] == 0) & (values < self.values[0])
        above = (self.slopes[1] == 0) & (values >= self.values[-1])
        scores = interpolate(values, self.values, self.scores, inverse)
        return xp.where(below, -_FAR, xp.where(above, _FAR, scores))


def _gamma(key: Key, shape: Array) -> Array:
    """Nearly gamma draws, by Wilson and Hilferty's cube at shape + 1. JAX's exact ones are slow."""
    keys, raised = jax.random.split(key), shape + 1
    normal = jax.random.normal(keys[0], shape.shape, shape.dtype)
    cube = raised * jnp.maximum(1 - 1 / (9 * raised) + normal / (3 * jnp.sqrt(raised)), 1e-3) ** 3
    return cube * jax.random.uniform(keys[1], shape.shape, shape.dtype) ** (1 / shape)


def _chord(quantile_map: QuantileMap, start: float, stop: float) -> float:
    lines = quantile_map.values, quantile_map.scores
    rise, run = (np.ptp(np.interp([start, stop], quantile_map.ranks, line)) for line in lines)
    return rise / run if run > 0 else 0.0


def knot_ranks(first: float, last: float, count: int = KNOTS) -> np.ndarray:
    """Closer together in the tails, where a column's values lie further apart."""
    return ndtr(np.linspace(ndtri(first), ndtri(last), count))


def interpolate(
    points: ArrayT, knots: HostOrDevice, heights: HostOrDevice, slopes: HostOrDevice
) -> ArrayT:
    """Along straight lines between the knots, and with two `slopes` beyond their ends."""
    xp = array_module(is_concrete((points, knots, heights)))
    inside = xp.clip(points, knots[0], knots[-1])
    return xp.interp(inside, knots, heights) + xp.where(points < inside, *slopes) * (
        points - inside
    )
