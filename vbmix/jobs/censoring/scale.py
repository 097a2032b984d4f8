"""Logarithms for the columns that they suit. Ranks would know nothing beyond a limit."""

from types import ModuleType

import jax
import numpy as np
from scipy.special import log_ndtr

from vbmix.core.columns.codes import split
from vbmix.core.columns.intervals import Intervals, points
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import ArrayT, HostOrDevice
from vbmix.jobs.transforms import FeatureTransform, quantiles

_PRIOR_LOG_ODDS = 2.0  # of logarithms, which cannot put a concentration below zero


class LogScale(FeatureTransform):
    """log(x + shift) for the (numbers,) `logged` columns. What has no logarithm becomes NaN."""

    logged: np.ndarray
    shift: np.ndarray

    @staticmethod
    def of(cells: Intervals, schema: Schema, weights: np.ndarray) -> "LogScale":
        """A column that cannot be negative is logged, unless a normal fits it clearly better.

        One with zeros is first shifted by the lower quartile of its other values.
        """
        numbers = jax.tree.map(lambda end: split(end, schema.levels)[0][weights > 0], cells)
        values, weights = points(numbers), weights[weights > 0]
        allowed = np.array([c.bounds[0] >= 0 for c in schema if c.is_numeric], bool)
        allowed &= ~(values < 0).any(axis=0) & (values > 0).any(axis=0)
        quartiles = quantiles(np.where(values > 0, values, np.nan), weights, [0.25])[0]
        scale = LogScale(allowed, np.where(allowed & (values == 0).any(axis=0), quartiles, 0))
        logs = jax.tree.map(lambda end: scale.table(end, ()), numbers)
        gains = np.zeros(len(allowed))
        for j in np.flatnonzero(allowed):
            jacobian = -weights @ np.where(logs.lower == logs.upper, logs.lower, 0)[:, j]
            on_logs, as_it_is = (_log_likelihood(own[:, j], weights) for own in (logs, numbers))
            gains[j] = jacobian + on_logs - as_it_is
        return scale.replace(logged=allowed & (gains > -_PRIOR_LOG_ODDS))

    def inverse(self, numbers: ArrayT) -> ArrayT:
        """(n, numbers) values from their scale."""
        xp, logged = array_module(is_concrete((self, numbers))), self.logged[None]
        logs = xp.minimum(xp.where(logged, numbers, 0), np.log(np.finfo(numbers.dtype).max) - 1)
        return xp.where(logged, xp.exp(logs) - self.shift[None], numbers)

    def _map(self, xp: ModuleType, columns: HostOrDevice) -> HostOrDevice:
        moved = columns + self.shift[:, None]
        logs = xp.where(moved > 0, xp.log(xp.where(moved > 0, moved, 1)), np.nan)
        return xp.where(self.logged[:, None], logs, columns)


def _log_likelihood(cells: Intervals, weights: np.ndarray) -> float:
    """Of the likeliest normal for one column."""
    from scipy.optimize import minimize  # slow to import

    values = np.asarray(points(cells))
    seen = ~np.isnan(values)
    centre, unit = np.median(values[seen]), np.std(values[seen]) or 1
    lower, upper = ((end[seen] - centre) / unit for end in (cells.lower, cells.upper))
    is_exact, weights = lower == upper, weights[seen]
    lower, upper = np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf)

    def loss(point: np.ndarray) -> float:
        a, b = ((end - point[0]) * np.exp(-point[1]) for end in (lower, upper))
        density = -(a[is_exact] ** 2 + np.log(2 * np.pi)) / 2 - point[1] - np.log(unit)
        a, b = a[~is_exact], b[~is_exact]
        near, far = log_ndtr(np.where(a > 0, [-a, -b], [b, a]))
        mass = near + np.log(-np.expm1(np.minimum(far - near, -1e-300)))
        return -(weights[is_exact] @ density + weights[~is_exact] @ mass) / weights.sum()

    best = minimize(loss, np.zeros(2), method="L-BFGS-B", bounds=[(-20, 20), (-5, 5)])
    return float(-best.fun * weights.sum())
