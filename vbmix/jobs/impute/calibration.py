"""An ensemble fitted to a transformed table, and the calibrated way back to the table's values."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from vbmix.core.columns.codes import split
from vbmix.core.pytree import UNSET, Record
from vbmix.core.types import Key
from vbmix.jobs.impute.marginals import TComponents
from vbmix.jobs.quantile_map import QuantileMap
from vbmix.jobs.transforms import DummyCoding, FeatureTransform
from vbmix.student.ensemble import StudentEnsemble
from vbmix.student.predict import imputation
from vbmix.student.predict.parameter_draws import draw_parameters
from vbmix.student.predict.predictive import Predictive, on_blocks
from vbmix.student.result import StudentFit

_LEAST_SHARE = 1e-3
_CHUNK_CELLS = 2**17
_LEAST_DRAWS, _DRAWS_PER_CELL = 2**15, 16

_Method = Callable[..., tuple[imputation.CellMarginals, jax.Array]]
_leave_one_out = on_blocks(imputation.leave_one_out_marginals)
_of_missing_cells = on_blocks(imputation.missing_marginals)
_draw_cells = on_blocks(imputation.draw_cells)


class Prediction(NamedTuple):
    """What an ensemble predicts of a table."""

    components: list[TComponents]  # for each column of numbers, of the cells that were asked about
    chances: np.ndarray  # (n, all levels)


class CalibratedEnsemble(Record):
    """Rows are taken to belong to clusters, so a strange row's other cells still count.

    Attributes:
        transform, dummies: how the ensemble sees the numbers, and the categories.
        quantile_maps: for each column of numbers, from the ensemble's scale to its values.
        n_cells: (numbers,) the weight of the cells that each map was made from.
    """

    transform: FeatureTransform
    dummies: DummyCoding
    ensemble: StudentEnsemble
    quantile_maps: tuple[QuantileMap, ...] = ()
    n_cells: np.ndarray = UNSET

    def calibrated(
        self, x: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> "CalibratedEnsemble":
        """With maps under which draws for the observed cells of `x` are distributed as they are.

        Skew, point masses and whole numbers then come out right on average, unlike by clipping.
        Each cell is drawn given the rest of its row, so it does not matter why others are missing.
        """
        numbers = split(x, self.dummies.levels)[0]
        seen, quantile_maps = ~np.isnan(numbers), []
        # Members share the rows out, since their draws are pooled anyway.
        members = np.flatnonzero(self.ensemble.shares)
        turns = np.array_split(rng.permutation(len(x)), len(members))
        prediction = self._predict(x, seen, _leave_one_out, zip(members, turns, strict=True))
        for cells, known, components in zip(numbers.T, seen.T, prediction.components, strict=True):
            least = _LEAST_DRAWS // max(numbers.shape[1] // 64, 1)  # or a wide table would wait
            count = max(least, _DRAWS_PER_CELL * int(min(weights.sum(), 2**14)))
            draws = components.draw(rng, weights[known], count)
            quantile_maps.append(QuantileMap.matching(draws, cells[known], weights[known]))
        return self.replace(quantile_maps=tuple(quantile_maps), n_cells=weights @ seen)

    def predict(self, x: np.ndarray, asked: np.ndarray) -> Prediction:
        """About the (n, numbers) gaps that are `asked`, each given its row."""
        members = np.flatnonzero(self.ensemble.shares).tolist()
        return self._predict(
            x, asked, _of_missing_cells, ((number, np.arange(len(x))) for number in members)
        )

    def _predict(
        self,
        x: np.ndarray,
        asked: np.ndarray,
        method: _Method,
        turns: Iterable[tuple[int, np.ndarray]],
    ) -> Prediction:
        """Each turn names a member, and the rows that it answers for."""
        seen, places = self._table(x), np.cumsum(asked, axis=0) - 1
        components: list[list[TComponents]] = [[] for _ in asked.T]
        chances = np.zeros((len(x), sum(self.dummies.levels)))
        for number, own in turns:
            member, share = self.ensemble.member(number), self.ensemble.shares[number]
            mixture = _in_clusters(member)
            for part, gaps, levels in self._conditionals(member, mixture, seen[own], method):
                rows = own[part]
                chances[rows] += share * levels
                kept = asked[rows, None] & (gaps.shares[:, :, : len(components)] > _LEAST_SHARE)
                for column, found in enumerate(components):
                    row, component = np.nonzero(kept[:, :, column])
                    weights, *rest = (np.asarray(field)[row, component, column] for field in gaps)
                    found.append(TComponents(places[rows, column][row], share * weights, *rest))
        return Prediction([TComponents.joined(found) for found in components], chances)

    def draw(self, key: Key, x: np.ndarray, turn: int) -> tuple[np.ndarray, np.ndarray]:
        """(n, numbers) one joint draw, and the (n, all levels) chances of the levels given it."""
        usable, keys = np.flatnonzero(self.ensemble.shares), jax.random.split(key)
        member, seen = self.ensemble.member(usable[turn % len(usable)]), self._table(x)
        mixture = draw_parameters(_in_clusters(member), member.state, keys[0])
        cells = member._per_row(_draw_cells, seen, key=keys[1], density=mixture)
        edge = len(self.quantile_maps)
        seen[:, :edge] = np.asarray(member._fill(seen, cells))[:, :edge]
        rng = np.random.default_rng(np.asarray(jax.random.key_data(keys[0])))
        columns = zip(self.quantile_maps, self.n_cells, seen.T[:edge], strict=True)
        numbers = np.array(
            [quantile_map.bootstrapped(rng, n).value(scores) for quantile_map, n, scores in columns]
        )
        chances = [np.zeros((len(x), 0))]
        if self.dummies.levels:
            chances = [levels for _, _, levels in self._conditionals(member, mixture, seen)]
        return numbers.reshape(edge, len(x)).T, np.concatenate(chances)

    def _table(self, x: np.ndarray) -> np.ndarray:
        return np.array(self.dummies.table(self.transform.table(x, self.dummies.levels)), float)

    def _conditionals(
        self,
        member: StudentFit,
        mixture: Predictive,
        seen: np.ndarray,
        method: _Method = _of_missing_cells,
    ) -> Iterator[tuple[slice, imputation.CellMarginals, np.ndarray]]:
        """For some rows at a time: the (n, K, d) gaps by `method`, and the chances of levels."""
        frame, dummies = jax.tree.map(np.asarray, member.frame), self.dummies
        step = max(_CHUNK_CELLS // seen.shape[1], 64)
        for start in range(0, len(seen), step):
            rows = slice(start, start + step)
            gaps, shares = jax.tree.map(
                np.asarray, member._per_row(method, seen[rows], density=mixture)
            )
            centres = frame.origin + (frame.centre + frame.spread * gaps.centres)
            gaps = gaps._replace(centres=centres, scales=frame.spread * gaps.scales)
            levels = np.zeros((len(shares), 0))
            if dummies.levels:
                levels = dummies.chances(shares, centres, mixture.log_levels)
            yield rows, gaps, levels


def _in_clusters(member: StudentFit) -> Predictive:
    mixture = member.density
    return mixture.replace(background_weight=np.zeros_like(mixture.background_weight))
