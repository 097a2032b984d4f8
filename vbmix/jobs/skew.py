"""How far each column's own tails reach, so that a long tail is not taken for wrong cells."""

from types import ModuleType

import numpy as np
from scipy.special import ndtri

from vbmix.core.columns.codes import Levels, join, split
from vbmix.core.pytree import Record, array_module, is_concrete
from vbmix.core.types import ArrayT, HostOrDevice
from vbmix.jobs.transforms import FeatureTransform, quantiles

_DECILE = float(ndtri(0.9))
_SKEWED = 0.3  # twice what chance gives a hundred normal cells
_REACH = 5.0  # normal deviates


class SkewBounds(Record):
    """A shifted lognormal through the median and outer deciles of each column. Fields are (d,).

    Attributes:
        skewed: whether it is plainly not a normal.
        lower, upper: the values beyond which it expects none.
    """

    skewed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def of(numbers: np.ndarray, weights: np.ndarray) -> "SkewBounds":
        """From (n, d) `numbers`."""
        low, median, high = np.reshape([_deciles(c, weights) for c in numbers.T], (-1, 3)).T
        below, above = median - low, high - median
        apart = np.minimum(below, above) > 0
        skew = np.log(np.where(apart, above, 1) / np.where(apart, below, 1)) / _DECILE

        def reach(decile: np.ndarray, growth: np.ndarray) -> np.ndarray:
            growth = np.clip(growth, 1e-6, 3)
            return decile * np.expm1(growth * _REACH) / np.expm1(growth * _DECILE)

        return SkewBounds(
            np.abs(skew) > _SKEWED, median - reach(below, -skew), median + reach(above, skew)
        )

    def beyond(self, numbers: ArrayT) -> ArrayT:
        """(n, d) whether a cell is out of its column's reach."""
        return (numbers < self.lower[None]) | (numbers > self.upper[None])

    def excuse(self, numbers: ArrayT) -> ArrayT:
        """(n, d) whether skew is enough to explain why a cell surprises a symmetric model."""
        return ~self.beyond(numbers) & self.skewed[None]


class Unskewed(FeatureTransform):
    """Skewed columns as asinh((x - shift) / unit), a logarithm that takes any sign.

    Unlike ranks, it leaves a gross cell gross. Fields are (d,), and a `unit` of 0 leaves a column.
    """

    shift: np.ndarray
    unit: np.ndarray

    @staticmethod
    def of(numbers: np.ndarray, weights: np.ndarray) -> "Unskewed":
        """The shift makes each column's outer deciles symmetric, but stays clear of its cells."""
        skewed = SkewBounds.of(numbers, weights).skewed
        low, median, high = np.reshape([_deciles(c, weights) for c in numbers.T], (-1, 3)).T
        rises, ends = high - median > median - low, quantiles(numbers, weights, [0.025, 0.975])
        short, long = np.sort([median - low, high - median], axis=0)
        back = short * (long / np.where(skewed, long - short, np.inf))
        back = np.maximum(back, np.where(rises, median - ends[0], ends[1] - median))
        return Unskewed(median - np.where(rises, back, -back), skewed * (back - short))

    def inverse(self, x: ArrayT, levels: Levels) -> ArrayT:
        (numbers, codes), xp = split(x, levels), array_module(is_concrete((self, x)))
        changed = self.unit[None] > 0
        values = self.shift[None] + self.unit[None] * xp.sinh(xp.where(changed, numbers, 0))
        return join(xp.where(changed, values, numbers), codes, levels)

    def _map(self, xp: ModuleType, columns: HostOrDevice) -> HostOrDevice:
        shift, unit = self.shift[:, None], self.unit[:, None]
        return xp.where(
            unit > 0, xp.arcsinh((columns - shift) / xp.where(unit > 0, unit, 1)), columns
        )


def plausible_range(numbers: np.ndarray, weights: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(2, d) out to the columns' own tails, and well beyond the bulk of every class."""
    bounds, rows = SkewBounds.of(numbers, weights), (classes == own for own in np.unique(classes))
    bulks = np.vstack([quantiles(numbers[own], weights[own], [0.025, 0.975]) for own in rows])
    low, high = np.fmin.reduce(bulks), np.fmax.reduce(bulks)
    # A column that is nearly constant tells most by its rare values.
    span = np.where(high > low, high - low, np.inf)
    return np.array([np.fmin(bounds.lower, low - span), np.fmax(bounds.upper, high + span)])


def _deciles(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Without the least value, which in a column of amounts is often a point mass at zero."""
    seen = ~np.isnan(cells) & (weights > 0)
    above = seen & (cells > cells[seen].min())
    used = above if above.any() else seen
    # The nudge keeps rounding from deciding a tie between two neighbouring values.
    shares = np.array([0.1, 0.5, 0.9]) - 1e-9
    return np.quantile(cells[used], shares, weights=weights[used], method="inverted_cdf")
