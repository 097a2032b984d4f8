"""`BinMarginalMixture`: its settings, wired to the shared loop.

The method is from Antonazzo, Biernacki and Keribin, "Frugal Gaussian clustering of huge imbalanced
datasets through a bin-marginal approach".
"""

import dataclasses
import warnings
from functools import partial
from typing import ClassVar, Never

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.binned import em
from vbmix.binned.counts import MIN_BINS
from vbmix.binned.density import BinMarginalState
from vbmix.binned.histogram import Histogram, as_histogram
from vbmix.binned.lbfgs import polish
from vbmix.binned.repair import is_ambiguous, share_indistinct
from vbmix.binned.result import AmbiguousFitWarning, BinMarginalFit
from vbmix.binned.starts import scan_start
from vbmix.core import checks
from vbmix.core.data.frame import Frame
from vbmix.core.data.layout import Data
from vbmix.core.model import Info, Model
from vbmix.core.pytree import is_concrete, select, static
from vbmix.core.runtime.jit import full_precision, quick_jit
from vbmix.core.types import FitInput, Key, RowValues


class BinMarginalMixture(Model[BinMarginalState, Histogram, Never, BinMarginalFit]):
    """A mixture of Gaussians with diagonal covariances, fitted to the columns' histograms alone.

    `vbmix.fit`, `init` and `step` take a `BinCounts`, or any rows that one can be made from. The
    objective is the composite log likelihood: the sum over the cells of the log of their bin's
    probability divided by its width.

    Attributes:
        n_components: K.
        n_bins: bins for each column when rows are given; a `BinCounts` brings its own.

    Examples:
        >>> counts = vbmix.BinCounts.from_rows(x[100:])  # clusters of 100 and 200 rows
        >>> binned = vbmix.fit(vbmix.BinMarginalMixture(2), key, counts)
        >>> print(np.round(binned.weights, 1), np.round(binned.means[0]))
        [0.7 0.3] [3. 3.]
    """

    n_components: int = static()
    _: dataclasses.KW_ONLY
    n_bins: int = static(default=100)

    fit_type: ClassVar = BinMarginalFit
    # A class of one row in ten thousand changes the objective very little per row.
    default_tol: ClassVar[float] = 1e-8

    def __post_init__(self) -> None:
        checks.check_count("n_components", self.n_components)
        checks.check_count("n_bins", self.n_bins, MIN_BINS)

    def init(self, key: Key, data: FitInput) -> BinMarginalState:
        """The scan start, which is at or near an optimum already."""
        return super().init(key, self.prepare(data, None, None))

    def step(self, state: BinMarginalState, data: FitInput) -> tuple[BinMarginalState, Info]:
        """One step of EM: the next state, and the objective of the state passed in."""
        return super().step(state, self.prepare(data, None, None))

    def prepare(
        self, x: FitInput, weights: RowValues | None, labels: RowValues | None
    ) -> Histogram:
        """The histograms to fit, from a `BinCounts` or from (n, d) rows. It takes no labels."""
        if labels is not None or (isinstance(x, Data) and x.labels is not None):
            raise ValueError(
                "BinMarginalMixture takes no labels, since its counts do not keep rows. "
                "Use StudentMixture."
            )
        if isinstance(x, Data):
            self.check_levels(x.levels, x.columns)
            self.check_intervals(x)
        if isinstance(x, Histogram) and weights is None:
            return x
        return as_histogram(x, weights, self.n_bins)

    def check(self, data: Histogram) -> None:
        """Raise if the grid is too coarse for K components, and warn if it misses a column."""
        n_bins, needed = data.counts.shape[1], 4 * self.n_components - 1
        if n_bins < needed:
            raise ValueError(
                f"A grid of {n_bins} bins is too coarse to identify {self.n_components} "
                f"components; n_bins must be at least {needed}."
            )
        if is_concrete(data.counts):
            _check_occupancy(np.asarray(data.counts), self.n_components, data.columns)

    @full_precision
    def start(self, key: Key, data: Histogram, number: Array) -> BinMarginalState:
        """The scan start if `number` is 0, and otherwise a random one."""
        mixture = scan_start(self.n_components, data.counts, key, number)
        return BinMarginalState(data.frame, *_in_order(mixture, jnp.arange(self.n_components)))

    @full_precision
    def advance(self, state: BinMarginalState, data: Histogram) -> tuple[BinMarginalState, Info]:
        """One step of EM: the next state, and the objective of the state passed in."""
        if state.mean.shape[1] != len(data.counts):
            raise ValueError(
                f"The state has {state.mean.shape[1]} columns and the data {len(data.counts)}."
            )
        mixture, loss = em.em_step(state.on_grid(data.frame), data.counts)
        return BinMarginalState(data.frame, *mixture), Info(data.saturated - loss.sum())

    def restart(self, key: Key, data: Histogram, state: BinMarginalState) -> BinMarginalState:
        """A state for `data` from another fit's `state`, or the scan start if that is better."""
        # Which components share a Gaussian in a column is for these counts to say.
        moved = state.on_grid(data.frame)
        log_weight, mean, sd = (field.astype(data.counts.dtype) for field in moved[:3])
        apart = jnp.broadcast_to(
            jnp.arange(len(mean), dtype=moved.group.dtype)[:, None], mean.shape
        )
        free = em.Mixture(log_weight, mean, jnp.maximum(sd, em.MIN_VARIANCE**0.5), apart)
        free = em.em_steps(free, data.counts, 20, hold_weights=False)[0]
        tied = share_indistinct(polish(free, data.counts)[0], data.counts)
        warm, loss = polish(tied, data.counts)
        # No step can part two components that were one in a column, but the scan can.
        ranks = jnp.argsort(jnp.argsort(-log_weight))
        scanned = _in_order(scan_start(self.n_components, data.counts, key, jnp.array(0)), ranks)
        better = em.e_step(scanned, data.counts)[0].sum() < loss - 0.01
        return BinMarginalState(data.frame, *select(better, scanned, warm))

    def coordinates(self, state: BinMarginalState) -> tuple[Frame, Array, Array, Array]:
        """The units, (K,) log weights, and (K, d) means and log standard deviations."""
        # A step moves a state of another grid to this one, so the frame can change too.
        return state.frame, state.log_weight, state.mean, jnp.log(state.sd)

    def at_coordinates(
        self, state: BinMarginalState, coordinates: tuple[Frame, Array, Array, Array]
    ) -> BinMarginalState:
        """`state` at those coordinates, no variance below that of one bin."""
        frame, logit, mean, log_sd = coordinates
        sd = jnp.maximum(jnp.exp(log_sd), em.MIN_VARIANCE**0.5)
        return BinMarginalState(frame, jax.nn.log_softmax(logit), mean, sd, state.group)

    def conclude(self, fit: BinMarginalFit, data: Histogram) -> BinMarginalFit:
        """`fit` with its `criterion` and `ambiguous`, and a warning if it is ambiguous."""
        criterion, ambiguous = _assess(fit.state, data)
        if is_concrete(ambiguous) and ambiguous:
            warnings.warn(
                "Two clusters are of about the same size, so the histograms cannot say which peak "
                "of one column goes with which of another, and predictions may be wrong. "
                "fit.refine(rows) settles it.",
                AmbiguousFitWarning,
                stacklevel=3,
            )
        return fit.replace(criterion=criterion, ambiguous=ambiguous, columns=data.columns)


