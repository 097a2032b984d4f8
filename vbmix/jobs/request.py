"""What every job is given."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, Self, cast

import jax
import numpy as np

from vbmix.core import checks
from vbmix.core.columns.intervals import CellTable, HostCells, Intervals
from vbmix.core.columns.schema import Schema
from vbmix.core.data.layout import Data, prepare
from vbmix.core.data.pilot import PILOT_ROWS, draw_pilot, needs_pilot
from vbmix.core.fit import fit
from vbmix.core.large.chunks import iterate_chunks
from vbmix.core.model import Model
from vbmix.core.result import Fit, FitT
from vbmix.core.run import Status
from vbmix.core.runtime import progress
from vbmix.core.sweeps.folds import group_codes
from vbmix.core.types import Counted, DataT, Key, RowValues, StateT, StatisticsT, Targets
from vbmix.core.warm_start import Start
from vbmix.student.model import StudentMixture
from vbmix.student.settings import check_width

WIDE = 40
_USUAL_COPIES = 10  # of a row, on average


def is_usable(fit: Fit) -> bool:
    """Whether a job can build on this fit."""
    return Status(int(fit.status)).is_usable


def distinct_rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `x`, sorted, and (n,) each row's place among them. Gaps are equal."""
    rows, place = np.unique(np.nan_to_num(x, nan=np.inf), axis=0, return_inverse=True)
    return np.where(np.isinf(rows), np.nan, rows), place.reshape(-1)


def as_counts(weights: np.ndarray | None, weight_type: str | None) -> np.ndarray | None:
    """(n,) checked weights as the numbers of rows that they are worth.

    Survey weights are scaled to add up to Kish's effective sample size, (Σw)² / Σw².
    """
    checks.check_choice("weight_type", weight_type, (None, "frequency", "survey"))
    if weights is None or weight_type == "frequency":
        return weights
    if weight_type == "survey":
        weights = weights / weights.max()
        return np.asarray(weights * weights.sum() / (weights @ weights))
    if weights.sum() > _USUAL_COPIES * np.count_nonzero(weights):
        warnings.warn(
            f"The weights make {np.count_nonzero(weights):,} rows count as {weights.sum():,.0f}, "
            'and the results will be as sure as that. Pass weight_type="survey" if they are '
            'sampling weights, or weight_type="frequency" if they do count rows.',
            stacklevel=5,
        )
    return weights


class Stream(Protocol):
    """Chunks of rows that can be read again and again, such as `vbmix.io.file_chunks`."""

    @property
    def n_rows(self) -> int: ...
    def __iter__(self) -> Iterator[HostCells]: ...


