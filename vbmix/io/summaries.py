"""The arithmetic that tells a row of totals or means from a row of data."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Tally(NamedTuple):
    """Statistics of some rows that add up across batches. Each is (columns,)."""

    size: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Tally":
        """Of (columns, rows) values."""
        seen = np.isfinite(values)
        known = values if seen.all() else np.where(seen, values, 0)
        with np.errstate(all="ignore"):
            sums = seen.sum(axis=1), known.sum(axis=1), np.einsum("ij,ij->i", known, known)
        least = np.fmin.reduce(values, axis=1, initial=np.inf)
        return cls(*sums, least, np.fmax.reduce(values, axis=1, initial=-np.inf))

    def plus(self, other: "Tally") -> "Tally":
        with np.errstate(all="ignore"):
            sums = self.size + other.size, self.total + other.total, self.squares + other.squares
        return Tally(*sums, np.minimum(self.least, other.least), np.maximum(self.most, other.most))

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.size

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(self.squares - self.total * self.mean, 0) / (self.size - 1)


@dataclass(frozen=True)
class Candidate:
    """One of the last rows."""

    values: np.ndarray  # (columns,)
    rounding: np.ndarray  # (columns,) half a unit in the last digit of each
    is_called_so: bool  # it has a label such as "Total", which the rows above do not
    stands_out: bool  # it lacks a label that the others have, or has a word among numbers

    def equals(self, statistic: np.ndarray, slack: np.ndarray | float = 0) -> np.ndarray:
        return abs(self.values - statistic) <= self.rounding + slack + 1e-9 * abs(statistic)

    def chance_of_sum(self, above: Tally) -> float:
        """Roughly how often a row of data would come this near to the totals."""
        # The cells may have been rounded after they were added.
        slack = np.minimum(self.rounding * np.sqrt(above.size), 0.002 * abs(above.total))
        beyond = (above.total > above.most) | (above.total < above.least)
        equal = self.equals(above.total, slack) & (above.size >= (2 if self.is_marked else 3))
        distance = abs(above.total - above.mean)
        reach = (above.most - above.least + 2 * self.rounding) / distance / above.size
        chances = np.where(
            beyond, 2 * self.rounding / distance * reach, self._chances_within(above)
        )
        return self._combined(chances, equal, equal | self.equals(above.mean), share=0.5)

    def chance_of_mean(self, above: Tally) -> float:
        return self.chance_of(above.mean, above)

    def chance_of(self, centre: np.ndarray, above: Tally) -> float:
        equal = self.equals(centre) & (above.size >= 3)
        return self._combined(self._chances_within(above), equal, equal, share=1)

    @property
    def is_marked(self) -> bool:
        return self.is_called_so or self.stands_out

    def is_ordinary(self, some: Tally) -> bool:
        """Whether a sample of a long table shows that the row is neither its sum nor its mean."""
        distance = abs(self.values - some.mean)
        off_centre = distance > self.rounding + np.sqrt(some.variance) / 4
        far = distance > some.most - some.least
        return bool(off_centre.any() and not far.any() and not self.is_marked)

    def sums_up(self, above: Tally) -> bool:
        """Whether the row holds totals or means, beyond reasonable chance."""
        total, mean = self.chance_of_sum(above), self.chance_of_mean(above)
        if self.is_called_so:
            return min(total, mean) < 0.5
        return total < 0.05 or mean < 0.005 if self.stands_out else total < 0.005 or mean < 1e-4

    def describes(self, above: Tally, median: np.ndarray) -> bool:
        """Whether the row holds any of the statistics that go with a total or a mean."""
        variances = above.variance, above.variance * (above.size - 1) / above.size
        spreads = *variances, *np.sqrt(variances), np.sqrt(above.variance / above.size)
        known = above.total, above.mean, median, above.least, above.most, above.size, *spreads
        filled = ~np.isnan(self.values)
        return any(self.equals(value)[filled].all() for value in known)

    def _chances_within(self, above: Tally) -> np.ndarray:
        # A column of zeros with a rare large value has a wide spread, and yet 0 is no surprise.
        at_end = self.equals(above.least) | self.equals(above.most)
        return np.where(at_end, 1, self.rounding / np.sqrt(above.variance))

    def _combined(
        self, chances: np.ndarray, equal: np.ndarray, fitting: np.ndarray, share: float
    ) -> float:
        n_filled, n_fitting = int(np.sum(~np.isnan(self.values))), int(fitting.sum())
        if n_fitting < (1 if self.is_called_so else share * n_filled):
            return 1.0
        # Among many columns, some fit by luck.
        return float(np.prod(np.fmin(chances[equal], 1))) * math.comb(n_filled, n_fitting)
