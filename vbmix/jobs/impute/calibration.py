"""An ensemble fitted to a transformed table, and the calibrated way back to the table's values."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix._renaming import former_attributes
from vbmix.core.columns.intervals import CellTable, HostCells, TableT, exact, is_missing
from vbmix.core.pytree import UNSET, Record, added, array_module, is_concrete, to_numpy
from vbmix.core.runtime.jit import is_eager, quick_jit
from vbmix.core.types import HostOrDevice, Key, Scalar
from vbmix.jobs.impute.categories import DummyCoding, LevelMap, TargetEncoding
from vbmix.jobs.impute.former_fields import in_present_form
from vbmix.jobs.impute.marginals import TComponents
from vbmix.jobs.members.conditionals import conditionals, in_clusters, in_use, of_missing_cells
from vbmix.jobs.quantile_map import QuantileMap
from vbmix.jobs.transforms import FeatureTransform
from vbmix.student.ensemble import StudentEnsemble
from vbmix.student.predict import imputation
from vbmix.student.predict.imputation import CellMarginals
from vbmix.student.predict.outliers import RowDistances
from vbmix.student.predict.parameter_draws import draw_parameters
from vbmix.student.predict.predictive import ConditionedRows, Predictive, on_blocks
from vbmix.student.result import StudentFit

_LEAST_SHARE = 1e-3


class Prediction(NamedTuple):
    """What an ensemble predicts of a table."""

    # On the host, those that matter for each column. Traced, one TComponents, columns first.
    components: Any
    chances: HostOrDevice  # (n, all levels)


@former_attributes(rulers="quantile_maps")
class CalibratedEnsemble(Record):
    """Rows are taken to belong to clusters, so a strange row's other cells still count.

    Attributes:
        transform, dummies, encoding: how the ensemble sees the numbers, and the categories.
        quantile_maps: for the columns of numbers, from the ensemble's scale to their values.
        n_cells: (numbers,) the weight of the cells that each map was made from.
        widening: the factor on each gap's scale. None in a result of 0.3, which has no folds.
        shares: (2,) how much it counts for the numbers, and for the categories.
        level_map: calibrates the chances of the levels that have indicators or ranks, if any.
    """

    transform: FeatureTransform
    dummies: DummyCoding
    ensemble: StudentEnsemble
    quantile_maps: QuantileMap = UNSET
    n_cells: np.ndarray = UNSET
    encoding: TargetEncoding = added(4, default=TargetEncoding())
    widening: Scalar | None = added(5)
    shares: HostOrDevice | None = added(5)
    level_map: LevelMap | None = added(5)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(in_present_form(state))

    def predict(self, x: CellTable, asked: HostOrDevice) -> Prediction:
        """About the (n, numbers) gaps that are `asked`, each given its row."""
        seen, shares = self._table(x), self.ensemble.shares
        both: Any = np.ones(2) if self.shares is None else self.shares
        of_numbers, of_levels = both
        if is_eager((self, x)):
            counts = is_missing(x) * np.where(self.dummies.levels or 0, of_levels, of_numbers)
            each = np.outer(shares, counts.any(axis=1))
            parts, chances = self.marginals(
                cast(HostCells, to_numpy(seen)), np.asarray(asked), each
            )
            return Prediction([own.scaled(of_numbers, 1) for own in parts], of_levels * chances)

        def of_member(member: StudentFit) -> tuple[CellMarginals, HostOrDevice]:
            return self._traced(member, in_clusters(member.density), seen)

        cells, chances = jax.lax.map(of_member, self.ensemble.fits)
        weights = shares[:, None, None, None] * jnp.where(
            cells.shares > _LEAST_SHARE, cells.shares, 0
        )
        rows = jnp.broadcast_to(jnp.arange(len(x))[None, :, None, None], weights.shape)
        fields = (field.reshape(weights[..., :1].size, -1) for field in (rows, weights, *cells[1:]))
        components = TComponents(*(field.T[: asked.shape[1]] for field in fields))
        return Prediction(
            components.scaled(of_numbers, 1), of_levels * jnp.tensordot(shares, chances, 1)
        )

    def marginals(self, seen: HostCells, asked: np.ndarray, shares: np.ndarray) -> Prediction:
        """The same on the host, for any cells of a transformed table.

        Each row is left to the members that have one of its (members, n) `shares`.
        """
        places = np.cumsum(asked, axis=0) - 1
        gaps_only = not np.any(asked & ~is_missing(seen[:, : asked.shape[1]]))
        parts: list[tuple[Any, ...]] = [(np.zeros(0, int),) * 2 + (np.zeros(0),) * 4]
        chances = np.zeros((len(seen), sum(self.dummies.levels)))
        for member, share in zip(self.ensemble, shares, strict=True):
            # Stacking made df an array. As a float again, it shares the base fit's program.
            mixture = in_clusters(member.replace(model=member.model.replace()).density)
            for own, cells, levels in self._on_host(mixture, seen, share > 0, gaps_only):
                chances[own] += share[own, None] * levels
                row, column = np.nonzero(asked[own])
                cell, component = np.nonzero(cells.shares[row, :, column] > _LEAST_SHARE)
                row, column = row[cell], column[cell]
                weights, centres, scales, df = (field[row, component, column] for field in cells)
                row = own[row]
                parts.append(
                    (column, places[row, column], share[row] * weights, centres, scales, df)
                )
        column, *fields = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(column, kind="stable")
        ends = np.bincount(column, None, asked.shape[1]).cumsum()
        by_column = zip(*(np.split(field[order], ends)[:-1] for field in fields), strict=True)
        return Prediction([TComponents(*own) for own in by_column], chances)

    def draw_numbers(
        self, key: Key, x: HostOrDevice, turn: int | Array, chunk: int
    ) -> tuple[HostOrDevice, HostOrDevice]:
        """(n, numbers) one joint draw, as values and as scores.

        The chunks of a table share the `key`, and so the parameters that are drawn.
        """
        member, seen = self.ensemble.member(turn % len(self.ensemble)), self._table(x)
        for_parameters, for_cells, for_maps = jax.random.split(key, 3)
        mixture = draw_parameters(in_clusters(member.density), member.state, for_parameters)
        for_cells = jax.random.fold_in(for_cells, -chunk % 2**31) if chunk else for_cells
        cells = member._per_row(_draw_cells, seen, self._widening, key=for_cells, density=mixture)
        filled = member._fill(seen, cells)
        xp = array_module(is_concrete(filled))
        scores = xp.asarray(filled)[:, : len(self.n_cells)]
        return xp.asarray(_through_maps(for_maps, self.quantile_maps, self.n_cells, scores)), scores

    def draw_chances(
        self, key: Key, x: HostOrDevice, turn: int | Array, scores: HostOrDevice
    ) -> HostOrDevice:
        """(n, all levels) the chances for the categories that `x` lacks, at drawn parameters."""
        member, seen = self.ensemble.member(turn % len(self.ensemble)), self._table(x)
        if self.shares is None:  # in a result of 0.3, this ensemble drew the numbers too
            seen = array_module(is_concrete(scores)).hstack([scores, seen[:, scores.shape[1] :]])
        mixture, key = in_clusters(member.density), jax.random.split(key, 3)[0]
        if self.level_map is None:
            mixture = draw_parameters(mixture, member.state, key)
        else:
            self = self.replace(level_map=self.level_map.drawn(jax.random.fold_in(key, 5)))
            if mixture.log_levels is not None:  # of the categories that the map leaves alone
                tables = draw_parameters(mixture, member.state, key).log_levels
                mixture = mixture.replace(log_levels=tables)
        if not is_eager((self, mixture, seen)):
            return self._traced(member, mixture, seen)[1]
        chances = np.zeros((len(x), sum(self.dummies.levels)))
        lacking = np.isnan(np.asarray(x)).sum(axis=1) > 0
        for own, _, found in self._on_host(mixture, np.asarray(seen), lacking, True):
            chances[own] = found
        return chances

    @property
    def _widening(self) -> Scalar:
        return 1.0 if self.widening is None else self.widening

    def _traced(
        self, member: StudentFit, mixture: Predictive, seen: CellTable
    ) -> tuple[CellMarginals, HostOrDevice]:
        """(n, K, d) the gaps in the units of `seen`, and the chances of the levels."""
        return self._in_units(mixture, *member._per_row(of_missing_cells, seen, density=mixture))

    def _on_host(
        self, mixture: Predictive, seen: HostCells, rows: np.ndarray, gaps_only: bool
    ) -> Iterator[tuple[np.ndarray, CellMarginals, HostOrDevice]]:
        """The same for a block of the (n,) chosen `rows` at a time, after their places."""
        mixture = jax.tree.map(np.asarray, in_use(mixture, len(seen)))
        for places, cells, where in conditionals(mixture, seen, np.flatnonzero(rows), gaps_only):
            yield places, *self._in_units(mixture, cells, where)

    def _in_units(
        self, mixture: Predictive, cells: CellMarginals, rows: RowDistances
    ) -> tuple[CellMarginals, HostOrDevice]:
        scales = self._widening * mixture.frame.spread[None, None] * cells.scales
        cells = cells._replace(centres=mixture.frame.unstandardise(cells.centres), scales=scales)
        chances = self.dummies.chances(rows.shares, cells.centres, mixture.log_levels, scales)
        return cells, chances if self.level_map is None else self.level_map.chances(chances)

    def _table(self, x: TableT) -> TableT:
        levels = self.dummies.levels
        encoded = self.encoding.table(exact(x), levels)
        return jax.tree.map(
            lambda end: self.dummies.table(self.transform.table(end, levels), encoded), x
        )


@on_blocks
def _draw_cells(mixture: Predictive, rows: ConditionedRows, widening: Scalar, key: Key) -> Array:
    return imputation.draw_cells(mixture, rows, key, widening)


@quick_jit
def _through_maps(key: Key, maps: QuantileMap, n_cells: HostOrDevice, scores: Array) -> Array:
    def of_column(key: Key, own: QuantileMap, n: HostOrDevice, cells: Array) -> Array:
        return own.bootstrapped(key, n).value(cells)

    return jax.vmap(of_column)(jax.random.split(key, len(n_cells)), maps, n_cells, scores.T).T
