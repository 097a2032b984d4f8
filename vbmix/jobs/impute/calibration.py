"""An ensemble fitted to a transformed table, and the calibrated way back to the table's values."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.pytree import UNSET, Record, added, array_module, is_concrete, stack
from vbmix.core.runtime.jit import is_eager, quick_jit
from vbmix.core.types import HostOrDevice, Key
from vbmix.jobs.impute.categories import DummyCoding, TargetEncoding
from vbmix.jobs.impute.marginals import PredictiveMarginal, TComponents
from vbmix.jobs.quantile_map import KNOTS, QuantileMap
from vbmix.jobs.request import WIDE
from vbmix.jobs.transforms import FeatureTransform
from vbmix.student.ensemble import StudentEnsemble
from vbmix.student.predict import imputation
from vbmix.student.predict.imputation import CellMarginals
from vbmix.student.predict.outliers import RowDistances
from vbmix.student.predict.parameter_draws import draw_parameters
from vbmix.student.predict.predictive import Predictive, on_blocks
from vbmix.student.result import StudentFit

_LEAST_SHARE = 1e-3
_CHUNK_CELLS = 2**22  # times components
_DRAWS_PER_KNOT, _DRAWS_PER_CELL, _FEW_KNOTS = 64, 16, 65

_leave_one_out = on_blocks(imputation.leave_one_out_marginals)
_of_missing_cells = on_blocks(imputation.missing_marginals)
_draw_cells = on_blocks(imputation.draw_cells)


class Prediction(NamedTuple):
    """What an ensemble predicts of a table."""

    # On the host, those that matter for each column. Traced, one TComponents, columns first.
    components: Any
    chances: HostOrDevice  # (n, all levels)


class CalibratedEnsemble(Record):
    """Rows are taken to belong to clusters, so a strange row's other cells still count.

    Attributes:
        transform, dummies, encoding: how the ensemble sees the numbers, and the categories.
        quantile_maps: for the columns of numbers, from the ensemble's scale to their values.
        n_cells: (numbers,) the weight of the cells that each map was made from.
    """

    transform: FeatureTransform
    dummies: DummyCoding
    ensemble: StudentEnsemble
    quantile_maps: QuantileMap = UNSET
    n_cells: np.ndarray = UNSET
    encoding: TargetEncoding = added(4, default=TargetEncoding())

    def calibrated(
        self, numbers: np.ndarray, seen: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> "CalibratedEnsemble":
        """With maps under which draws for the observed `numbers` are distributed as they are.

        Skew, point masses and whole numbers then come out right on average, unlike by clipping.
        Each cell is drawn given the rest of its row in `seen`, the table that was fitted, so it
        does not matter why others are missing.
        """
        observed, maps = ~np.isnan(numbers) & (weights > 0)[:, None], []
        n_knots = KNOTS if numbers.shape[1] <= WIDE else _FEW_KNOTS
        count = max(_DRAWS_PER_KNOT * n_knots, _DRAWS_PER_CELL * int(min(weights.sum(), 2**14)))
        found = self._on_host(seen, observed, np.eye(len(self.ensemble))[0]).components
        for cells, known, components in zip(numbers.T, observed.T, found, strict=True):
            draws = components.draw(rng, weights[known], count)
            maps.append(QuantileMap.matching(draws, cells[known], weights[known], n_knots))
        return self.replace(quantile_maps=stack(maps) if maps else None, n_cells=weights @ observed)

    def predict(self, x: HostOrDevice, asked: HostOrDevice) -> Prediction:
        """About the (n, numbers) gaps that are `asked`, each given its row."""
        seen, shares = self._table(x), self.ensemble.shares
        if is_eager((self, x)):
            return self._on_host(np.asarray(seen), np.asarray(asked), np.asarray(shares))

        def of_member(member: StudentFit) -> tuple[CellMarginals, HostOrDevice]:
            mixture = in_clusters(member)
            cells, rows = conditionals(member, mixture, seen)
            return cells, self.dummies.chances(rows.shares, cells.centres, mixture.log_levels)

        cells, chances = jax.lax.map(of_member, self.ensemble.fits)
        weights = shares[:, None, None, None] * jnp.where(
            cells.shares > _LEAST_SHARE, cells.shares, 0
        )
        rows = jnp.broadcast_to(jnp.arange(len(x))[None, :, None, None], weights.shape)
        fields = (field.reshape(weights[..., :1].size, -1) for field in (rows, weights, *cells[1:]))
        components = TComponents(*(field.T[: asked.shape[1]] for field in fields))
        return Prediction(components, jnp.tensordot(shares, chances, 1))

    def means(self, x: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """Of the gaps that are `asked`, column after column."""
        found = enumerate(zip(self.predict(x, asked).components, asked.sum(axis=0), strict=True))
        return np.concatenate(
            [
                PredictiveMarginal([(own, self.quantile_maps.of_column(column))], count).mean()
                for column, (own, count) in found
                if count
            ]
        )

    def _on_host(self, seen: np.ndarray, asked: np.ndarray, shares: np.ndarray) -> Prediction:
        places, parts = np.cumsum(asked, axis=0) - 1, []
        chances = np.zeros((len(seen), sum(self.dummies.levels)))
        for number in np.flatnonzero(shares).tolist():
            member = self.ensemble.member(number)
            mixture = in_clusters(member)
            for own, cells, rows in in_chunks(member, mixture, seen):
                levels = self.dummies.chances(rows.shares, cells.centres, mixture.log_levels)
                chances[own] += shares[number] * levels
                kept = asked[own, None] & (cells.shares[:, :, : asked.shape[1]] > _LEAST_SHARE)
                row, _, column = where = np.nonzero(kept)
                weights, *rest = (field[where] for field in cells)
                parts.append((column, places[own][row, column], shares[number] * weights, *rest))
        column, *fields = map(np.concatenate, zip(*parts, strict=True))
        order, ends = (
            np.argsort(column, kind="stable"),
            np.bincount(column, None, asked.shape[1]).cumsum(),
        )
        by_column = zip(*(np.split(field[order], ends)[:-1] for field in fields), strict=True)
        return Prediction([TComponents(*own) for own in by_column], chances)

    def draw(
        self, key: Key, x: HostOrDevice, turn: int | Array
    ) -> tuple[HostOrDevice, HostOrDevice]:
        """(n, numbers) one joint draw, and the (n, all levels) chances of the levels given it."""
        keys, edge = jax.random.split(key, 3), len(self.n_cells)
        member, seen = self.ensemble.member(turn % len(self.ensemble)), self._table(x)
        mixture = draw_parameters(in_clusters(member), member.state, keys[0])
        filled = member._fill(
            seen, member._per_row(_draw_cells, seen, key=keys[1], density=mixture)
        )
        xp = array_module(is_concrete(filled))
        scores, chances = xp.asarray(filled)[:, :edge], xp.zeros((len(x), 0))
        if self.dummies.levels:
            cells, rows = conditionals(member, mixture, xp.hstack([scores, seen[:, edge:]]), False)
            chances = self.dummies.chances(rows.shares, cells.centres, mixture.log_levels)
        if edge:
            scores = xp.asarray(
                _through_maps(keys[2], self.quantile_maps, cast(Array, self.n_cells), scores)
            )
        return scores, chances

    def _table(self, x: HostOrDevice) -> HostOrDevice:
        levels = self.dummies.levels
        return self.dummies.table(self.transform.table(x, levels), self.encoding.table(x, levels))


def conditionals(
    fit: StudentFit, mixture: Predictive, x: HostOrDevice, observed_too: bool = True
) -> tuple[CellMarginals, RowDistances]:
    """(n, K, d) each gap given the rest of its row, in the units of x; and where the rows lie.

    On the host the observed cells get the same, so that one program serves to calibrate and fill.
    """
    xp = array_module(on_host := is_eager((fit, mixture, x)))
    method = _leave_one_out if on_host and observed_too else _of_missing_cells
    found = fit._per_row(method, x, density=mixture), fit.frame
    (cells, rows), frame = jax.tree.map(xp.asarray, found)
    origin, centre, spread = (
        part[None, None] for part in (frame.origin, frame.centre, frame.spread)
    )
    centres = origin + (centre + spread * cells.centres)
    return cells._replace(centres=centres, scales=spread * cells.scales), rows


def in_chunks(
    fit: StudentFit, mixture: Predictive, x: np.ndarray
) -> Iterator[tuple[np.ndarray, CellMarginals, RowDistances]]:
    """`conditionals` for some rows at a time, with their numbers."""
    count = min(-(-x.size * len(mixture.weights) // _CHUNK_CELLS), len(x))
    for rows in np.array_split(np.arange(len(x)), count):
        yield rows, *conditionals(fit, mixture, x[rows])


@quick_jit
def _through_maps(key: Key, maps: QuantileMap, n_cells: Array, scores: Array) -> Array:
    def of_column(key: Key, own: QuantileMap, n: Array, cells: Array) -> Array:
        return own.bootstrapped(key, n).value(cells)

    return jax.vmap(of_column)(jax.random.split(key, len(n_cells)), maps, n_cells, scores.T).T


def in_clusters(member: StudentFit) -> Predictive:
    """A fit's density without its background."""
    mixture = member.density
    return mixture.replace(background_weight=np.zeros((), mixture.background_weight.dtype))
