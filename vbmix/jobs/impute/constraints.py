"""From what the mixtures propose to rows that keep to bounds, relations and structural zeros."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np

from vbmix.core import checks
from vbmix.core.columns.codes import join, ranks, split
from vbmix.core.columns.intervals import CellTable, Intervals, censored, exact, replaced
from vbmix.core.columns.schema import Schema
from vbmix.core.data.fills import filled
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import HostOrDevice, Numbers, Scalar
from vbmix.jobs.impute.relations import Relation, impose
from vbmix.jobs.impute.structural_zeros import LevelRanges, StructuralZeros

# One for each column, or some by name or position.
Shift = Numbers | Sequence[float] | Mapping[str, Scalar] | Mapping[int, Scalar]
# (n, all levels), given the (n, d) table as far as it is complete.
Chances = Callable[[HostOrDevice], HostOrDevice]
_ROUNDS = 4  # holding one cell to its bound may push another past its own


class Constraints:
    """On the gaps and the intervals of the (n, d) table `cells`.

    Attributes:
        x: its exact cells.
        determined, errors: (n, numbers) the cells that are observed or follow from those, NaN
            elsewhere; and their errors.
        least: (n, numbers) the floor of each cell, which is None in a result of 0.3.
    """

    def __init__(
        self,
        cells: CellTable,
        schema: Schema,
        relations: tuple[Relation, ...],
        zeros: tuple[StructuralZeros, ...],
        floors: HostOrDevice | None,
    ) -> None:
        self.cells, self.x, self.schema, self.levels = cells, exact(cells), schema, schema.levels
        self.relations, self.zeros, self.floors = relations, zeros, floors
        self.ranges = [own for own in zeros if isinstance(own, LevelRanges)]
        self.xp = xp = array_module(isinstance(self.x, np.ndarray))
        self.given, self.codes = split(self.x, self.levels)
        if zeros:
            ends = (self._with(xp.full_like(self.given, end)) for end in (-np.inf, np.inf))
            low, high = (split(self._beside_levels(end), self.levels)[0] for end in ends)
            self.given = xp.where(xp.isnan(self.given) & (low == high), low, self.given)
        self.determined, self.errors = impose(relations, self.given)
        self.least = None
        if floors is not None:  # a relation may give a new row a value far below the table's
            known = xp.where(self.determined > 0, self.determined, np.inf)
            self.least = xp.minimum(floors[None], known)
            # Beyond a limit lie values that the table never showed.
            self.least = xp.where(split(censored(cells), self.levels)[0], -np.inf, self.least)

    def held(self, table: HostOrDevice, rounded: bool | np.ndarray = True) -> HostOrDevice:
        """`x` with the nearest cells to those of `table` that each column and level allows."""
        if self.least is not None:
            numbers, codes = split(table, self.levels)
            table = join(self.xp.maximum(numbers, self.least), codes, self.levels)
        for own in self._flags():  # one that was drawn with the numbers does not lead them
            table = own.held_by(table, self.x)
        if self.zeros:  # rounding may land on a point mass
            table = self._beside_levels(self.schema.legal(table, rounded))
        legal = self.schema.legal(table, rounded)
        if isinstance(self.cells, Intervals) and self.floors is not None:
            # Rounding would take a concentration under its limit to zero.
            floors = self._with(self.xp.broadcast_to(self.floors[None], self.given.shape))
            legal = self.xp.where(
                (floors > 0) & (self.cells.lower <= 0) & censored(self.cells), table, legal
            )
        return filled(self.cells, legal)

    def completed(
        self,
        numbers: HostOrDevice,
        chances: Chances,
        rounded: bool | np.ndarray = True,
        shift: HostOrDevice | None = None,
    ) -> HostOrDevice:
        """`x` with these (n, numbers), made consistent, and the allowed levels of highest chance.

        `rounded` is True for draws, which move by the (n, d) `shift`.
        """
        xp, table, drawn = self.xp, self._with(numbers), rounded is True
        for own in self.ranges if drawn else ():  # reflected, or draws would heap on a threshold
            table = table if own.constant else 2 * own.held_by(table, self.x) - table
        table = self._related(table, rounded)
        if shift is not None:
            table = self._related(table + shift, rounded, shift != 0)
        # A level that settles other columns is chosen before them, and its constants have no say.
        rulers = {own.category for own in self.ranges}
        places = np.flatnonzero(self.levels).tolist()
        for place in sorted(places, key=lambda j: -self.levels[j] * (j in rulers)):
            scores = chances(table)[:, sum(self.levels[:place]) : sum(self.levels[: place + 1])]
            if self.zeros:
                cost = self._conflicts(table, place, drawn)
                scores = xp.where(cost == cost.min(axis=1, keepdims=True), scores, -1)
            due = xp.isnan(table) & (np.arange(len(self.levels)) == place)[None]
            table = xp.where(due, scores.argmax(axis=1)[:, None], table)
            table = self.held(table, rounded) if place in rulers else table
        if not self.zeros:
            return self.held(table, rounded)
        return self._related(table, rounded, self._bound_by_levels(table))

    def shared(self, table: HostOrDevice, rounded: bool | np.ndarray = True) -> HostOrDevice:
        """A completed `table` whose rows agree on the constants that the fit never saw."""
        x = self.x
        for own in self.ranges:
            x = own.shared(x, table) if own.constant else x
        if x is self.x or (self.xp is np and np.array_equal(x, self.x, equal_nan=True)):
            return table
        cells = replaced(self.cells, x == x, x)
        again = Constraints(cells, self.schema, self.relations, self.zeros, self.floors)
        chosen = table[:, np.repeat(np.arange(len(self.levels)), self.levels)]
        chosen = 1.0 * (chosen == ranks(self.levels)[None])
        return again.completed(split(table, self.levels)[0], lambda _: chosen, rounded)

    def _flags(self) -> list[LevelRanges]:
        return [own for own in self.ranges if self.schema[own.category].is_numeric]

    def _flagged(self, table: HostOrDevice, rounded: bool | np.ndarray) -> HostOrDevice:
        """`table`, held, where flags follow their numbers. A mean follows only observed ones."""
        table, gaps = self.held(table, rounded), self.xp.isnan(self.x)
        for own in self._flags():
            whole = np.broadcast_to(rounded, len(self.schema))[own.category]
            due = gaps[:, own.category] & (whole | ~gaps[:, np.array(own.columns)].any(axis=1))
            table = self.held(own.flagged(table, due), rounded)
        return table

    def _with(self, numbers: HostOrDevice) -> HostOrDevice:
        return join(numbers, self.codes, self.levels)

    def _beside_levels(self, table: HostOrDevice) -> HostOrDevice:
        for own in self.zeros:
            table = own.held(table, self.levels)
        return table

    def _bound_by_levels(self, table: HostOrDevice) -> HostOrDevice:
        """(n, d) the cells that their levels would not let move to either side."""
        numbers, codes = split(table, self.levels)
        ends = (join(self.xp.full_like(numbers, e), codes, self.levels) for e in (-np.inf, np.inf))
        low, high = map(self._beside_levels, ends)
        return cast(HostOrDevice, (table <= low) | (table >= high))

    def _conflicts(self, table: HostOrDevice, place: int, drawn: bool) -> HostOrDevice:
        """(n, levels) with the known cells; and far less, with the drawn ones.

        A mean rules nothing out, since it may lie off a point mass that is likely.
        """
        known = join(self.determined, split(table, self.levels)[1], self.levels)
        cost = self.xp.zeros((len(table), self.levels[place]))
        for own in self.zeros:
            cost += 1000 * own.conflicts(self.schema.legal(known), self.levels, place)
            if drawn and not (isinstance(own, LevelRanges) and own.constant):
                cost += own.conflicts(table, self.levels, place)
        return cost

    def _related(
        self, table: HostOrDevice, rounded: bool | np.ndarray, first: HostOrDevice | None = None
    ) -> HostOrDevice:
        """`table`, held, with the relations imposed. The cells that go `first` lead the others.

        So does any that a relation takes past a bound, once it is back there.
        """
        xp, table = self.xp, self._flagged(table, rounded)

        def step(state: tuple[HostOrDevice, HostOrDevice]) -> tuple[HostOrDevice, HostOrDevice]:
            (numbers, codes), given = split(state[0], self.levels), self.given
            for leaders in state[1], first:
                if leaders is not None and (xp is not np or leaders.any()):
                    leading = xp.where(split(leaders, self.levels)[0], numbers, np.nan)
                    given = impose(self.relations, given, leading)[0]
            derived = join(impose(self.relations, given, numbers)[0], codes, self.levels)
            moved = xp.abs(self.held(derived, False) - derived) > 0
            # A row that is at rest keeps its leaders, and so its cells.
            moved = xp.where(moved.any(axis=1, keepdims=True), moved, state[1])
            return self._flagged(derived, rounded), moved

        if not self.relations:
            return table
        state, rounds = (table, xp.zeros(table.shape, bool)), 1 if self.floors is None else _ROUNDS
        if xp is not np:
            return cast(HostOrDevice, jax.lax.fori_loop(0, rounds, lambda _, s: step(s), state)[0])
        for _ in range(rounds):
            if not (state := step(state))[1].any():
                break
        return state[0]


def floors_of(x: np.ndarray, schema: Schema) -> np.ndarray:
    """(numbers,) half the least value of each column that is always positive, and else -inf."""
    least = np.fmin.reduce(x)
    half = np.where([column.kind == "whole" for column in schema], np.ceil(least / 2), least / 2)
    return split(np.where(least > 0, half, -np.inf), schema.levels)[0]


def as_shift(shift: Shift, schema: Schema) -> HostOrDevice:
    """(d,) from what the user gave."""
    listed = cast(Any, shift)
    if hasattr(shift, "items"):  # a pandas Series too
        listed = [0.0] * len(schema)
        for column, amount in shift.items():
            listed[checks.position_of(column, schema.names, len(schema))] = amount
    xp = array_module(is_concrete(listed))
    try:
        amounts = xp.asarray(listed, float)
    except (TypeError, ValueError):
        amounts = np.empty(0)
    if amounts.shape != (len(schema),) or (xp is np and not np.isfinite(amounts).all()):
        raise ValueError(
            f"shift must be a dict of finite numbers by column, or one for each of the "
            f"{len(schema)} columns, not {shift!r}."
        )
    for j, (column, amount) in enumerate(zip(schema, listed, strict=True)):
        # Every cell of a traced array is traced, so its categories' are just ignored.
        if not column.is_numeric and (amount if is_concrete(amount) else listed is not shift):
            raise ValueError(
                f"shift moves numbers, and column {checks.label(j, schema.names)} holds none."
            )
    return cast(HostOrDevice, amounts * np.array([column.is_numeric for column in schema], float))
