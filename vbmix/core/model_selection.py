"""Compare fits with different numbers of components."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, cast

import numpy as np

from vbmix.core import checks
from vbmix.core.columns.schema import Schema
from vbmix.core.fit import fit, prepare_for
from vbmix.core.model import Model
from vbmix.core.result import FitT
from vbmix.core.run import Status
from vbmix.core.types import DataT, FitInput, Key, RowValues, StateT, StatisticsT


class SweepRow(NamedTuple, Generic[FitT]):
    """One fit of a sweep.

    Attributes:
        n_components: its K.
        objective: its objective; NaN if fitting raised.
        score: its objective, or its penalised criterion if it has one; NaN if it failed.
        status: how it ended.
        reason: the message of that status, or of the error.
        fit: the fit; None if fitting raised.
    """

    n_components: int
    objective: float
    score: float
    status: Status
    reason: str
    fit: FitT | None


@dataclass(frozen=True)
class Sweep(Generic[FitT]):
    """What `sweep_components` returns. It prints as a table.

    Attributes:
        rows: a `SweepRow` for each number of components, best first and failures last.

    Examples:
        >>> sweep = vbmix.sweep_components(vbmix.StudentMixture(1), key, x, [1, 2], n_init=1)
        >>> [row.n_components for row in sweep.rows]
        [2, 1]
    """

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

    Each number compiles its own program. `fit_many` with `n_active` needs only one.

    Args:
        model: a model with `n_components`, whose own value is not used.
        key: a key from `jax.random.key`.
        x: (n, d) rows, or whatever else `vbmix.fit` takes for this model.
        n_components: the numbers to try.
        weights: (n,) row weights; a row of weight 2 counts as two rows. None gives each row 1.
        labels: (n,) class numbers, -1 where unknown. With None, no row has a label.
        schema: says which columns are categories. With None, all are numbers.
        **options: passed to `vbmix.fit`, such as `n_init`.

    Returns:
        The fits, ranked by their objective, or by their `criterion` if they have one.

    Examples:
        >>> sweep = vbmix.sweep_components(vbmix.StudentMixture(1), key, x, [1, 2], n_init=1)
        >>> print(sweep.best.n_clusters)
        2
    """
    advice = "There, use jax.vmap(lambda k: vbmix.fit(model, key, x, n_active=k))(sizes)."
    checks.check_on_host("sweep_components", (model, key, x, weights, labels, options), advice)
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
        if schema is not None:  # which the data of a model of numbers do not keep
            result = result.replace(schema=schema)
        status = Status(int(result.status))
        score = getattr(result, "criterion", result.objective) if status.is_usable else np.nan
        rows.append(
            SweepRow(count, float(result.objective), float(score), status, status.message, result)
        )
    return Sweep(tuple(sorted(rows, key=lambda row: np.nan_to_num(-row.score, nan=np.inf))))
