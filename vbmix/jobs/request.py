"""What every job is given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jax import Array

from vbmix.core.chunks import iterate_chunks
from vbmix.core.data import Data, prepare
from vbmix.core.fitting import fit
from vbmix.core.model import Model
from vbmix.core.planning import PILOT_ROWS, needs_pilot, pilot_positions
from vbmix.core.schema import Schema, unused


def _silent(message: str) -> None:
    """Jobs report progress only to a caller that asks."""


@dataclass(frozen=True)
class Request:
    """A table, and how the user wants it fitted. A setting left None is the job's to choose.

    Attributes:
        x: (n, d) numbers and codes, or `vbmix.io.file_chunks` if `solve` streams.
        solve: `vbmix.fit`, or `vbmix.fit_stream` with its own options filled in.
        say: takes messages of progress.
        pilot_rows: as for `vbmix.prepare`.
    """

    key: Array
    x: Any
    schema: Schema | None = None
    weights: Any = None
    covariance: str = "full"
    n_init: int | None = None
    max_iter: int | None = None
    tol: float | None = None
    solve: Callable[..., Any] = fit
    say: Callable[[str], None] = _silent
    pilot_rows: int = PILOT_ROWS

    @property
    def is_streamed(self) -> bool:
        return self.solve is not fit

    @property
    def row_weights(self) -> np.ndarray:
        """(n,) the weights of a table in memory, equal if none were given."""
        return np.ones(len(self.x)) if self.weights is None else np.asarray(self.weights)

    def chunks(self) -> Iterator[np.ndarray]:
        """The rows in order, a chunk at a time."""
        return iterate_chunks(self.x)

    def sample(self) -> Self:
        """This request for rows in memory: all of a short table, or the pilot of a long one."""
        n_rows = self.x.n_rows if self.is_streamed else len(self.x)
        if not self.is_streamed and not needs_pilot(n_rows, self.pilot_rows):
            return self
        chosen, start, parts = pilot_positions(n_rows, self.pilot_rows, self.weights), 0, []
        for chunk in self.chunks():
            parts.append(chunk[chosen[(start <= chosen) & (chosen < start + len(chunk))] - start])
            start += len(chunk)
        x = np.concatenate(parts)
        # A rare column may be absent from the sample. Any value then stands in, to no effect.
        x[0, np.isnan(x).all(axis=0) & ~unused(self.schema, x.shape[1])] = 0
        weights = None if self.weights is None else self.weights[chosen]
        return self.but(x=x, weights=weights, solve=fit)

    def in_memory_if_short(self) -> Self:
        """A stream that is no longer than its own sample is fitted as any other table."""
        short = self.is_streamed and not needs_pilot(self.x.n_rows, self.pilot_rows)
        return self.sample() if short else self

    def but(self, **changes: Any) -> Self:
        """This request with some settings changed."""
        return replace(self, **changes)

    def fit(self, model: Model, labels: Any = None) -> Any:
        """One plain fit of `model` to the table."""
        loop: dict[str, Any] = {"n_init": self.n_init, "max_iter": self.max_iter, "tol": self.tol}
        if self.pilot_rows != PILOT_ROWS and not self.is_streamed:
            return fit(model, self.key, self.prepared(labels), **loop)
        table = {"weights": self.weights, "labels": labels, "schema": self.schema}
        return self.solve(model, self.key, self.x, **table, **loop)

    def prepared(self, labels: Any = None) -> Data:
        """The table laid out for fitting."""
        return prepare(self.x, self.weights, labels, schema=self.schema, pilot_rows=self.pilot_rows)
