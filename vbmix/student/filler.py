"""Fills, intervals and draws that a table's columns can hold."""

from collections.abc import Callable

import jax
import numpy as np

from vbmix.core import checks
from vbmix.core.levels import join, sizes, split
from vbmix.core.pytree import Record, static
from vbmix.core.schema import Schema
from vbmix.core.skew import Tails
from vbmix.core.types import Key
from vbmix.student.forecasts import Forecast
from vbmix.student.result import StudentFit
from vbmix.student.voices import Voice

_CHUNK_ROWS = 2**14


class Filler(Record):
    """What the impute job returns. Its methods take (n, d) numbers and codes, and return NumPy.

    Attributes:
        lead: one fit to the table as it is. Cells that it finds suspect are no guide to the others.
        tails: of the columns of numbers, which can excuse a suspect.
        voices: the ensembles, which have equal say.
        schema: whose bounds and kinds the results keep to.
    """

    lead: StudentFit
    tails: Tails
    voices: tuple[Voice, ...]
    schema: Schema = static()

    def impute(self, x: np.ndarray, typical: bool | np.ndarray = False) -> np.ndarray:
        """`x` with means and likeliest levels in its gaps; medians in the `typical` columns."""
        typical = np.broadcast_to(typical, len(self.schema))

        def fill(forecast: Forecast, column: int) -> np.ndarray:
            if typical[column]:
                return self.schema[column].legal(forecast.quantile(0.5))
            return np.clip(forecast.mean(), *self.schema[column].bounds)

        return self._summarise(x, fill, x, lambda chances: chances.argmax(axis=1))

    def impute_sd(self, x: np.ndarray) -> np.ndarray:
        """The standard deviation of each missing number; 0 where observed, NaN for a category."""
        return self._summarise(
            x, lambda forecast, column: forecast.sd(*self.schema[column].bounds), np.zeros(x.shape)
        )

    def impute_interval(self, x: np.ndarray, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper ends of a central interval; both equal an observed cell."""
        checks.check_probability("level", level)

        def end(tail: float) -> np.ndarray:
            return self._summarise(
                x, lambda forecast, column: self.schema[column].legal(forecast.quantile(tail)), x
            )

        return end((1 - level) / 2), end((1 + level) / 2)

    def impute_multiple(self, key: Key, x: np.ndarray, n_imputations: int = 20) -> np.ndarray:
        """(n_imputations, n, d) completed tables. Voices and their members take turns."""
        checks.check_count("n_imputations", n_imputations)
        sound = blanked(self.lead, self.tails, x)
        draws = [self._draw(jax.random.fold_in(key, n), sound, n) for n in range(n_imputations)]
        return np.where(np.isnan(x), np.stack(draws), x)

    def _draw(self, key: Key, x: np.ndarray, number: int) -> np.ndarray:
        turn, voice = divmod(number, len(self.voices))
        numbers, chances = self.voices[voice].draw(key, x, turn)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        races = self._by_category(chances / rng.exponential(size=chances.shape))
        codes = np.column_stack([race.argmax(axis=1) for race in races]) if races else None
        drawn = join(numbers, codes, self.schema.levels)
        return np.column_stack([c.legal(v) for c, v in zip(self.schema, drawn.T, strict=True)])

    def _summarise(
        self,
        x: np.ndarray,
        of_numbers: Callable[[Forecast, int], np.ndarray],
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
            sound = blanked(self.lead, self.tails, chunk)
            answers = [voice.ask(sound, split(gaps, levels)[0]) for voice in self.voices]
            for place, column in enumerate(np.flatnonzero(numeric)):
                parts = [
                    (answer.terms[place], voice.rulers[place])
                    for answer, voice in zip(answers, self.voices, strict=True)
                ]
                if count := int(gaps[:, column].sum()):
                    part[gaps[:, column], column] = of_numbers(Forecast(parts, count), int(column))
            chances = self._by_category(np.asarray(sum(answer.chances for answer in answers)))
            for column, found in zip(np.flatnonzero(~numeric), chances, strict=True):
                part[gaps[:, column], column] = of_levels(found[gaps[:, column]])
        return result

    def _by_category(self, per_level: np.ndarray) -> list[np.ndarray]:
        return np.split(per_level, np.cumsum(sizes(self.schema.levels)), axis=1)[:-1]


def blanked(fit: StudentFit, tails: Tails, x: np.ndarray) -> np.ndarray:
    """`x` without the numbers that `fit` finds suspect, unless their column's skew explains it."""
    numbers, codes = split(x, fit.levels)
    suspect = split(np.asarray(fit.suspects(x)), fit.levels)[0] & ~tails.excuse(numbers)
    return join(np.where(suspect, np.nan, numbers), codes, fit.levels)
