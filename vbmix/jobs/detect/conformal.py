"""Cross-conformal p-values: a row's score is ranked among those of rows that were held out."""

from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np

from vbmix.core.columns.codes import Levels
from vbmix.core.pytree import Record, array_module, is_concrete, static, to_numpy
from vbmix.core.runtime.jit import is_eager
from vbmix.core.types import HostOrDevice, Scalar
from vbmix.jobs.cells import CellModel
from vbmix.jobs.members.conditionals import distances_of_each
from vbmix.jobs.members.cross_fitting import count_folds
from vbmix.jobs.quantile_map import interpolate
from vbmix.jobs.request import Request
from vbmix.jobs.transforms import quantiles
from vbmix.student.predict.density_level import log_p_of_distances, log_p_value
from vbmix.student.result import StudentFit

_KNOTS, _MOST_BLANKED = 40, 1024
_BULK = np.array([0.5, 0.1])  # shares of the rows beyond two scores, which outliers hardly move
_UPPER = [0.6, 0.7, 0.8, 0.9]  # quantiles, at which rows with more gaps are compared
_LEAST_DISTANCE = 9
_CELL_WEIGHT, _FARTHEST = 2, 1e15  # so that a wrong cell 6.7 scale units off has p = 0.01


class Conformal(Record):
    """A row's score is √(-log) of its members' least tail probability, in the mean over the folds.

    Attributes:
        scores, log_shares: (knots,) rising scores, and the log share of the rows beyond each.
        slope: of the log share, past the last knot.
        gap_power: a score grows as this power of the share of its row that is observed.
        distance: a large squared distance from the cell model's clusters, per observed number.
    """

    scores: np.ndarray
    log_shares: np.ndarray
    slope: Scalar
    gap_power: Scalar
    distance: Scalar
    n_folds: int = static()

    @staticmethod
    def of(
        members: tuple[StudentFit, ...], cell_model: CellModel, sample: Request, folds: np.ndarray
    ) -> "Conformal":
        """From the `members` of each fold in turn, and the rows that the `folds` held out."""
        n_folds, folds = count_folds(folds), folds if folds.max() >= 0 else 0 * folds
        x, weights = sample.x[folds >= 0], sample.row_weights[folds >= 0]
        folds, levels, size = folds[folds >= 0], cell_model.fit.levels, len(members) // n_folds

        def held_out(table: np.ndarray, folds: np.ndarray) -> np.ndarray:
            found = np.zeros(len(table))
            for fold in np.unique(folds).tolist():
                own, rows = members[fold * size : (fold + 1) * size], np.flatnonzero(folds == fold)
                found[rows] = _scores(log_tails(own, table, rows), 1)
            return found

        # Members fit their own rows too well, and the more so the more cells are looked at.
        scores, rng = held_out(x, folds), sample.generator()
        some = rng.permutation(len(x))[:_MOST_BLANKED]
        order = rng.permuted(np.tile(np.arange(x.shape[1]), (len(some), 1)), axis=1)
        blanked = np.where(order < x.shape[1] // 2, np.nan, x[some])
        both = np.column_stack([scores[some], held_out(blanked, folds[some])])
        rise = -np.diff(np.log(quantiles(both, weights[some], _UPPER)).mean(axis=0)).item()
        run = np.log(_observed(x[some], levels).mean() / _observed(blanked, levels).mean())
        gap_power = np.clip(rise / max(run, 0.1), 0, 1)
        scores /= _observed(x, levels) ** gap_power

        far = quantiles(np.array(_distance(cell_model, x))[:, None], weights, [0.95]).item()
        curve = _survival_curve(scores, weights)
        return Conformal(*curve, gap_power, np.maximum(far, _LEAST_DISTANCE), n_folds)

    def log_p_value(
        self, members: tuple[StudentFit, ...], cell_model: CellModel, x: HostOrDevice
    ) -> HostOrDevice:
        """(n,) Coarse members can miss a gross cell, so a far greater distance counts too."""
        scores = _scores(log_tails(members, x), self.n_folds)
        xp = array_module(is_concrete(scores))
        scores /= _observed(x, cell_model.fit.levels) ** self.gap_power
        ranked = interpolate(scores, self.scores, self.log_shares, self.slope * xp.arange(2))
        return xp.minimum(
            ranked, -2 * xp.log(xp.maximum(_distance(cell_model, x) / self.distance, 1))
        )


def _survival_curve(
    scores: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Knots of the chance that a new row scores higher, or of an exponential tail if that is less.

    For the i-th highest of n rows that chance is i / (1 + n). Ranks alone could not go under
    1 / (1 + n), and outliers would hide one another.
    """
    total, order = weights.sum(), np.argsort(scores)
    shares = np.geomspace(1, min(0.5 / total, 0.5), _KNOTS)
    knots = quantiles(scores[:, None], weights, list(1 - shares))[:, 0]
    below = np.append(0, weights[order].cumsum())[np.searchsorted(scores[order], knots - 1e-9)]
    inner, outer = quantiles(scores[:, None], weights, list(1 - _BULK))[:, 0]
    # The tail is never taken to be lighter than the members' own.
    nominal = np.sqrt(-np.log(_BULK))
    slope = np.log(_BULK[1] / _BULK[0]) / max(outer - inner, np.ptp(nominal))
    outer = max(outer, nominal[1])
    tail = np.where(knots > outer, np.log(_BULK[1]) + slope * (knots - outer), 0)
    return knots, np.minimum(np.log((total - below) / (1 + total)), tail), slope


def _scores(log_tails: HostOrDevice, n_folds: int) -> HostOrDevice:
    least = log_tails.reshape(n_folds, -1, log_tails.shape[1]).min(axis=1)
    return array_module(is_concrete(least)).sqrt(1e-6 - least.mean(axis=0))


def _observed(x: HostOrDevice, levels: Levels) -> HostOrDevice:
    """(n,) the share of each row's cells, among those that can vary; never quite 0."""
    cells = x[:, np.array(levels or [0] * x.shape[1]) != 1]
    return (cells == cells).sum(axis=1).clip(1) / max(cells.shape[1], 1)


def _distance(cell_model: CellModel, x: HostOrDevice) -> HostOrDevice:
    """(n,) squared, from the row's clusters per observed number, or else of a wrong cell."""
    distance, deviations = cell_model.misfits(x)
    xp = array_module(is_concrete(distance))
    worst = xp.minimum(xp.abs(deviations).max(axis=1), _FARTHEST)
    return xp.maximum(distance, _CELL_WEIGHT * worst**2)


def log_tails(
    members: tuple[StudentFit, ...], x: HostOrDevice, rows: np.ndarray | None = None
) -> HostOrDevice:
    """(members, n) the log of how rarely each draws a row as unlikely; or for some `rows`.

    Members that share their units are scored together.
    """
    if not is_eager((members, x)):
        batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
        return jax.lax.map(lambda member: log_p_value(member, x), batch)
    x, mixtures = np.asarray(x), (to_numpy(member.density) for member in members)
    alike = groupby(mixtures, lambda own: np.hstack(jax.tree.leaves(own.frame)).tobytes())
    found = (pair for _, group in alike for pair in distances_of_each(list(group), x, rows))
    return np.array([log_p_of_distances(*pair, x if rows is None else x[rows]) for pair in found])
