"""How far the components of a fit stand apart."""

import itertools
from typing import NamedTuple

import numpy as np

from vbmix.student.result import StudentFit

_CLEAR_DISTANCE = 3.0  # like clusters this far apart share 7% of their rows


class Ellipsoids(NamedTuple):
    """Centres (K, d) and scale matrices (K, d, d), in any one set of units."""

    means: np.ndarray
    scales: np.ndarray

    @staticmethod
    def of(fit: StudentFit) -> "Ellipsoids":
        seen = in_standard_units(fit)
        return Ellipsoids(np.asarray(seen.means), np.asarray(seen.scales))

    def distance(self, first: int, second: int) -> float:
        """The gap between two centres along their discriminant, in their mean spread there.

        Two like components have a density dip between them from 2 upward.
        """
        offset, pair = self.means[second] - self.means[first], self.scales[[first, second]]
        axis = np.linalg.solve(pair.mean(axis=0), offset)
        return float(axis @ offset) / max(np.sqrt(pair @ axis @ axis).mean(), 1e-300)


def in_standard_units(fit: StudentFit) -> StudentFit:
    """For its parameters, since in the table's units a variance can overflow."""
    zero = np.zeros_like(np.asarray(fit.frame.origin))
    standard = fit.frame.replace(origin=zero, centre=zero, spread=zero + 1)
    return fit.replace(state=fit.state.replace(frame=standard))


def stands_apart(fit: StudentFit) -> bool:
    """Whether the numbers alone set every component off from the others."""
    pairs = itertools.combinations(np.flatnonzero(fit.weights).tolist(), 2)
    shapes = Ellipsoids.of(fit)
    return all(shapes.distance(*pair) >= _CLEAR_DISTANCE for pair in pairs)
