"""An ensemble fitted to a view of a table, and the way from its answers back to the table."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from vbmix.core.indicators import Indicators
from vbmix.core.levels import split
from vbmix.core.pytree import UNSET, Record
from vbmix.core.rulers import Ruler
from vbmix.core.types import Key
from vbmix.student import imputation
from vbmix.student.ensemble import StudentEnsemble
from vbmix.student.forecasts import Terms
from vbmix.student.predictive import Predictive
from vbmix.student.redrawing import draw_parameters
from vbmix.student.result import StudentFit, on_blocks

_LEAST_SHARE = 1e-3
_CHUNK_CELLS = 2**17
_LEAST_DRAWS, _DRAWS_PER_CELL = 2**15, 16

_Method = Callable[..., tuple[imputation.Gaps, jax.Array]]
_as_gaps = on_blocks(imputation.as_gaps)
_only_gaps = on_blocks(imputation.only_gaps)
_draw_cells = on_blocks(imputation.draw_cells)


class Lens(Record):
    """How a table is shown to an ensemble.

    Attributes:
        indicators: for the categories.
        scores: a ruler for each column of numbers, or () to show them as they are.
    """

    indicators: Indicators
    scores: tuple[Ruler, ...]

    def table(self, x: np.ndarray) -> np.ndarray:
        seen = np.array(self.indicators.table(x), float)
        for column, ruler in enumerate(self.scores):
            seen[:, column] = ruler.score(seen[:, column])
        return seen


class Answer(NamedTuple):
    """What a voice says of a table."""

    terms: list[Terms]  # for each column of numbers, of the cells that were asked about
    chances: np.ndarray  # (n, all levels)


class Voice(Record):
    """Rows are taken to belong to clusters, so a strange row's other cells still count.

    Attributes:
        rulers: for each column of numbers, from the ensemble's scale to the column's values.
        n_cells: (numbers,) the weight of the cells that each ruler was made from.
    """

    lens: Lens
    ensemble: StudentEnsemble
    rulers: tuple[Ruler, ...] = ()
    n_cells: np.ndarray = UNSET

    def calibrated(self, x: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> "Voice":
        """With rulers under which draws for the observed cells of `x` are distributed as they are.

        Skew, piles and whole numbers then come out right on average, which no clipping achieves.
        Each cell is drawn given the rest of its row, so it does not matter why others are missing.
        """
        numbers = split(x, self.lens.indicators.levels)[0]
        seen, rulers = ~np.isnan(numbers), []
        # Members share the rows out, since their draws are pooled anyway.
        members = np.flatnonzero(self.ensemble.shares)
        turns = np.array_split(rng.permutation(len(x)), len(members))
        answer = self._ask(x, seen, _as_gaps, zip(members, turns, strict=True))
        for cells, known, terms in zip(numbers.T, seen.T, answer.terms, strict=True):
            count = max(_LEAST_DRAWS, _DRAWS_PER_CELL * int(min(weights.sum(), 2**14)))
            draws = terms.draw(rng, weights[known], count)
            rulers.append(Ruler.matching(draws, cells[known], weights[known]))
        return self.replace(rulers=tuple(rulers), n_cells=weights @ seen)

    def ask(self, x: np.ndarray, asked: np.ndarray) -> Answer:
        """About the (n, numbers) gaps that are `asked`, each given its row."""
        members = np.flatnonzero(self.ensemble.shares).tolist()
        return self._ask(x, asked, _only_gaps, ((number, np.arange(len(x))) for number in members))

    def _ask(
        self,
        x: np.ndarray,
        asked: np.ndarray,
        method: _Method,
        turns: Iterable[tuple[int, np.ndarray]],
    ) -> Answer:
        """Each turn names a member, and the rows that it answers for."""
        seen, places = self.lens.table(x), np.cumsum(asked, axis=0) - 1
        terms: list[list[Terms]] = [[] for _ in asked.T]
        chances = np.zeros((len(x), sum(self.lens.indicators.levels)))
        for number, own in turns:
            member, share = self.ensemble.member(number), self.ensemble.shares[number]
            mixture = _in_clusters(member)
            for part, gaps, levels in self._conditionals(member, mixture, seen[own], method):
                rows = own[part]
                chances[rows] += share * levels
                kept = asked[rows, None] & (gaps.shares[:, :, : len(terms)] > _LEAST_SHARE)
                for column, found in enumerate(terms):
                    row, component = np.nonzero(kept[:, :, column])
                    weights, *rest = (np.asarray(field)[row, component, column] for field in gaps)
                    found.append(Terms(places[rows, column][row], share * weights, *rest))
        return Answer([Terms.joined(found) for found in terms], chances)

    def draw(self, key: Key, x: np.ndarray, turn: int) -> tuple[np.ndarray, np.ndarray]:
        """(n, numbers) one joint draw, and the (n, all levels) chances of the levels given it."""
        sound, keys = np.flatnonzero(self.ensemble.shares), jax.random.split(key)
        member, seen = self.ensemble.member(sound[turn % len(sound)]), self.lens.table(x)
        mixture = draw_parameters(_in_clusters(member), member.state, keys[0])
        cells = member._per_row(_draw_cells, seen, key=keys[1], density=mixture)
        edge = len(self.rulers)
        seen[:, :edge] = np.asarray(member._fill(seen, cells))[:, :edge]
        rng = np.random.default_rng(np.asarray(jax.random.key_data(keys[0])))
        columns = zip(self.rulers, self.n_cells, seen.T[:edge], strict=True)
        numbers = np.array([ruler.redrawn(rng, n).value(scores) for ruler, n, scores in columns])
        chances = [np.zeros((len(x), 0))]
        if self.lens.indicators.levels:
            chances = [levels for _, _, levels in self._conditionals(member, mixture, seen)]
        return numbers.reshape(edge, len(x)).T, np.concatenate(chances)

    def _conditionals(
        self,
        member: StudentFit,
        mixture: Predictive,
        seen: np.ndarray,
        method: _Method = _only_gaps,
    ) -> Iterator[tuple[slice, imputation.Gaps, np.ndarray]]:
        """For some rows at a time: the (n, K, d) gaps by `method`, and the chances of levels."""
        frame, indicators = jax.tree.map(np.asarray, member.frame), self.lens.indicators
        step = max(_CHUNK_CELLS // seen.shape[1], 64)
        for start in range(0, len(seen), step):
            rows = slice(start, start + step)
            gaps, shares = jax.tree.map(
                np.asarray, member._per_row(method, seen[rows], density=mixture)
            )
            centres = frame.origin + (frame.centre + frame.spread * gaps.centres)
            gaps = gaps._replace(centres=centres, scales=frame.spread * gaps.scales)
            levels = np.zeros((len(shares), 0))
            if indicators.levels:
                levels = indicators.chances(shares, centres, mixture.log_levels)
            yield rows, gaps, levels


def _in_clusters(member: StudentFit) -> Predictive:
    mixture = member.density
    return mixture.replace(background_weight=np.zeros_like(mixture.background_weight))
