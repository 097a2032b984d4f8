"""The mixtures from which a job fills, bounds and draws its interval cells."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from vbmix.core.columns.codes import Levels, join, split
from vbmix.core.columns.intervals import CellTable, Intervals, censored, concatenated, exact
from vbmix.core.columns.schema import Schema
from vbmix.core.data.fills import filled
from vbmix.core.pytree import Record, array_module, is_concrete, stack, static
from vbmix.core.runtime.jit import few_passes, in_float64_if_eager, is_eager
from vbmix.core.types import HostOrDevice, Key, Scalar
from vbmix.jobs.censoring.bounds import cut_to_columns
from vbmix.jobs.censoring.marginals import TruncatedMarginals
from vbmix.jobs.censoring.scale import LogScale
from vbmix.jobs.impute.categories import DummyCoding
from vbmix.jobs.members.conditionals import by_blocks, chunks, in_clusters, of_missing_cells
from vbmix.student.ensemble import StudentEnsemble
from vbmix.student.predict.imputation import CellMarginals
from vbmix.student.predict.parameter_draws import draw_parameters
from vbmix.student.result import StudentFit

# Gauss and Hermite's three nodes, as probabilities, and their weights.
_NODES, _NODE_WEIGHTS = (0.0416, 0.5, 0.9584), np.array([1, 4, 1]) / 6
_UNSEEN_DF = 3
_Statistic = Callable[[TruncatedMarginals], HostOrDevice]


class IntervalModel(Record):
    """Its methods return the (n, d) table with a value in each interval cell, and its gaps left.

    Attributes:
        scale, dummies: how the ensemble sees the numbers, and the categories; None for as they are.
        schema: whose bounds close the open ends of an interval.
    """

    ensemble: StudentEnsemble
    scale: LogScale
    dummies: DummyCoding | None = None
    schema: Schema | None = static(default=None)

    @staticmethod
    def of(fitted: "IntervalModel | None", fit: StudentFit) -> "IntervalModel":
        """A job's own model; or if its table had no intervals, its base `fit`."""
        if fitted is not None:
            return fitted
        none = np.zeros(len(fit.frame.spread))
        plain = fit.replace(state=fit.state.replace(cell_rate=None), columns=None, schema=None)
        return IntervalModel(stack([plain]).average(), LogScale(none > 0, none), None, fit.schema)

    @in_float64_if_eager
    def means(self, x: CellTable) -> HostOrDevice:
        """On each column's scale, and so geometric for one that is logged."""
        return self._summarise(x, TruncatedMarginals.mean)[0]

    def quantiles(self, x: CellTable, *probabilities: Scalar) -> list[HostOrDevice]:
        return self._summarise(x, *(lambda cells, p=p: cells.quantile(p) for p in probabilities))

    def end(self, x: CellTable, probability: Scalar) -> HostOrDevice:
        """Of an interval, under heavier tails: no row shows the shape beyond a limit."""
        return self._summarise(x, lambda cells: cells.with_df(_UNSEEN_DF).quantile(probability))[0]

    def sd(self, x: CellTable) -> HostOrDevice:
        """In the units of `x`, and 0 for any other cell."""
        xp = array_module(is_eager((self, x)))
        nodes = xp.stack(self.quantiles(x, *_NODES))
        nodes = xp.nan_to_num(nodes - nodes[1:2])
        first, second = (xp.tensordot(_NODE_WEIGHTS, own, 1) for own in (nodes, nodes**2))
        variance = second - first**2
        return (variance > 0) * xp.sqrt(xp.where(variance > 0, variance, 1))

    def draws(self, key: Key, x: CellTable, turn: int | Array, chunk: int = 0) -> HostOrDevice:
        """The members take turns. The chunks of a table share the parameters that are drawn."""
        if not _has_intervals(x):
            return exact(x)
        x, member = cut_to_columns(self.schema, x), self.ensemble.member(turn % len(self.ensemble))
        for_parameters, for_cells = jax.random.split(jax.random.fold_in(key, 2**29))
        mixture = draw_parameters(in_clusters(member.density), member.state, for_parameters)
        for_cells = jax.random.fold_in(for_cells, chunk)
        with few_passes():
            drawn = member._with_intervals_drawn(self.table(x), for_cells, mixture)
        drawn = array_module(is_eager((self, x, drawn))).asarray(drawn)
        return self._completed(x, split(drawn, member.levels)[0][:, : len(self.scale.shift)])

    def table(self, x: CellTable) -> Any:
        """`x` as the ensemble reads it."""
        if (dummies := self.dummies) is None:
            return x
        return jax.tree.map(lambda end: dummies.table(self.scale.table(end, dummies.levels)), x)

    @property
    def _levels(self) -> Levels:
        return self.ensemble.fits.levels if self.dummies is None else self.dummies.levels

    def _summarise(self, x: CellTable, *statistics: _Statistic) -> list[HostOrDevice]:
        if not _has_intervals(x):
            return [exact(x)] * len(statistics)
        x, on_host = cut_to_columns(self.schema, x), is_eager((self, x))
        if on_host and len(parts := chunks(len(x))) > 1:
            found = [self._summarise(x[rows], *statistics) for rows in parts]
            return [concatenated(own) for own in zip(*found, strict=True)]
        xp, seen = array_module(on_host), self.table(x)
        numbers = jax.tree.map(lambda end: split(end, self.ensemble.fits.levels)[0], seen)
        numbers = numbers[:, : len(self.scale.shift)]
        asked = split(censored(x), self._levels)[0] if on_host else np.ones(numbers.shape, bool)
        rows, columns = np.nonzero(asked)
        # Members share their table's units.
        frame, ends = self.ensemble.member(0).frame, numbers[rows, columns]
        shift, unit = (
            xp.asarray(own)[columns] for own in (frame.origin + frame.centre, frame.spread)
        )
        components = self._components(seen, rows, columns)
        cells = TruncatedMarginals(
            components, (ends.lower - shift) / unit, (ends.upper - shift) / unit
        )
        places = (np.cumsum(asked) - 1).reshape(asked.shape)
        return [self._completed(x, (shift + unit * own(cells))[places]) for own in statistics]

    def _components(self, seen: Any, rows: np.ndarray, columns: np.ndarray) -> CellMarginals:
        """(all members' components, cells) in standard units."""

        def of_member(member: StudentFit) -> CellMarginals:
            mixture = in_clusters(member.density)
            if not is_eager((member, seen)):
                found = member._per_row(of_missing_cells, seen, density=mixture)[0]
                return CellMarginals(*(field[rows, :, columns].T for field in found))
            fields, asked = np.zeros((4, len(mixture.weights), len(rows))), np.unique(rows)
            for places, (found, _) in by_blocks(of_missing_cells, mixture, seen, asked):
                order, cells = np.argsort(places), np.flatnonzero(np.isin(rows, places))
                own = order[np.searchsorted(places[order], rows[cells])]
                fields[..., cells] = np.stack(found)[:, own, :, columns[cells]].transpose(1, 2, 0)
            return CellMarginals(*fields)

        each = self.ensemble._each(of_member, seen)
        each = each._replace(shares=self.ensemble.shares[:, None, None] * each.shares)
        return CellMarginals(*(field.reshape(-1, len(rows)) for field in each))

    def _completed(self, x: CellTable, numbers: HostOrDevice) -> HostOrDevice:
        assert isinstance(x, Intervals)
        xp, codes = array_module(is_concrete((x, numbers))), split(x.lower, self._levels)[1]
        # A bound that has no logarithm was not read, and a draw leaves such a cell empty.
        table = join(xp.nan_to_num(self.scale.inverse(numbers)), codes, self._levels)
        return xp.where(x.censored, filled(x, table), exact(x))


def _has_intervals(x: CellTable) -> bool:
    return isinstance(x, Intervals) and (not is_concrete(x) or bool(x.censored.any()))
