"""Compare fits with different numbers of components."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, cast

import numpy as np

from vbmix.core.columns.schema import Schema
from vbmix.core.fit import fit, prepare_for
from vbmix.core.model import Model
from vbmix.core.result import FitT
from vbmix.core.run import Status
from vbmix.core.types import DataT, FitInput, Key, RowValues, StateT, StatisticsT


class SweepRow(NamedTuple, Generic[FitT]):
    """One fit of a sweep. `score` is its bound, or its penalised criterion if it has one."""

    n_components: int
    objective: float
    score: float
    status: Status
    reason: str
    fit: FitT | None


@dataclass(frozen=True)
class Sweep(Generic[FitT]):
    """The rows of a sweep, best first and failures last. It prints as a table."""

    rows: tuple[SweepRow[FitT], ...]

    @property
    def best(self) -> FitT:
        """The fit of highest score."""
        if np.isnan(self.rows[0].score):
            raise RuntimeError(f"Every fit of the sweep failed:\n{self}")
        return cast(FitT, self.rows[0].fit)  # a row with a score has a fit

    def __repr__(self) -> str:
        lines = [f"{'K':>3}  {'objective':>14}  {'score':>14}  status"]
        for row in self.rows:
            status = row.status.name + (f": {row.reason}" if row.status else "")
            lines.append(
                f"{row.n_components:>3}  {row.objective:>14.3f}  {row.score:>14.3f}  {status}"
            )
        return "\n".join(lines)


def sweep_components(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    x: FitInput,
    n_components: Iterable[int],
    *,
    weights: RowValues | None = None,
    labels: RowValues | None = None,
    schema: Schema | None = None,
    **options: Any,
) -> Sweep[FitT]:
    """Fit `model` with each number of components. One that fails is reported and ranked last.

    Each number compiles its own program. `options` go to `vbmix.fit`.
    """
    counts = sorted(set(n_components))
    if not counts or not hasattr(model, "n_components"):
        raise ValueError("A sweep needs a model with n_components, and at least one number to try.")
    data = prepare_for(model, x, weights, labels, schema)
    rows: list[SweepRow[FitT]] = []
    for count in counts:
        try:
            result = fit(model.replace(n_components=count), key, data, **options)
        except ValueError as error:
            rows.append(SweepRow(count, np.nan, np.nan, Status.INVALID_DATA, str(error), None))
            continue
        status = Status(int(result.status))
        score = getattr(result, "criterion", result.objective) if status.is_usable else np.nan
        rows.append(
            SweepRow(count, float(result.objective), float(score), status, status.message, result)
        )
    return Sweep(tuple(sorted(rows, key=lambda row: np.nan_to_num(-row.score, nan=np.inf))))
