"""How far each column's own tails reach, so that a long tail is not taken for wrong cells."""

import numpy as np
from scipy.special import ndtri

from vbmix.core.pytree import Record
from vbmix.core.types import ArrayT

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
        return self.skewed[None] & ~self.beyond(numbers)


def _deciles(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Without the least value, which in a column of amounts is often a point mass at zero."""
    seen = ~np.isnan(cells) & (weights > 0)
    above = seen & (cells > cells[seen].min())
    used = above if above.any() else seen
    # The nudge keeps rounding from deciding a tie between two neighbouring values.
    shares = np.array([0.1, 0.5, 0.9]) - 1e-9
    return np.quantile(cells[used], shares, weights=weights[used], method="inverted_cdf")
