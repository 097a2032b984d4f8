"""The predictive marginals of some cells of one column, in the column's own values."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import HostOrDevice, Scalar
from vbmix.jobs.quantile_map import QuantileMap
from vbmix.student.predict.imputation import bisect, t_cdf

_NODES = np.linspace(-3, 3, 21)
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_BISECTION_STEPS = 30


class TComponents(NamedTuple):
    """Weighted t distributions, each for the cell in some row. Fields are (components,)."""

    rows: HostOrDevice
    weights: HostOrDevice
    centres: HostOrDevice
    scales: HostOrDevice
    df: HostOrDevice

    def of_rows(self, chosen: np.ndarray) -> "TComponents":
        """Those of the rows that are `chosen`, which are numbered anew."""
        own = TComponents(*(field[chosen[self.rows]] for field in self))
        return own._replace(rows=(np.cumsum(chosen) - 1)[own.rows])

    def scaled(self, share: float, widening: float) -> "TComponents":
        return self._replace(weights=share * self.weights, scales=widening * self.scales)

    def nodes(self) -> HostOrDevice:
        """(components, nodes) about the quantiles of each t that `_NODES` are of the normal."""
        xp = array_module(is_concrete(self))
        df = xp.maximum(self.df, 3)[:, None]  # so that a variance exists
        nodes = _NODES[None].astype(df.dtype)
        squares = np.maximum(nodes**2, 1e-6)
        standard = nodes * xp.sqrt(df * xp.expm1(squares / (df - 0.5)) / squares)
        return self.centres[:, None] + self.scales[:, None] * standard

    def draw(self, rng: np.random.Generator, row_weights: np.ndarray, count: int) -> np.ndarray:
        """(count,) from all the rows together. Each component gets its fair number."""
        reached = np.cumsum(self.weights * row_weights[self.rows])
        chosen = np.searchsorted(reached, reached[-1] * (np.arange(count) + 0.5) / count)
        noise = rng.standard_t(np.minimum(self.df[chosen], 1e7))
        return np.asarray(self.centres[chosen] + self.scales[chosen] * noise)


class PredictiveMarginal(NamedTuple):
    """The distributions of `n` cells, as mixtures of t components under quantile maps."""

    parts: Sequence[tuple[TComponents, QuantileMap]]
    n: int

    @property
    def _xp(self) -> ModuleType:
        return array_module(is_concrete(self))

    def mean(self) -> HostOrDevice:
        return self._average([_integral(own.value(t.nodes())) for t, own in self.parts])

    def sd(self, lower: Scalar, upper: Scalar) -> HostOrDevice:
        """Of values that are held between these bounds."""
        values = [self._xp.clip(own.value(t.nodes()), lower, upper) for t, own in self.parts]
        mean = self._average([_integral(nodes) for nodes in values])
        variance = self._average(
            [
                _integral((nodes - mean[components.rows, None]) ** 2)
                for nodes, (components, _) in zip(values, self.parts, strict=True)
            ]
        )
        return (variance > 0) * self._xp.sqrt(self._xp.where(variance > 0, variance, 1))

    def cdf(self, values: HostOrDevice) -> HostOrDevice:
        """The chance that each cell is at most its one of the (n,) `values`."""
        below = [
            t_cdf((own.score_for_cdf(values)[t.rows] - t.centres) / t.scales, t.df)
            for t, own in self.parts
        ]
        return self._average(below)

    def quantile(self, probability: Scalar) -> HostOrDevice:
        """By bisection, on a scale that reaches far into the tails."""
        xp, mean, unit = self._xp, self.mean(), self.sd(-np.inf, np.inf)

        def excess(value: HostOrDevice) -> HostOrDevice:
            return self.cdf(value) - probability

        # Bisection only nears a value at which the distribution jumps, so land on it.
        found, known = bisect(excess, mean, unit, 4, _BISECTION_STEPS), self.parts[0][1].values
        tolerance = xp.hypot(unit, found - mean) * 2.0 ** (5 - _BISECTION_STEPS)
        nearest = known[xp.searchsorted(known[:-1], found - tolerance)]
        return xp.where(xp.abs(nearest - found) <= tolerance, nearest, found)

    def _average(self, per_component: Sequence[HostOrDevice]) -> HostOrDevice:
        xp, components = self._xp, [components for components, _ in self.parts]
        rows, weights = (xp.concatenate([own[field] for own in components]) for field in (0, 1))
        length = {"minlength" if xp is np else "length": self.n}
        totals = xp.bincount(rows, weights * xp.concatenate(per_component), **length)
        return totals / xp.bincount(rows, weights, **length)


def _integral(at_nodes: HostOrDevice) -> HostOrDevice:
    return at_nodes @ _NODE_WEIGHTS.astype(at_nodes.dtype)
