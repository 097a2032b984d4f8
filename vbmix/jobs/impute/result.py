"""What the impute job returns: imputations, intervals and draws that the columns can hold."""

from collections.abc import Callable

import jax
import numpy as np

from vbmix.core import checks
from vbmix.core.columns.codes import join, sizes, split
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import Record, static
from vbmix.core.types import Key
from vbmix.jobs.impute.calibration import CalibratedEnsemble
from vbmix.jobs.impute.marginals import PredictiveMarginal
from vbmix.jobs.skew import SkewBounds
from vbmix.student.result import StudentFit

_CHUNK_ROWS = 2**14


class ImputerFit(Record):
    """What the impute job returns. Its methods take (n, d) numbers and codes, and return NumPy.

    Attributes:
        base_fit: one fit to the table as it is. Cells that it flags are no guide to the others.
        skew_bounds: of the columns of numbers, which can excuse a flagged cell.
        ensembles: which have equal weight.
        schema: whose bounds and kinds the results keep to.
    """

    base_fit: StudentFit
    skew_bounds: SkewBounds
    ensembles: tuple[CalibratedEnsemble, ...]
    schema: Schema = static()

    def impute(self, x: np.ndarray, typical: bool | np.ndarray = False) -> np.ndarray:
        """`x` with means and likeliest levels in its gaps; medians in the `typical` columns."""
        typical = np.broadcast_to(typical, len(self.schema))

        def fill(marginal: PredictiveMarginal, column: int) -> np.ndarray:
            if typical[column]:
                return self.schema[column].legal(marginal.quantile(0.5))
            return np.clip(marginal.mean(), *self.schema[column].bounds)

        return self._summarise(x, fill, x, lambda chances: chances.argmax(axis=1))

    def impute_sd(self, x: np.ndarray) -> np.ndarray:
        """The standard deviation of each missing number; 0 where observed, NaN for a category."""
        return self._summarise(
            x, lambda marginal, column: marginal.sd(*self.schema[column].bounds), np.zeros(x.shape)
        )

    def impute_interval(self, x: np.ndarray, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper ends of a central interval; both equal an observed cell."""
        checks.check_probability("level", level)

        def end(tail: float) -> np.ndarray:
            return self._summarise(
                x, lambda marginal, column: self.schema[column].legal(marginal.quantile(tail)), x
            )

        return end((1 - level) / 2), end((1 + level) / 2)

    def impute_multiple(self, key: Key, x: np.ndarray, n_imputations: int = 20) -> np.ndarray:
        """(n_imputations, n, d) completed tables. Ensembles and their members take turns."""
        checks.check_count("n_imputations", n_imputations)
        clean = without_flagged(self.base_fit, self.skew_bounds, x)
        draws = [self._draw(jax.random.fold_in(key, n), clean, n) for n in range(n_imputations)]
        return np.where(np.isnan(x), np.stack(draws), x)

    def _draw(self, key: Key, x: np.ndarray, number: int) -> np.ndarray:
        turn, calibrated = divmod(number, len(self.ensembles))
        numbers, chances = self.ensembles[calibrated].draw(key, x, turn)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        races = self._by_category(chances / rng.exponential(size=chances.shape))
        codes = np.column_stack([race.argmax(axis=1) for race in races]) if races else None
        drawn = join(numbers, codes, self.schema.levels)
        return np.column_stack([c.legal(v) for c, v in zip(self.schema, drawn.T, strict=True)])

    def _summarise(
        self,
        x: np.ndarray,
        of_numbers: Callable[[PredictiveMarginal, int], np.ndarray],
        observed: np.ndarray,
        of_levels: Callable[[np.ndarray], np.ndarray | float] = lambda chances: np.nan,
    ) -> np.ndarray:
        """`observed`, with a summary of each gap's distribution in its place."""
        result, levels = np.array(observed, float), self.schema.levels
        numeric = np.array([column.is_numeric for column in self.schema])
        for start in range(0, len(x), _CHUNK_ROWS):
            chunk, part = (table[start : start + _CHUNK_ROWS] for table in (x, result))
            if not (gaps := np.isnan(chunk)).any():
                continue
            clean = without_flagged(self.base_fit, self.skew_bounds, chunk)
            predictions = [
                calibrated.predict(clean, split(gaps, levels)[0]) for calibrated in self.ensembles
            ]
            for place, column in enumerate(np.flatnonzero(numeric)):
                parts = [
                    (prediction.components[place], calibrated.quantile_maps[place])
                    for prediction, calibrated in zip(predictions, self.ensembles, strict=True)
                ]
                if count := int(gaps[:, column].sum()):
                    part[gaps[:, column], column] = of_numbers(
                        PredictiveMarginal(parts, count), int(column)
                    )
            chances = self._by_category(
                np.asarray(sum(prediction.chances for prediction in predictions))
            )
            for column, found in zip(np.flatnonzero(~numeric), chances, strict=True):
                part[gaps[:, column], column] = of_levels(found[gaps[:, column]])
        return result

    def _by_category(self, per_level: np.ndarray) -> list[np.ndarray]:
        return np.split(per_level, np.cumsum(sizes(self.schema.levels)), axis=1)[:-1]


def without_flagged(fit: StudentFit, skew_bounds: SkewBounds, x: np.ndarray) -> np.ndarray:
    """`x` without the numbers that `fit` finds suspect, unless their column's skew explains it."""
    numbers, codes = split(x, fit.levels)
    suspect = split(np.asarray(fit.suspects(x)), fit.levels)[0] & ~skew_bounds.excuse(numbers)
    return join(np.where(suspect, np.nan, numbers), codes, fit.levels)
