"""What the impute job returns: imputations, intervals and draws that the columns can hold."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from vbmix.core import checks
from vbmix.core.columns.codes import join, sizes, split
from vbmix.core.columns.schema import Schema
from vbmix.core.density import NO_GRADIENT_OF_DRAWS
from vbmix.core.pytree import Record, added, array_module, is_concrete, static, without_gradient
from vbmix.core.runtime.jit import in_float64_if_eager, is_eager
from vbmix.core.types import HostOrDevice, Key, TableLike
from vbmix.jobs.impute.calibration import CalibratedEnsemble
from vbmix.jobs.impute.marginals import PredictiveMarginal, TComponents
from vbmix.jobs.impute.relations import Relation, impose
from vbmix.jobs.quantile_map import QuantileMap
from vbmix.jobs.skew import SkewBounds
from vbmix.student.result import StudentFit

_CHUNK_ROWS = 2**14
# Of the gaps of one column, given by its place among the numbers.
_Statistic = Callable[[PredictiveMarginal, int | Array], HostOrDevice]


class ImputerFit(Record):
    """What `vbmix.fit_imputer` returns. It is a pytree, and its methods work under `jit`.

    They take a frame, or (n, d) numbers and codes, and return numbers and codes.

    Attributes:
        base_fit: one fit to the table as it is. Cells that it flags are no guide to the others.
        skew_bounds: of the columns of numbers, which can excuse a flagged cell.
        ensembles: whose members' shares say how much each counts.
        schema: whose bounds and kinds the results keep to.
        relations: between the numbers, which the results keep to as well.

    Examples:
        >>> sd = vbmix.fit_imputer(key, x).impute_sd(x)
        >>> print(sd[0].round())  # the first cell is observed, and the second missing
        [0. 1.]
    """

    base_fit: StudentFit
    skew_bounds: SkewBounds
    ensembles: tuple[CalibratedEnsemble, ...]
    schema: Schema = static()
    relations: tuple[Relation, ...] = added(4, default=())

    @in_float64_if_eager
    def impute(self, x: TableLike, typical: bool | np.ndarray = False) -> HostOrDevice:
        """(n, d) `x` with means and likeliest levels in its gaps.

        `typical`, one boolean or (d,), says which columns get medians in place of means.
        """
        x, typical = self._table(x), np.broadcast_to(typical, len(self.schema))
        medians = split(typical, self.schema.levels)[0]

        def fill(marginal: PredictiveMarginal, column: int | Array) -> HostOrDevice:
            if isinstance(column, int) or len(set(medians)) == 1:
                wanted = medians[column if isinstance(column, int) else 0]
                return marginal.quantile(0.5) if wanted else marginal.mean()
            return jnp.where(jnp.asarray(medians)[column], marginal.quantile(0.5), marginal.mean())

        (numbers,), chances = self._summarise(x, fill)
        return self._completed(x, numbers, chances, typical)

    @in_float64_if_eager
    def impute_sd(self, x: TableLike) -> HostOrDevice:
        """(n, d) standard deviation of each missing number; 0 if observed, NaN for a category."""
        x = self._table(x)
        xp = array_module(isinstance(x, np.ndarray))
        bounds = xp.asarray([column.bounds for column in self.schema if column.is_numeric])
        (sd,), _ = self._summarise(x, lambda marginal, column: marginal.sd(*bounds[column]))
        numbers, codes = split(x, self.schema.levels)
        determined, error = impose(self.relations, numbers)
        sd = join(xp.where(xp.isnan(determined), sd, error), codes, self.schema.levels)
        return xp.where(xp.isnan(x), sd, 0)

    @in_float64_if_eager
    def impute_interval(
        self, x: TableLike, level: float = 0.95
    ) -> tuple[HostOrDevice, HostOrDevice]:
        """Lower and upper (n, d) ends of a central interval; both equal an observed cell."""
        checks.check_probability("level", level)
        x = self._table(x)
        xp, (numbers, codes) = array_module(isinstance(x, np.ndarray)), split(x, self.schema.levels)
        ends = self._summarise(
            x,
            lambda marginal, _: marginal.quantile((1 - level) / 2),
            lambda marginal, _: marginal.quantile((1 + level) / 2),
        )[0]
        determined, error = impose(self.relations, numbers)
        reach = error * (ndtri if is_concrete(level) else jax.scipy.special.ndtri)((1 + level) / 2)
        ends = [
            xp.where(xp.isnan(determined), end, determined + sign * reach)
            for end, sign in zip(ends, (-1, 1), strict=True)
        ]
        lower, upper = (self.schema.legal(join(end, codes, self.schema.levels)) for end in ends)
        return xp.where(xp.isnan(x), lower, x), xp.where(xp.isnan(x), upper, x)

    @in_float64_if_eager
    def impute_multiple(self, key: Key, x: TableLike, n_imputations: int = 20) -> HostOrDevice:
        """(n_imputations, n, d) completed tables. Ensembles and their members take turns."""
        checks.check_count("n_imputations", n_imputations)
        self, x = without_gradient((self, self._table(x)), NO_GRADIENT_OF_DRAWS)
        count = len(self.ensembles)
        clean = without_flagged(self.base_fit, self.skew_bounds, x)
        xp = array_module(is_eager((self, key, x)))

        def draw(place: int, turn: int | Array) -> HostOrDevice:
            own = jax.random.fold_in(key, turn * count + place)
            numbers, chances = self.ensembles[place].draw(own, clean, turn)
            if chances.size:  # the level whose exponential clock rings first
                chances /= xp.asarray(
                    jax.random.exponential(jax.random.fold_in(own, 3), chances.shape)
                )
            return self._completed(x, numbers, chances, True)

        if xp is np:
            return np.stack([draw(n % count, n // count) for n in range(n_imputations)])
        turns = jnp.arange(-(-n_imputations // count))
        tables = jax.lax.map(lambda turn: jnp.stack([draw(p, turn) for p in range(count)]), turns)
        return tables.reshape(-1, *x.shape)[:n_imputations]

    def __repr__(self) -> str:
        return (
            f"ImputerFit({self.base_fit!r}, {sum(len(e.ensemble) for e in self.ensembles)} members)"
        )

    def _table(self, x: TableLike) -> HostOrDevice:
        """In NumPy if the work is to be done on the host."""
        x = self.base_fit._table(x)
        return np.asarray(x, float) if is_eager((self, x)) else jnp.asarray(x, float)

    def _completed(
        self,
        x: HostOrDevice,
        numbers: HostOrDevice,
        chances: HostOrDevice,
        rounded: bool | np.ndarray,
    ) -> HostOrDevice:
        """`x` with these numbers, made legal and consistent, and the levels of highest chance."""
        xp, levels = array_module(is_concrete((x, numbers, chances))), self.schema.levels
        by_category = xp.split(chances, np.cumsum(sizes(levels)), axis=1)[:-1]
        codes = xp.stack([own.argmax(axis=1) for own in by_category], axis=1) if levels else None
        filled = xp.where(xp.isnan(x), self.schema.legal(join(numbers, codes, levels), rounded), x)
        if not self.relations:
            return filled
        numbers = impose(self.relations, split(x, levels)[0], split(filled, levels)[0])[0]
        return xp.where(xp.isnan(x), self.schema.legal(join(numbers, codes, levels), rounded), x)

    def _summarise(
        self, x: HostOrDevice, *statistics: _Statistic
    ) -> tuple[list[HostOrDevice], HostOrDevice]:
        """Each statistic of the gaps, as (n, numbers), and the (n, all levels) chances."""
        if isinstance(x, np.ndarray):
            return self._summarise_on_host(x, statistics)
        gaps = jnp.isnan(split(x, self.schema.levels)[0])
        clean = without_flagged(self.base_fit, self.skew_bounds, x)
        components, chances = zip(
            *(own.predict(clean, gaps) for own in self.ensembles), strict=True
        )
        if not gaps.size:
            return [gaps * 0.0 for _ in statistics], jnp.stack(chances).sum(axis=0)

        def of_column(
            own: tuple[Array, list[tuple[TComponents, QuantileMap]]],
        ) -> list[HostOrDevice]:
            return [
                statistic(PredictiveMarginal(own[1], len(x)), own[0]) for statistic in statistics
            ]

        parts = list(zip(components, (own.quantile_maps for own in self.ensembles), strict=True))
        columns = jax.lax.map(of_column, (jnp.arange(gaps.shape[1]), parts))
        return [own.T for own in columns], jnp.stack(chances).sum(axis=0)

    def _summarise_on_host(
        self, x: np.ndarray, statistics: tuple[_Statistic, ...]
    ) -> tuple[list[HostOrDevice], np.ndarray]:
        """The same for the gaps alone, and for the components that have a share in them."""
        gaps = np.isnan(split(x, self.schema.levels)[0])
        results = np.zeros((len(statistics), *gaps.shape))
        chances = np.zeros((len(x), sum(self.schema.levels)))
        for start in range(0, len(x), _CHUNK_ROWS):
            if not np.isnan(x[rows := slice(start, start + _CHUNK_ROWS)]).any():
                continue
            clean = without_flagged(self.base_fit, self.skew_bounds, x[rows])
            predictions = [own.predict(clean, gaps[rows]) for own in self.ensembles]
            chances[rows] = sum(prediction.chances for prediction in predictions)
            for column in np.flatnonzero(gaps[rows].any(axis=0)).tolist():
                parts = [
                    (prediction.components[column], own.quantile_maps.of_column(column))
                    for prediction, own in zip(predictions, self.ensembles, strict=True)
                ]
                marginal = PredictiveMarginal(parts, int(gaps[rows, column].sum()))
                for result, statistic in zip(results, statistics, strict=True):
                    result[rows][gaps[rows, column], column] = statistic(marginal, column)
        return list(results), chances


def without_flagged(fit: StudentFit, skew_bounds: SkewBounds, x: HostOrDevice) -> HostOrDevice:
    """`x` without the numbers that `fit` finds suspect, unless their column's skew explains it."""
    (numbers, codes), flag = split(x, fit.levels), split(fit.suspects(x), fit.levels)[0]
    xp = array_module(is_concrete((x, flag, skew_bounds)))
    suspect = xp.asarray(flag) & ~skew_bounds.excuse(numbers)
    return join(xp.where(suspect, np.nan, numbers), codes, fit.levels)