def _in_order(mixture: em.Mixture, ranks: Array) -> em.Mixture:
    """With the components placed so that their weights have these ranks, 0 for the largest."""
    return mixture.reordered(jnp.argsort(-mixture.log_weight)[ranks])


@partial(quick_jit, work="hot")
def _assess(state: BinMarginalState, data: Histogram) -> tuple[Array, Array]:
    """The criterion, and whether the fit is ambiguous."""
    mixture = state.on_grid(data.frame)
    n_parameters = state.n_parameters.astype(data.counts.dtype)
    penalty = n_parameters / 2 * jnp.log(jnp.maximum(data.total_weight, 1))
    criterion = -em.e_step(mixture, data.counts)[0].sum() - penalty
    ambiguous = data.valid & is_ambiguous(mixture, data.total_weight)
    return jnp.where(data.valid, criterion, jnp.nan), ambiguous


def _check_occupancy(counts: np.ndarray, n_components: int, names: tuple[str, ...] | None) -> None:
    """Refuse counts that cannot hold K clusters, and warn of a grid that misses its column."""
    occupied = np.count_nonzero(counts, axis=1)
    if np.log(occupied).sum() < np.log(n_components) - 1e-9:
        raise ValueError(
            f"The rows fill only {occupied.prod()} of the grid's cells, too few for "
            f"{n_components} components. Use fewer components, more rows or a finer grid."
        )
    shares = counts / counts.sum(axis=1, keepdims=True)
    outside = shares[:, 0] + shares[:, -1] > 0.5
    crowded = (occupied > 5) & (np.sort(shares, axis=1)[:, -2:].sum(axis=1) > 0.98)
    if (poor := np.flatnonzero(outside | crowded)).size:
        column = poor[0]
        where = "outside the bounds" if outside[column] else "in two bins"
        warnings.warn(
            f"Most of column {names[column] if names else int(column)!r} falls {where}. Give "
            "BinCounts.from_rows other bounds or more bins, or transform the column.",
            stacklevel=4,
        )
