"""The predictive marginals of some cells of one column, in the column's own values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vbmix.jobs.quantile_map import QuantileMap
from vbmix.student.predict.imputation import t_cdf

_NODES = np.linspace(-3, 3, 21)
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_BISECTION_STEPS = 30


class TComponents(NamedTuple):
    """Weighted t distributions, each for the cell in some row. Fields are (components,)."""

    rows: np.ndarray
    weights: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    df: np.ndarray

    @staticmethod
    def joined(parts: Sequence["TComponents"]) -> "TComponents":
        return TComponents(*map(np.concatenate, zip(*parts, strict=True)))

    def nodes(self) -> np.ndarray:
        """(components, nodes) about the quantiles of each t that `_NODES` are of the normal."""
        df = np.maximum(self.df, 3)[:, None]  # so that a variance exists
        standard = np.sign(_NODES) * np.sqrt(df * np.expm1(_NODES**2 / (df - 0.5)))
        return self.centres[:, None] + self.scales[:, None] * standard

    def draw(self, rng: np.random.Generator, row_weights: np.ndarray, count: int) -> np.ndarray:
        """(count,) from all the rows together. Each component gets its fair number."""
        reached = np.cumsum(self.weights * row_weights[self.rows])
        chosen = np.searchsorted(reached, reached[-1] * (np.arange(count) + 0.5) / count)
        noise = rng.standard_t(np.minimum(self.df[chosen], 1e7))
        return self.centres[chosen] + self.scales[chosen] * noise


class PredictiveMarginal(NamedTuple):
    """The distributions of `n` cells, as mixtures of t components under quantile maps."""

    parts: Sequence[tuple[TComponents, QuantileMap]]
    n: int

    def mean(self) -> np.ndarray:
        return self._average(
            [quantile_map.value(t.nodes()) @ _NODE_WEIGHTS for t, quantile_map in self.parts]
        )

    def sd(self, lower: float, upper: float) -> np.ndarray:
        """Of values that are held between these bounds."""
        values = [
            np.clip(quantile_map.value(t.nodes()), lower, upper) for t, quantile_map in self.parts
        ]
        mean = self._average([nodes @ _NODE_WEIGHTS for nodes in values])
        squares = [
            (nodes - mean[components.rows, None]) ** 2 @ _NODE_WEIGHTS
            for nodes, (components, _) in zip(values, self.parts, strict=True)
        ]
        return np.sqrt(self._average(squares))

    def quantile(self, probability: float) -> np.ndarray:
        """By bisection, on a scale that reaches far into the tails."""
        mean, unit, position = self.mean(), self.sd(-np.inf, np.inf), np.zeros(self.n)
        for step in range(_BISECTION_STEPS):
            value = mean + unit * np.sinh(position)
            below = [
                t_cdf((quantile_map.score_for_cdf(value)[t.rows] - t.centres) / t.scales, t.df)
                for t, quantile_map in self.parts
            ]
            position += np.where(self._average(below) < probability, 4, -4) * 2.0**-step
        found = mean + unit * np.sinh(position)
        return _onto_point_masses(
            found, unit * np.cosh(position) * 2.0 ** (5 - _BISECTION_STEPS), self
        )

    def _average(self, per_term: list[np.ndarray]) -> np.ndarray:
        components = TComponents.joined([components for components, _ in self.parts])
        totals = np.bincount(components.rows, components.weights * np.concatenate(per_term), self.n)
        return totals / np.bincount(components.rows, components.weights, self.n)


def _onto_point_masses(
    values: np.ndarray, tolerance: np.ndarray, marginal: PredictiveMarginal
) -> np.ndarray:
    """Bisection only nears a value at which the distribution jumps; this lands on it."""
    known = marginal.parts[0][1].values
    nearest = known[np.searchsorted(known[:-1], values - tolerance)]
    return np.where(np.abs(nearest - values) <= tolerance, nearest, values)
