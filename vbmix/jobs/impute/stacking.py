"""What is learned about the imputer's members from held-out cells: shares, widening and maps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vbmix.core.columns.codes import owners, ranks, split
from vbmix.core.pytree import stack
from vbmix.jobs.impute.calibration import CalibratedEnsemble
from vbmix.jobs.impute.categories import LevelMap
from vbmix.jobs.impute.marginals import PredictiveMarginal, TComponents
from vbmix.jobs.quantile_map import KNOTS, QuantileMap
from vbmix.jobs.request import WIDE, Request

_TAIL = 0.025  # of the interval whose coverage is matched
_MOST_WIDENING, _HALVINGS = 3.0, 8
_HIDDEN_MISSES, _FEWEST_COUNTED, _STIFFNESS = 0.5, 20, 5  # cells
_FAR_MISS, _LEAST_SHARE, _EVEN_CELLS = 5, 0.04, 3
_MOST_CELLS, _MOST_LEVEL_CELLS = 8000, 4000
_MOST_UNTRUSTED = 0.01  # of the cells may be sound though suspect. More are taken to be wrong.
_FEW_KNOTS, _DRAWS_PER_CELL, _CELLS_DRAWN = 65, 16, (2**9, 2**13)


class FittedKind(NamedTuple):
    """One kind of member, and the (n, own columns) table that it was fitted to."""

    ensemble: CalibratedEnsemble
    seen: np.ndarray


class _Column(NamedTuple):
    """The observed cells of one column, and what each kind predicts of them."""

    cells: np.ndarray
    weights: np.ndarray
    trusted: np.ndarray
    scored: np.ndarray  # held out, and among those that are looked at
    components: Sequence[TComponents]
    n_knots: int
    seed: int
    maps: dict[int, QuantileMap]

    def quantile_map(self, place: int) -> QuantileMap:
        """The map under which that kind's draws for the cells are distributed as they are.

        Skew, point masses and whole numbers then come out right on average, unlike by clipping.
        Each cell is drawn given the rest of its row, so it does not matter why others are missing.
        """
        if place not in self.maps:
            weights, rng = self.weights * self.trusted, np.random.default_rng(self.seed)
            count = _DRAWS_PER_CELL * int(np.clip(weights.sum(), *_CELLS_DRAWN))
            draws, sound = self.components[place].draw(rng, weights, count), self.trusted
            found = QuantileMap.matching(draws, self.cells[sound], weights[sound], self.n_knots)
            self.maps[place] = found.held_near_range()
        return self.maps[place]

    def marginal(self, shares: np.ndarray) -> PredictiveMarginal:
        """Of the scored cells."""
        parts = [
            (own.of_rows(self.scored).scaled(shares[place], 1), self.quantile_map(place))
            for place, own in enumerate(self.components)
            if shares[place]
        ]
        return PredictiveMarginal(parts, int(self.scored.sum()))


def stacked(
    kinds: Sequence[FittedKind], sample: Request, folds: np.ndarray, trusted: np.ndarray
) -> tuple[CalibratedEnsemble, ...]:
    """The kinds that earn a share, calibrated together.

    Only the (n, d) `trusted` cells have a say in the shares and maps.
    """
    columns, rng = _columns(kinds, sample, folds, trusted), sample.generator()
    some = [columns[j] for j in rng.permutation(len(columns))[:WIDE] if columns[j].scored.any()]
    level_maps, level_shares = _of_levels(kinds, sample, np.where(trusted.any(axis=1), folds, -1))
    shares = np.full(len(kinds), 1 / len(kinds))
    if some:
        errors, weights = map(np.hstack, zip(*map(_errors_of_numbers, some), strict=True))
        shares = _shares(errors, weights)
    n_groups = np.inf if sample.groups is None else len(np.unique(sample.groups))
    widening, ensembles = _widening(some, shares, n_groups), []
    for place in np.flatnonzero(shares * bool(columns) + level_shares).tolist():
        maps = [column.quantile_map(place) for column in columns]
        ensembles.append(
            kinds[place].ensemble.replace(
                quantile_maps=stack(maps) if maps else None,
                n_cells=np.array([column.weights @ column.trusted for column in columns]),
                widening=np.asarray(widening),
                shares=np.array([shares[place], level_shares[place]]),
                level_map=level_maps[place],
            )
        )
    return tuple(ensembles)


def _by_own_member(ensemble: CalibratedEnsemble, folds: np.ndarray) -> np.ndarray:
    """(members, n) each row's share is all with the member that never saw it, or with the first."""
    return np.eye(len(ensemble.ensemble))[:, np.maximum(folds, 0)]


