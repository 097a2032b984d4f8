"""Confidence intervals from standard errors, and a table of both by component and column."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import narwhals.stable.v2 as nw
import numpy as np
import scipy.special

from vbmix.core.columns.codes import Levels
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import array_module, is_concrete, to_jax
from vbmix.core.types import HostOrDevice, Scalar
from vbmix.core.uncertainty.jackknife import Parameters, Uncertainty

_MOST_PRINTED = 6  # columns whose scale matrices are printed whole


def intervals(found: Uncertainty, level: Scalar) -> tuple[Parameters, Parameters]:
    """Wald intervals: on the logits of shares, and the logarithms of df and of diagonal scales."""
    xp = array_module(on_host := is_concrete((found, level)))
    special = scipy.special if on_host else jax.scipy.special
    found = jax.tree.map(xp.asarray, found)
    z = special.ndtri((1 + level) / 2).astype(found.rows.dtype)
    # Student's quantile by Cornish and Fisher's series, and Bessel's correction.
    df = xp.maximum(found.rows - 1, 2)
    t = z + (z**3 + z) / (4 * df) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * df**2)
    t *= xp.sqrt(1 + 1 / df)

    def margin(error: HostOrDevice) -> HostOrDevice:
        further = error.ndim - t.ndim  # axes; the background has none for its component
        return error * (z if further < 0 else t.reshape(t.shape + (1,) * further))

    def positive(value: HostOrDevice, shift: HostOrDevice) -> HostOrDevice:
        return value * xp.exp(shift / xp.where(value > 0, value, np.inf))

    def share(value: HostOrDevice, shift: HostOrDevice) -> HostOrDevice:
        slope = xp.where((value > 0) & (value < 1), value * (1 - value), np.inf)
        return special.expit(special.logit(value) + shift / slope)

    def matrix(value: HostOrDevice, shift: HostOrDevice) -> HostOrDevice:
        diagonal = xp.broadcast_to(np.eye(value.shape[-1], dtype=bool), value.shape)
        return xp.where(diagonal, positive(value * diagonal, shift), value + shift)

    forms = (share, xp.add, matrix, positive, share, share)
    up = jax.tree.map(margin, found.with_prior)
    lower, upper = (
        Parameters(*map(jax.tree.map, forms, found.estimates, shifts))
        for shifts in (jax.tree.map(xp.negative, up), up)
    )
    return to_jax((lower, upper))


class SummaryRow(NamedTuple):
    """One parameter of a `ParameterSummary`.

    Attributes:
        component: its number, or -1 for the background.
        parameter: "weight", "mean", "scale", "df" or "probability".
        column: the column's name, or its position as text; None for a weight and for df.
        other: a scale's second column, or a probability's level; otherwise None.
        estimate: as the fit has it.
        standard_error: by the infinitesimal jackknife.
        lower: the interval's lower end.
        upper: its upper end.
    """

    component: int
    parameter: str
    column: str | None
    other: str | None
    estimate: float
    standard_error: float
    lower: float
    upper: float


@dataclass(frozen=True)
class ParameterSummary:
    """What `fit.summary` returns. It prints as a table.

    Attributes:
        rows: a `SummaryRow` for each parameter that was estimated, component by component.
        level: the coverage that the intervals aim at.
        library: that of the table, if it was a frame; otherwise "polars".
    """

    rows: tuple[SummaryRow, ...]
    level: float
    library: str = "polars"

    def to_frame(self, library: str | None = None) -> Any:
        """The rows as a frame of "pandas", "polars" or "pyarrow"; by default, of `library`."""
        columns = dict(
            zip(SummaryRow._fields, map(list, zip(*self.rows, strict=True)), strict=True)
        )
        return nw.from_dict(columns, backend=library or self.library).to_native()  # type: ignore[arg-type]

    def __repr__(self) -> str:
        is_wide = len({row.column for row in self.rows if row.parameter == "mean"}) > _MOST_PRINTED
        shown = [
            row
            for row in self.rows
            if not (is_wide and row.parameter == "scale" and row.column != row.other)
        ]
        ends = [f"{50 + sign * 50 * self.level:.4g}%" for sign in (-1, 1)]
        lines = [["component", "parameter", "estimate", "std. error", *ends], *map(_cells, shown)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = [
            "  ".join(f"{c:{side}{w}}" for c, side, w in zip(line, "<<>>>>", widths, strict=True))
            for line in lines
        ]
        if len(shown) < len(self.rows):
            text.append("The scales off the diagonal are in to_frame().")
        return "\n".join(text)


def _cells(row: SummaryRow) -> list[str]:
    """Each number to the second digit of the standard error."""
    names = ", ".join(dict.fromkeys(name for name in (row.column, row.other) if name is not None))
    if row.parameter == "probability":
        names = f"{row.column} = {row.other}"
    error = row.standard_error
    places = 1 - int(np.floor(np.log10(error))) if 0 < error < np.inf else 3
    form = f".{max(places, 0)}f" if places < 8 and abs(row.estimate) < 1e12 else ".3e"
    component = "background" if row.component < 0 else str(row.component)
    return [component, f"{row.parameter} {names}".strip(), *(f"{n:{form}}" for n in row[4:])]


def summary_rows(
    parts: Sequence[Parameters], levels: Levels, names: Sequence[str] | None, schema: Schema | None
) -> Iterator[SummaryRow]:
    """From the estimates, the errors and the two ends. What the model fixes is left out."""
    found = jax.tree.map(lambda *own: np.stack(own, axis=-1).astype(float), *parts)
    levels = levels or (0,) * found.means.shape[1]
    names = names or list(map(str, range(len(levels))))
    numbers = [name for name, count in zip(names, levels, strict=True) if not count]
    for k in np.flatnonzero(found.weights[:, 0] > 0).tolist():
        own: list[Any] = [("weight", None, None, found.weights[k])]
        own += [("mean", name, None, found.means[k, j]) for j, name in enumerate(numbers)]
        if found.scales is not None:
            pairs = itertools.combinations_with_replacement(range(len(numbers)), 2)
            own += [("scale", numbers[i], numbers[j], found.scales[k, i, j]) for i, j in pairs]
        if found.df is not None:
            own.append(("df", None, None, found.df[k]))
        for place, table in zip(
            np.flatnonzero(levels).tolist(), found.level_probabilities, strict=True
        ):
            labels = list(schema)[place].levels if schema else range(levels[place])
            named = zip(labels, table[k], strict=False)  # a column that is set aside has no levels
            own += [("probability", names[place], str(label), row) for label, row in named]
        for *what, row in own:
            if row[1] != 0 or what[0] == "mean":
                yield SummaryRow(k, *what, *row.tolist())
    if found.background_weight is not None and found.background_weight[0] > 0:
        yield SummaryRow(-1, "weight", None, None, *found.background_weight.tolist())
