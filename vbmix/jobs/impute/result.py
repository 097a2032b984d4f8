"""What the impute job returns: imputations, intervals and draws that the columns can hold."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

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
from vbmix.jobs.cells import CellModel
from vbmix.jobs.impute.calibration import CalibratedEnsemble
from vbmix.jobs.impute.marginals import PredictiveMarginal, TComponents
from vbmix.jobs.impute.relations import Relation, impose
from vbmix.jobs.impute.structural_zeros import StructuralZeros
from vbmix.jobs.members.conditionals import chunks
from vbmix.jobs.quantile_map import QuantileMap
from vbmix.jobs.skew import SkewBounds
from vbmix.student.result import StudentFit

# Of the gaps of one column, given by its place among the numbers.
_Statistic = Callable[[PredictiveMarginal, int | Array], HostOrDevice]


class ImputerFit(Record):
    """What `vbmix.fit_imputer` returns. It is a pytree, and its methods work under `jit`.

    They take a frame, or (n, d) numbers and codes, and return numbers and codes.

    Attributes:
        base_fit: one fit to the table as it is.
        skew_bounds: of the columns of numbers. Without a `cell_model` they can excuse a cell that
            `base_fit` flags.
        ensembles: one for each kind of member that earned a share.
        schema: whose bounds and kinds the results keep to.
        relations: between the numbers, which the results keep to as well.
        cell_model: flags the cells that are no guide to the others. None in a result of 0.3.
        structural_zeros: pairs of a level and a value that the results avoid, if there are any.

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
    cell_model: CellModel | None = added(5)
    structural_zeros: StructuralZeros | None = added(5)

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
        codes = split(x, self.schema.levels)[1]
        determined, error = self._determined(x)
        sd = join(xp.where(xp.isnan(determined), sd, error), codes, self.schema.levels)
        return xp.where(xp.isnan(x), sd, 0)

    @in_float64_if_eager
    def impute_interval(
        self, x: TableLike, level: float = 0.95
    ) -> tuple[HostOrDevice, HostOrDevice]:
        """Lower and upper (n, d) ends of a central interval; both equal an observed cell."""
        checks.check_probability("level", level)
        x = self._table(x)
        xp, codes = array_module(isinstance(x, np.ndarray)), split(x, self.schema.levels)[1]
        ends = self._summarise(
            x,
            lambda marginal, _: marginal.quantile((1 - level) / 2),
            lambda marginal, _: marginal.quantile((1 + level) / 2),
        )[0]
        determined, error = self._determined(x)
        reach = error * (ndtri if is_concrete(level) else jax.scipy.special.ndtri)((1 + level) / 2)
        ends = [
            xp.where(xp.isnan(determined), end, determined + sign * reach)
            for end, sign in zip(ends, (-1, 1), strict=True)
        ]
        lower, upper = (self.schema.legal(join(end, codes, self.schema.levels)) for end in ends)
        return xp.where(xp.isnan(x), lower, x), xp.where(xp.isnan(x), upper, x)

    @in_float64_if_eager
    def impute_multiple(self, key: Key, x: TableLike, n_imputations: int = 20) -> HostOrDevice:
        """(n_imputations, n, d) completed tables. Ensembles take turns, by their shares."""
        checks.check_count("n_imputations", n_imputations)
        self, x = without_gradient((self, self._table(x)), NO_GRADIENT_OF_DRAWS)
        if not is_eager((self, key, x)):  # `jit` makes tracers of all three, whichever was one
            return jax.jit(ImputerFit._traced_draws, static_argnums=3)(self, key, x, n_imputations)
        tables = np.empty((n_imputations, *x.shape))
        for chunk, rows in enumerate(chunks(len(x))):
            clean = self._without_suspects(x[rows])
            for number in range(n_imputations):
                tables[number, rows] = self._draw(key, x[rows], clean, n_imputations, number, chunk)
        return tables

    def _traced_draws(self, key: Key, x: Array, count: int) -> Array:
        draw = partial(self._draw, key, x, self._without_suspects(x), count)
        return jax.lax.map(draw, jnp.arange(count))

    def _draw(
        self,
        key: Key,
        x: HostOrDevice,
        clean: HostOrDevice,
        count: int,
        number: int | Array,
        chunk: int = 0,
    ) -> HostOrDevice:
        """The `number`-th of `count` tables: first its numbers, and then its levels given those."""
        xp, key = array_module(isinstance(x, np.ndarray)), jax.random.fold_in(key, number)

        def in_turn(part: int, method: Callable[..., Any], more: object) -> Any:
            place, turn = (own[number] for own in self._schedule(xp, count, part))
            ways = [partial(method, own, key, clean, turn, more) for own in self.ensembles]
            return ways[place]() if xp is np else jax.lax.switch(place, ways)

        (numbers, codes), chances = split(clean, self.schema.levels), xp.zeros((len(x), 0))
        scores = numbers
        if numbers.size:
            drawn, scores = in_turn(0, CalibratedEnsemble.draw_numbers, chunk)
            numbers = xp.where(xp.isnan(numbers), drawn, numbers)
        if codes is not None:  # the level whose exponential clock rings first
            clean = join(numbers, codes, self.schema.levels)
            chances = in_turn(1, CalibratedEnsemble.draw_chances, scores)
            clocks = jax.random.exponential(jax.random.fold_in(key, 3 + chunk), chances.shape)
            chances /= xp.asarray(clocks)
        return self._completed(x, numbers, chances, True)

    def _schedule(self, xp: ModuleType, count: int, part: int) -> tuple[HostOrDevice, HostOrDevice]:
        """(count,) the ensemble that draws this part of each table, and which of its turns."""
        numbers = xp.arange(count)
        if self.ensembles[0].shares is None:
            return numbers % len(self.ensembles), numbers // len(self.ensembles)
        reached = xp.cumsum(xp.asarray([own.shares for own in self.ensembles])[:, part])
        # Steps of the golden ratio fill the unit interval evenly, however many are taken.
        points = (0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1
        places = xp.searchsorted(reached[:-1], points * reached[-1])
        taken = xp.cumsum(places[:, None] == xp.arange(len(reached))[None], axis=0)
        return places, taken[numbers, places] - 1

    def __repr__(self) -> str:
        return (
            f"ImputerFit({self.base_fit!r}, {sum(len(e.ensemble) for e in self.ensembles)} members)"
        )

    def _table(self, x: TableLike) -> HostOrDevice:
        """In NumPy if the work is to be done on the host."""
        x = self.base_fit._table(x)
        return np.asarray(x, float) if is_eager((self, x)) else jnp.asarray(x, float)

    def _without_suspects(self, x: HostOrDevice) -> HostOrDevice:
        if self.cell_model is not None:
            return self.cell_model.without_suspects(x)
        fit = self.base_fit
        (numbers, codes), flag = split(x, fit.levels), split(fit.suspects(x), fit.levels)[0]
        xp = array_module(is_concrete((x, flag, self.skew_bounds)))
        suspect = xp.asarray(flag) & ~self.skew_bounds.excuse(numbers)
        return join(xp.where(suspect, np.nan, numbers), codes, fit.levels)

    def _determined(self, x: HostOrDevice) -> tuple[HostOrDevice, HostOrDevice]:
        """The (n, numbers) cells that the table's rules settle, NaN elsewhere, and their errors."""
        numbers = split(x, self.schema.levels)[0]
        if self.structural_zeros is not None:
            implied = self.structural_zeros.implied(x, self.schema.levels)
            numbers = array_module(is_concrete(implied)).where(numbers == numbers, numbers, implied)
        return impose(self.relations, numbers)

    def _completed(
        self,
        x: HostOrDevice,
        numbers: HostOrDevice,
        chances: HostOrDevice,
        rounded: bool | np.ndarray,
    ) -> HostOrDevice:
        """`x` with these numbers, made legal and consistent, and the levels of highest chance."""
        xp, levels = array_module(is_concrete((self, x, numbers, chances))), self.schema.levels
        zeros, (given, codes) = self.structural_zeros, split(x, levels)

        def with_numbers(numbers: HostOrDevice) -> HostOrDevice:
            return xp.where(
                xp.isnan(x), self.schema.legal(join(numbers, codes, levels), rounded), x
            )

        if zeros is not None:
            numbers = xp.where(xp.isnan(implied := zeros.implied(x, levels)), numbers, implied)
        if self.relations:
            numbers = impose(self.relations, given, split(with_numbers(numbers), levels)[0])[0]
        # A mean that lies off a point mass rules nothing out, as a drawn value does.
        known = with_numbers(numbers) if rounded is True else x
        ends, places = np.cumsum(sizes(levels)), np.flatnonzero(levels)
        for place, own in zip(places, np.split(np.arange(sum(levels)), ends), strict=False):
            allowed = True if zeros is None else zeros.allowed(known, levels)[:, own]
            code = xp.where(allowed, chances[:, own], -1).argmax(axis=1)[:, None]
            known = xp.where(xp.isnan(x) & (np.arange(len(levels)) == place)[None], code, known)
        codes = split(known, levels)[1]
        return with_numbers(numbers)

    def _summarise(
        self, x: HostOrDevice, *statistics: _Statistic
    ) -> tuple[list[HostOrDevice], HostOrDevice]:
        """Each statistic of the gaps, as (n, numbers), and the (n, all levels) chances."""
        if isinstance(x, np.ndarray):
            return self._summarise_on_host(x, statistics)
        gaps = jnp.isnan(split(x, self.schema.levels)[0])
        clean = self._without_suspects(x)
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
        for rows in chunks(len(x)):
            if not np.isnan(x[rows]).any():
                continue
            clean = self._without_suspects(x[rows])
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