def _columns(
    kinds: Sequence[FittedKind], sample: Request, folds: np.ndarray, trusted: np.ndarray
) -> list[_Column]:
    levels, rng = kinds[0].ensemble.dummies.levels, sample.generator()
    numbers, trusted = (split(table, levels)[0] for table in (sample.x, trusted))
    observed, n_looked_at = ~np.isnan(numbers), min(numbers.shape[1], WIDE)
    found = [
        own.marginals(seen, observed, _by_own_member(own, folds)).components for own, seen in kinds
    ]
    held_out = rng.permutation(np.flatnonzero(folds >= 0))[: _MOST_CELLS // max(n_looked_at, 1)]
    scored = np.isin(np.arange(len(folds)), held_out)
    n_knots = KNOTS if numbers.shape[1] <= WIDE else _FEW_KNOTS
    return [
        _Column(
            cells[known],
            sample.row_weights[known],
            sound[known],
            scored[known],
            components,
            n_knots,
            int(rng.integers(2**31)),
            {},
        )
        for cells, known, sound, *components in zip(
            numbers.T, observed.T, trusted.T, *found, strict=True
        )
    ]


def _errors_of_numbers(column: _Column) -> tuple[np.ndarray, np.ndarray]:
    """(kinds, cells) in standard deviations, and the cells' weights."""
    count, cells = len(column.components), column.cells[column.trusted]
    means = [column.marginal(alone).mean() for alone in np.eye(count)]
    unit = np.ptp(cells) or np.inf  # so that squares cannot overflow
    variance = np.cov((cells - cells[0]) / unit, aweights=column.weights[column.trusted], ddof=0)
    errors = (np.array(means) - column.cells[column.scored]) / unit / (np.sqrt(variance) or 1)
    weights = (column.weights * column.trusted)[column.scored]
    return np.where(weights > 0, errors, 0), weights


def _of_levels(
    kinds: Sequence[FittedKind], sample: Request, folds: np.ndarray
) -> tuple[Sequence[LevelMap | None], np.ndarray]:
    """Each kind's map and share for the categories, from held-out cells hidden one at a time."""
    levels = kinds[0].ensemble.dummies.levels
    codes = split(sample.x, levels)[1]
    if codes is None:
        return [None] * len(kinds), np.zeros(len(kinds))
    cells = np.argwhere(~np.isnan(codes) & (folds >= 0)[:, None])
    rows, hidden = sample.generator().permutation(cells)[:_MOST_LEVEL_CELLS].T
    owner, x = owners(levels), sample.x[rows]
    x[np.arange(len(x)), np.flatnonzero(levels)[hidden]] = np.nan
    truth, asked = codes[rows][:, owner] == ranks(levels), owner == hidden[:, None]
    weights, maps, errors = asked * sample.row_weights[rows, None], [], []
    for own, seen in kinds:
        blanked = np.where(np.isnan(own._table(x)), np.nan, seen[rows])
        chances = own.marginals(blanked, asked[:, :0], _by_own_member(own, folds[rows])).chances
        maps.append(found := LevelMap.of(chances, truth, weights, own.dummies))
        errors.append(((found.chances(chances) if found else chances) - truth)[asked])
    return maps, _shares(np.array(errors), weights[asked], np.inf)


def _shares(errors: np.ndarray, weights: np.ndarray, far: float = _FAR_MISS) -> np.ndarray:
    """The blend of least squared error, drawn a little toward equality. `far` misses are damped."""
    from scipy.optimize import nnls  # slow to import

    count = len(errors)
    typical = weights @ np.mean(errors**2, axis=0) / max(weights.sum(), 1e-30) + 1e-30
    errors = errors * np.sqrt(weights / (np.mean(errors**2, axis=0) / far**2 + typical))
    design = np.vstack([errors.T, np.sqrt(_EVEN_CELLS) * np.eye(count)])
    design = np.vstack([design / np.linalg.norm(design), np.ones(count)])
    blend = nnls(design, np.append(np.zeros(len(design) - 1), 1))[0]
    blend *= blend > _LEAST_SHARE * blend.sum()
    return np.asarray(blend / blend.sum())


def _widening(columns: Sequence[_Column], shares: np.ndarray, n_groups: float) -> float:
    """The factor on the scales that leaves 5% of the cells outside their 95% intervals.

    A value that is a point mass counts by the part of its mass that lies outside. The maps have
    seen the cells, which hides some of a column's misses. Few cells leave the factor near 1.
    """
    marginals = [column.marginal(shares) for column in columns]
    sound = sum(column.weights @ (column.scored & column.trusted) for column in columns)
    others = sum(column.weights @ (column.scored & ~column.trusted) for column in columns)
    discount = min(_MOST_UNTRUSTED * sound / max(others, 1e-30), 1)

    def excess_outside(widening: float) -> float:
        total = -_STIFFNESS * np.log(widening)
        for column, (parts, n) in zip(columns, marginals, strict=True):
            widened = PredictiveMarginal([(t.scaled(1, widening), own) for t, own in parts], n)
            cells = column.cells[column.scored]
            below, up_to = widened.cdf(np.nextafter(cells, -np.inf)), widened.cdf(cells)
            mass = np.maximum(up_to - below, 1e-12)
            ends = np.clip([(_TAIL - below) / mass, (up_to - 1 + _TAIL) / mass], 0, 1)
            n_independent = max(min(column.weights.sum(), n_groups), _FEWEST_COUNTED)
            outside = np.nan_to_num(ends.sum(axis=0), nan=1) + _HIDDEN_MISSES / n_independent
            weights = column.weights * np.where(column.trusted, 1, discount)
            total += weights[column.scored] @ (outside - 2 * _TAIL)
        return float(total)

    low, high = 1 / _MOST_WIDENING, _MOST_WIDENING
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if excess_outside(middle) > 0 else (low, middle)
    return float(np.sqrt(low * high))