@dataclass(frozen=True)
class Request:
    """A table, and how the user wants it fitted. A setting left None is the job's to choose.

    Attributes:
        source: (n, d) numbers and codes, a stream if `solve` streams, or a binned model's counts.
        covariance: "auto" becomes "factor" for over 40 columns of numbers, and otherwise "full".
        solve: `vbmix.fit`, or `vbmix.fit_stream` with its own options filled in.
        say: takes messages of progress.
        pilot_rows: as for `vbmix.prepare`.
        groups: (n,) codes. Rows of one code are held out together.
    """

    key: Key
    source: CellTable | Stream | Counted
    schema: Schema | None = None
    weights: np.ndarray | None = None
    covariance: str = "auto"
    n_init: int | None = None
    max_iter: int | None = None
    tol: float | None = None
    solve: Callable[..., Fit] = fit
    say: Callable[[str], None] = progress.say
    pilot_rows: int = PILOT_ROWS
    groups: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.covariance == "auto":
            object.__setattr__(self, "covariance", "factor" if self.n_numbers > WIDE else "full")

    @property
    def n_numbers(self) -> int:
        """The number of columns that are no categories."""
        if self.schema is not None:
            return sum(column.is_numeric for column in self.schema)
        return self.source.shape[1] if isinstance(self.source, CellTable) else 0

    @property
    def has_factors(self) -> bool:
        return self.covariance == "factor"

    def model(self, n_components: int, n_factors: int = 8, **settings: Any) -> StudentMixture:
        """With this request's covariance, and no more factors than its table could show."""
        if self.has_factors:
            check_width(self.n_numbers)
            settings["n_factors"] = max(
                min(n_factors, self.n_numbers // 2, 2 * self.n_rows // 3), 1
            )
        return StudentMixture(n_components, covariance=self.covariance, **settings)

    def with_defaults(self, tol: float, n_init: int | None = None) -> Self:
        """Fill in a job's own. On a wide table starts are dear, and `tol` is for each ten cells."""
        if self.has_factors:
            tol, n_init = tol * max(self.n_numbers / 10, 1), 1
        return self.replace(
            tol=tol if self.tol is None else self.tol,
            n_init=n_init if self.n_init is None else self.n_init,
        )

    def with_design(self, weight_type: str | None, groups: Targets | None) -> Self:
        """With what the user says of how the rows were sampled."""
        codes = None if groups is None else np.asarray(group_codes(groups, self.n_rows))
        if codes is not None and not np.ptp(codes[self.row_weights > 0]):
            raise ValueError("groups puts all the rows in one group, so none can be held out.")
        return self.replace(weights=as_counts(self.weights, weight_type), groups=codes)

    @property
    def is_streamed(self) -> bool:
        return self.solve is not fit

    @property
    def checkpoint(self) -> str | os.PathLike[str] | None:
        """The file in which a streamed fit keeps its progress."""
        return getattr(self.solve, "keywords", {}).get("checkpoint")

    @property
    def x(self) -> np.ndarray:
        """(n, d) the rows of a table in memory."""
        if not isinstance(self.source, CellTable):
            raise TypeError("This needs the rows in memory, not a stream or counts.")
        return np.asarray(self.source)  # which refuses intervals

    @property
    def cells(self) -> HostCells:
        """The same, where they may be intervals."""
        return self.source if isinstance(self.source, Intervals) else self.x

    @property
    def rows(self) -> HostCells | Stream:
        """The rows, in memory or not."""
        return cast(Stream, self.source) if self.is_streamed else self.cells

    @property
    def n_rows(self) -> int:
        return len(self.rows) if isinstance(self.rows, HostCells) else self.rows.n_rows

    @property
    def row_weights(self) -> np.ndarray:
        """(n,) the weights of a table in memory, equal if none were given."""
        return np.ones(len(self.cells)) if self.weights is None else np.asarray(self.weights)

    @property
    def total_weight(self) -> float:
        """The number of rows, each counted by its weight."""
        return self.n_rows if self.weights is None else float(np.sum(self.weights))

    def generator(self) -> np.random.Generator:
        """For draws on the host, seeded by the key."""
        return np.random.default_rng(np.asarray(jax.random.key_data(self.key)))

    def chunks(self) -> Iterator[np.ndarray]:
        """The rows in order, a chunk at a time."""
        return iterate_chunks(self.rows)

    def sample(self) -> Self:
        """This request for rows in memory: all of a short table, or the pilot of a long one."""
        if not self.is_streamed and not needs_pilot(self.n_rows, self.pilot_rows):
            return self
        given = np.broadcast_to(1.0, self.n_rows) if self.weights is None else self.weights
        levels = self.schema.levels if self.schema else ()
        chosen, x, weights = draw_pilot(self.chunks, self.pilot_rows, given, None, levels)
        if self.weights is not None:
            # Rows of fractional weight stand for those that were passed over too.
            weights = weights * max(min(self.total_weight, len(x)) / weights.sum(), 1)
        plain = self.weights is None and np.all(weights == 1)
        groups = None if self.groups is None else self.groups[chosen]
        return self.replace(source=x, weights=None if plain else weights, solve=fit, groups=groups)

    def distinct(self) -> Self:
        """Rows in memory, sorted, with copies joined into weights. Order and copies then agree."""
        kept = self.row_weights > 0
        table = self.x if self.groups is None else np.column_stack([self.x, self.groups])
        rows, place = distinct_rows(table[kept])
        return self.replace(
            source=rows[:, : self.x.shape[1]],
            weights=np.bincount(place, self.row_weights[kept]),
            groups=None if self.groups is None else rows[:, -1].astype(int),
        )

    def in_memory_if_short(self) -> Self:
        """A stream that is no longer than its own sample is fitted as any other table."""
        short = self.is_streamed and not needs_pilot(self.n_rows, self.pilot_rows)
        return self.sample() if short else self

    def replace(self, **changes: Any) -> Self:
        """This request with some settings changed."""
        return dataclasses.replace(self, **changes)

    def fit(
        self,
        model: Model[StateT, DataT, StatisticsT, FitT],
        labels: RowValues | None = None,
        start: Start | None = None,
    ) -> FitT:
        """One plain fit of `model` to the table."""
        loop: dict[str, Any] = {"n_init": self.n_init, "max_iter": self.max_iter, "tol": self.tol}
        loop["start"] = start
        own_layout = self.pilot_rows != PILOT_ROWS or getattr(model, "covariance", "") == "factor"
        if own_layout and not self.is_streamed:
            return fit(model, self.key, self.prepared(labels), **loop)
        table = {"weights": self.weights, "labels": labels, "schema": self.schema}
        return cast(FitT, self.solve(model, self.key, self.source, **table, **loop))

    def prepared(self, labels: RowValues | None = None) -> Data:
        """The table laid out for fitting."""
        data = prepare(
            self.cells, self.weights, labels, schema=self.schema, pilot_rows=self.pilot_rows
        )
        if not self.has_factors:
            return data
        # Their kernel is the same for any gaps, so that all the fits of a job can share it.
        return data.replace(widths=(0,), pilot=data.pilot and data.pilot.replace(widths=(0,)))
