"""What the impute job returns: imputations, intervals and draws that the columns can hold."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from vbmix._renaming import former_attributes
from vbmix.core import checks
from vbmix.core.columns.codes import join, split
from vbmix.core.columns.intervals import (
    CellTable,
    HostCells,
    Intervals,
    censored,
    exact,
    is_missing,
    replaced,
)
from vbmix.core.columns.schema import Schema
from vbmix.core.density import NO_GRADIENT_OF_DRAWS
from vbmix.core.pytree import Record, added, array_module, is_concrete, static, without_gradient
from vbmix.core.runtime.jit import in_float64_if_eager, is_eager
from vbmix.core.types import HostOrDevice, Key, TableLike
from vbmix.jobs.cells import CellModel
from vbmix.jobs.censoring.bounds import GapBounds, cut_to_columns
from vbmix.jobs.censoring.model import IntervalModel
from vbmix.jobs.impute.calibration import CalibratedEnsemble
from vbmix.jobs.impute.constraints import Constraints, Shift, as_shift
from vbmix.jobs.impute.marginals import PredictiveMarginal, TComponents
from vbmix.jobs.impute.relations import Relation
from vbmix.jobs.impute.structural_zeros import StructuralZeros
from vbmix.jobs.members.conditionals import chunks
from vbmix.jobs.quantile_map import QuantileMap
from vbmix.jobs.skew import SkewBounds
from vbmix.student.result import StudentFit

# Of the gaps of one column, given by its place among the numbers.
_Statistic = Callable[[PredictiveMarginal, int | Array], HostOrDevice]
_SAMPLE_TURNS = 16  # draws of the parameters, among which synthetic rows are shared


@former_attributes(lead="base_fit", tails="skew_bounds", voices="ensembles")
class ImputerFit(Record):
    """What `vbmix.fit_imputer` returns. It is a pytree, and its methods work under `jit`.

    They take a frame, or (n, d) numbers and codes, and return numbers and codes. A cell that is
    an interval is filled as a gap is, within its bounds.

    Attributes:
        base_fit: one fit to the table as it is.
        skew_bounds: of the columns of numbers. Without a `cell_model` they can excuse a cell that
            `base_fit` flags.
        ensembles: one for each kind of member that earned a share.
        schema: whose bounds and kinds the results keep to.
        relations: between the numbers, which the results keep to as well.
        cell_model: flags the cells that are no guide to the others. None in a result of 0.3.
        structural_zeros: what the results never put beside a level.
        floors: (numbers,) which keep positive columns positive. None in a result of 0.3.
        intervals: the model of the interval cells, if the table had any. All else was then fitted
            to the table with a draw in each.
        gap_bounds: an estimator's `min_value` and `max_value`, if it has any.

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
    structural_zeros: tuple[StructuralZeros, ...] = added(5, default=())
    floors: np.ndarray | None = added(5)
    intervals: IntervalModel | None = added(5)
    gap_bounds: GapBounds | None = added(5)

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
        numbers = self._with_intervals(x, numbers, IntervalModel.means)
        if medians.any():
            middles = self._with_intervals(x, numbers, lambda own, x: own.quantiles(x, 0.5)[0])
            numbers = array_module(is_concrete(middles)).where(medians[None], middles, numbers)
        rules = self._constraints(x)
        return rules.shared(rules.completed(numbers, lambda _: chances, typical), typical)

    @in_float64_if_eager
    def impute_sd(self, x: TableLike) -> HostOrDevice:
        """(n, d) standard deviation of each missing number; 0 if observed, NaN for a category."""
        x = self._table(x)
        xp = (rules := self._constraints(x)).xp
        bounds = xp.asarray([column.bounds for column in self.schema if column.is_numeric])
        (sd,), _ = self._summarise(x, lambda marginal, column: marginal.sd(*bounds[column]))
        sd = self._with_intervals(x, sd, IntervalModel.sd)
        sd = join(xp.where(xp.isnan(rules.determined), sd, rules.errors), rules.codes, rules.levels)
        return xp.where(xp.isnan(rules.x), sd, 0)

    @in_float64_if_eager
    def impute_interval(
        self, x: TableLike, level: float = 0.95
    ) -> tuple[HostOrDevice, HostOrDevice]:
        """Lower and upper (n, d) ends of a central interval; both equal an observed cell."""
        checks.check_probability("level", level)
        x = self._table(x)
        xp = (rules := self._constraints(x)).xp
        ends = self._summarise(
            x,
            lambda marginal, _: marginal.quantile((1 - level) / 2),
            lambda marginal, _: marginal.quantile((1 + level) / 2),
        )[0]
        ends = [
            self._with_intervals(x, end, partial(IntervalModel.end, probability=tail))
            for end, tail in zip(ends, ((1 - level) / 2, (1 + level) / 2), strict=True)
        ]
        determined, error = rules.determined, rules.errors
        reach = error * (ndtri if is_concrete(level) else jax.scipy.special.ndtri)((1 + level) / 2)
        ends = [
            xp.where(xp.isnan(determined), end, determined + sign * reach)
            for end, sign in zip(ends, (-1, 1), strict=True)
        ]
        lower, upper = (rules.held(join(end, rules.codes, rules.levels)) for end in ends)
        return lower, upper

    def impute_multiple(
        self, key: Key, x: TableLike, n_imputations: int = 20, *, shift: Shift | None = None
    ) -> HostOrDevice:
        """(n_imputations, n, d) completed tables. Ensembles take turns, by their shares.

        For a sensitivity analysis, `shift` moves the drawn numbers of some columns, as far as they
        stay legal. It is a dict by name or position, or (d,). Whole numbers move by it on average.
        """
        checks.check_count("n_imputations", n_imputations)
        amounts = None if shift is None else as_shift(shift, self.schema)
        return self._draws(key, x, n_imputations, amounts)

    @in_float64_if_eager
    def sample(self, key: Key, n: int) -> HostOrDevice:
        """(n, d) synthetic rows, as legal as imputed ones. `schema.decode` names their levels."""
        checks.check_count("n", n)
        turns = min(n, _SAMPLE_TURNS)
        blank = np.full((turns * -(-n // turns), len(self.schema)), np.nan)
        tables = self._draws(key, blank[::turns], turns, None, chained=True)
        rows = tables.swapaxes(0, 1).reshape(blank.shape)[:n]
        return self._constraints(rows * np.nan).shared(rows)

    @in_float64_if_eager
    def _draws(
        self, key: Key, x: TableLike, count: int, shift: HostOrDevice | None, chained: bool = False
    ) -> HostOrDevice:
        self, x = without_gradient((self, self._table(x)), NO_GRADIENT_OF_DRAWS)
        if not is_eager((self, key, x, shift)):  # `jit` makes tracers of all, whichever was one
            traced = jax.jit(ImputerFit._traced_draws, static_argnums=(4, 5))
            return traced(self, key, x, shift, chained, count)
        tables = np.empty((count, *x.shape))
        for chunk, rows in enumerate(chunks(len(x))):
            clean = self._without_suspects(x[rows])
            draw = partial(self._draw, key, self._constraints(x[rows]), clean, shift, chained)
            for number in range(count):
                tables[number, rows] = draw(count, number, chunk)
        for table in tables if self.structural_zeros else ():
            table[:] = self._constraints(x).shared(table)
        return tables

    def _traced_draws(
        self, key: Key, x: CellTable, shift: Array | None, chained: bool, count: int
    ) -> Array:
        rules = self._constraints(x)
        draw = partial(self._draw, key, rules, self._without_suspects(x), shift, chained, count)
        return jax.lax.map(lambda number: rules.shared(draw(number)), jnp.arange(count))

    def _draw(
        self,
        key: Key,
        rules: Constraints,
        cells: CellTable,
        shift: HostOrDevice | None,
        chained: bool,
        count: int,
        number: int | Array,
        chunk: int = 0,
    ) -> HostOrDevice:
        """The `number`-th of `count` tables: its intervals, its other numbers, and its levels.

        If `chained`, each level is also given the ones before it.
        """
        xp, key = rules.xp, jax.random.fold_in(key, number)

        def in_turn(part: int, method: Callable[..., Any], x: HostOrDevice, more: object) -> Any:
            place, turn = (own[number] for own in self._schedule(xp, count, part))
            ways = [partial(method, own, key, x, turn, more) for own in self.ensembles]
            return ways[place]() if xp is np else jax.lax.switch(place, ways)

        def chances(table: HostOrDevice) -> HostOrDevice:
            """Highest for the level whose exponential clock rings first."""
            found = in_turn(1, CalibratedEnsemble.draw_chances, table, scores)
            clocks = jax.random.exponential(jax.random.fold_in(key, 3 + chunk), found.shape)
            return found / xp.asarray(clocks)

        clean = self._with_intervals_drawn(key, cells, number, chunk)
        numbers, codes = split(clean, rules.levels)
        scores = numbers
        if numbers.size:
            drawn, scores = in_turn(0, CalibratedEnsemble.draw_numbers, clean, chunk)
            numbers = xp.where(xp.isnan(numbers), drawn, numbers)
        if (bounds := self.gap_bounds) is not None:  # held at a bound, draws would heap on it
            table = join(numbers, codes, rules.levels)
            again = bounds.in_place_of(table, bounds.excludes(table) & is_missing(rules.cells))
            table = self._with_intervals_drawn(jax.random.fold_in(key, 7), again, number, chunk)
            numbers = split(table, rules.levels)[0]
        if shift is not None:  # whole numbers move by the whole steps on either side of it
            lots = xp.asarray(
                jax.random.uniform(jax.random.fold_in(key, 2**30 + chunk), clean.shape)
            )
            steps = xp.floor(shift)[None] + (lots < (shift % 1)[None])
            whole = np.array([[column.kind == "whole" for column in self.schema]])
            shift = xp.where(whole, steps, shift[None]) * ~censored(rules.cells)
        if chained or codes is None:
            return rules.completed(numbers, chances, shift=shift)
        together = chances(join(numbers, codes, rules.levels))
        return rules.completed(numbers, lambda _: together, shift=shift)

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

    def _table(self, x: TableLike) -> CellTable:
        """In NumPy if the work is to be done on the host."""
        x = self.base_fit._cells(x)
        xp = array_module(is_eager((self, x)))
        x = jax.tree.map(lambda end: xp.asarray(end, float), x)
        return cut_to_columns(self.schema, self.gap_bounds.censored(x) if self.gap_bounds else x)

    def _with_intervals(
        self,
        x: CellTable,
        numbers: HostOrDevice,
        statistic: Callable[[IntervalModel, CellTable], HostOrDevice],
    ) -> HostOrDevice:
        """The (n, numbers) statistic of the gaps, with that of the interval cells."""
        if not isinstance(x, Intervals):
            return numbers
        model = IntervalModel.of(self.intervals, self.base_fit)
        found, levels = statistic(model, self._without_suspects(x)), self.schema.levels
        xp = array_module(is_concrete((found, numbers)))
        return xp.where(split(x.censored, levels)[0], split(found, levels)[0], numbers)

    def _with_intervals_drawn(
        self, key: Key, x: CellTable, number: int | Array, chunk: int
    ) -> HostOrDevice:
        if not isinstance(x, Intervals):
            return x
        return IntervalModel.of(self.intervals, self.base_fit).draws(key, x, number, chunk)

    def _without_suspects(self, x: CellTable) -> CellTable:
        if isinstance(x, Intervals):
            kept = self._without_suspects(exact(x))
            return replaced(x, is_missing(kept) & ~x.censored, np.nan)
        if self.cell_model is not None:
            return self.cell_model.without_suspects(x)
        fit = self.base_fit
        (numbers, codes), flag = split(x, fit.levels), split(fit.suspects(x), fit.levels)[0]
        xp = array_module(is_concrete((x, flag, self.skew_bounds)))
        suspect = xp.asarray(flag) & ~self.skew_bounds.excuse(numbers)
        return join(xp.where(suspect, np.nan, numbers), codes, fit.levels)

    def _constraints(self, x: CellTable) -> Constraints:
        x = x if is_eager((self, x)) else jax.tree.map(jnp.asarray, x)
        return Constraints(x, self.schema, self.relations, self.structural_zeros, self.floors)

    def _summarise(
        self, x: CellTable, *statistics: _Statistic
    ) -> tuple[list[HostOrDevice], HostOrDevice]:
        """Each statistic of the gaps, as (n, numbers), and the (n, all levels) chances."""
        if isinstance(exact(x), np.ndarray) and is_eager((self, x)):
            return self._summarise_on_host(cast(HostCells, x), statistics)
        gaps = jnp.asarray(split(is_missing(x), self.schema.levels)[0])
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
        self, x: HostCells, statistics: tuple[_Statistic, ...]
    ) -> tuple[list[HostOrDevice], np.ndarray]:
        """The same for the gaps alone, and for the components that have a share in them."""
        gaps = np.asarray(split(is_missing(x), self.schema.levels)[0])
        results = np.zeros((len(statistics), *gaps.shape))
        chances = np.zeros((len(x), sum(self.schema.levels)))
        for rows in chunks(len(x)):
            if not is_missing(x[rows]).any():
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
