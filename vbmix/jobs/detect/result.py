"""What the detect job returns: for each row, how rarely an ordinary one looks as strange."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from vbmix.core.columns.codes import join, sizes, split
from vbmix.core.columns.intervals import Intervals
from vbmix.core.columns.schema import invalid_codes, new_rows
from vbmix.core.pytree import Record, added, array_module, is_concrete, static
from vbmix.core.runtime.jit import in_float64_if_eager, is_eager
from vbmix.core.types import HostOrDevice, TableLike
from vbmix.jobs.cells import CellModel
from vbmix.jobs.censoring.model import IntervalModel
from vbmix.jobs.detect.conformal import Conformal, log_tails
from vbmix.jobs.members.conditionals import chunks
from vbmix.student.categorical import CONCENTRATION
from vbmix.student.cellwise.flags import Cells
from vbmix.student.predict.outliers import Outliers
from vbmix.student.result import StudentFit

_EDGE = 4  # draws, too few to tell a share
_CHORDS = 40


class Ranking(NamedTuple):
    """The fields of a `DetectorFit` that an estimator keeps as `ranking_`."""

    members: tuple[StudentFit, ...]
    references: HostOrDevice | None
    seed: int = 0


class DetectorFit(Record):
    """What `vbmix.fit_detector` returns. It is a pytree, and its methods work under `jit`.

    Attributes:
        base_fit: the detailed fit to the table as it is.
        members: the coarse fits, fold after fold. They rank rows by the least of their log tail
            probabilities.
        references: only in a result of 0.2 or 0.3, (2, draws) that least value, sorted, for
            ordinary rows: whole, and with half their cells blanked.
        seed: of the draws from `base_fit` that stood for such rows.
        level: the p-value under which a row is an outlier.
        cell_model: judges cells, each on its column's own scale. None leaves that to `base_fit`.
        conformal: what the members made of the rows that they never saw.
        intervals: puts its mean in each interval cell, as it did in the table that was fitted.

    Examples:
        >>> detector = vbmix.fit_detector(key, x)
        >>> x[1] = [30, -30]
        >>> print(detector.outliers(x).flag[:3])
        [False  True False]
    """

    base_fit: StudentFit
    members: tuple[StudentFit, ...] = ()
    references: HostOrDevice | None = None
    seed: int = static(default=0)
    level: float = 0.01
    cell_model: CellModel | None = added(5)
    conformal: Conformal | None = added(5)
    intervals: IntervalModel | None = added(5)

    @in_float64_if_eager
    def p_value(self, x: TableLike) -> HostOrDevice:
        """(n,) how rarely an ordinary row with such gaps looks as strange."""
        log_p = self.log_p_value(x)
        return array_module(is_concrete(log_p)).exp(log_p)

    @in_float64_if_eager
    def log_p_value(self, x: TableLike) -> HostOrDevice:
        """(n,) the logarithm of `p_value`, which keeps the furthest rows in order."""
        x, unseen = self._table(x)
        xp, fit = array_module(isinstance(x, np.ndarray)), self.base_fit
        ranked: Callable[..., HostOrDevice] = self._without_folds
        if self.conformal is not None and self.cell_model is not None:
            ranked = functools.partial(self.conformal.log_p_value, self.members, self.cell_model)
        score = np.hstack([ranked(x[rows]) for rows in chunks(len(x))]) if xp is np else ranked(x)
        if not fit.levels:
            return score
        # Good and Turing: a new level is about as likely as all those that were seen once.
        counts = _level_counts(fit, xp)
        new = [(1 + xp.sum(xp.abs(each - 1) < 0.5)) / (2 + each.sum()) for each in counts]
        ceiling = xp.where(split(unseen, fit.levels)[1], xp.log(xp.stack(new))[None], 0)
        return xp.minimum(score, ceiling.min(axis=1).astype(score.dtype))

    @in_float64_if_eager
    def outliers(self, x: TableLike) -> Outliers:
        """The (n,) scores of `base_fit.outliers`, flagged where the p-value is under `level`."""
        log_p = self.log_p_value(x)
        flag = log_p < array_module(is_concrete((log_p, self.level))).log(self.level)
        return self.base_fit.outliers(self._table(x)[0], self.level)._replace(
            flag=cast(Array, flag)
        )

    @in_float64_if_eager
    def cells(self, x: TableLike) -> Cells:
        """Each cell's flag, expected value and deviation, as (n, d). A new level is flagged."""
        x, unseen = self._table(x)
        found, xp = (
            (self.cell_model or self.base_fit).cells(x),
            array_module(isinstance(x, np.ndarray)),
        )
        return found._replace(flag=xp.asarray(found.flag) | unseen)

    def with_gap_reference(self) -> "DetectorFit":
        """This detector with both rows of `references`, as tracing needs."""
        if self.references is None or len(self.references) == 2:
            return self
        with jax.enable_x64(True):
            blanked = _half_blanked(
                self.base_fit, self.members, self.seed, self.references.shape[1]
            )
        blanked = np.maximum(blanked, whole := np.asarray(self.references[0]))
        if np.allclose(_along_chords(whole), whole):  # which those of 0.2 and 0.3 are not
            blanked = _along_chords(blanked)
        both = np.vstack([whole, blanked])
        return self.replace(references=both, seed=0)  # so that detectors share their programs

    def __repr__(self) -> str:
        return f"DetectorFit({self.base_fit!r}, {len(self.members)} members)"

    def _table(self, x: TableLike) -> tuple[HostOrDevice, HostOrDevice]:
        """`x` with its column's rarest level for each new one, and (n, d) where those are."""
        fit = self.base_fit
        n_columns = len(fit.levels) or fit.frame.origin.shape[-1]
        cells = new_rows(x, fit.schema, fit.columns, n_columns, keep_unseen=True)
        ends, unseen = zip(*map(self._with_seen_levels, jax.tree.leaves(cells)), strict=True)
        if not isinstance(cells, Intervals):
            return ends[0], unseen[0]
        return IntervalModel.of(self.intervals, fit).means(Intervals(*ends)), unseen[0]

    def _with_seen_levels(self, x: HostOrDevice) -> tuple[HostOrDevice, HostOrDevice]:
        fit = self.base_fit
        xp = array_module(is_eager((self, x)))
        numbers, codes = split(xp.asarray(x, np.result_type(x.dtype, np.float32)), fit.levels)
        if codes is None:
            return numbers, xp.zeros(x.shape, bool)
        unseen = invalid_codes(x, fit.levels)
        counts = _level_counts(fit, xp)
        rarest = xp.stack([xp.argmin(own) for own in counts]).astype(codes.dtype)
        table = join(numbers, xp.where(unseen, rarest[None], codes), fit.levels)
        return table, join(xp.zeros(numbers.shape, bool), xp.asarray(unseen), fit.levels)

    def _without_folds(self, x: HostOrDevice) -> HostOrDevice:
        """The log p-values of earlier releases, and of a detector whose members failed.

        A row that the detailed fit flags keeps that verdict. Others take the ranking's, doubled,
        since it is a second chance to be flagged.
        """
        xp = array_module(isinstance(x, np.ndarray))
        own = self.base_fit.outliers(_constant(x) if self.members else x, self.level)
        own = jax.tree.map(xp.asarray, own)
        if not self.members:
            background = xp.clip(own.background_probability, 1e-16, 1 - 1e-16)
            least = xp.minimum(own.tail_probability, self.level * (1 - background) / background)
            return xp.log(xp.maximum(least, np.finfo(least.dtype).tiny))
        score = self._rank(x)
        score += np.log(2) - xp.log1p(xp.exp(score))
        return xp.where(own.flag, xp.minimum(score, xp.log(self.level) - 1e-6), score)

    def _rank(self, x: HostOrDevice) -> HostOrDevice:
        """The log share of ordinary rows, with as many gaps, on which the members are as severe."""
        xp = array_module(on_host := isinstance(x, np.ndarray))
        gaps = xp.isnan(x[:, np.array(self.base_fit.levels or [0] * x.shape[1]) != 1])
        needs_both = not on_host or gaps.any()
        references = xp.asarray((self.with_gap_reference() if needs_both else self).references)
        least = log_tails(self.members, x).min(axis=0)
        whole, blanked = (_log_share_below(least, references[row]) for row in (0, -1))
        return whole + xp.minimum(2 * gaps.mean(axis=1), 1) * (blanked - whole)


@functools.lru_cache(maxsize=4)
def _half_blanked(
    detailed: StudentFit, members: tuple[StudentFit, ...], seed: int, n_draws: int
) -> np.ndarray:
    rng = np.random.default_rng(seed)
    draws = ordinary_rows(rng, detailed, n_draws)
    blanked = np.where(rng.random(draws.shape) < 0.5, np.nan, draws)
    return np.sort(log_tails(members, blanked).min(axis=0))


def ordinary_rows(rng: np.random.Generator, fit: StudentFit, n: int) -> np.ndarray:
    """Draws from the clusters, without the background. `fit.sample` takes seconds to compile."""
    (mixture, frame), parts = jax.tree.map(np.asarray, (fit.density, fit.frame)), []
    for k, count in enumerate(rng.multinomial(n, mixture.weights / mixture.weights.sum())):
        root, freedom = mixture.factor[k], min(mixture.df[k], 1e7)
        latent = np.maximum(rng.chisquare(freedom, (count, 1)) / freedom, 1e-100)
        noise = mixture.structure.colour(root, rng.normal(size=(count, len(root))).T).T
        if mixture.loadings is not None:
            noise += rng.normal(size=(count, mixture.loadings.shape[2])) @ mixture.loadings[k].T
        standard = mixture.mean[k] + noise / np.sqrt(latent)
        numbers = frame.unstandardise(standard)
        tables = [np.asarray(table)[k] for table in fit.level_probabilities]
        codes = [rng.choice(len(table), count, p=table / table.sum()) for table in tables]
        parts.append(join(numbers, np.column_stack(codes) if codes else None, fit.levels))
    return np.concatenate(parts)


def _level_counts(fit: StudentFit, xp: ModuleType) -> list[HostOrDevice]:
    """For each category, (levels,) the rows of the clusters that have each."""
    counts = xp.maximum(xp.exp(xp.asarray(fit.state.posterior.log_levels)) - CONCENTRATION, 0)
    return list(xp.split(counts.sum(axis=0), np.cumsum(sizes(fit.levels))[:-1]))


def _constant(x: HostOrDevice) -> HostOrDevice:
    return x if is_concrete(x) else jax.lax.stop_gradient(x)


def _along_chords(reference: np.ndarray) -> np.ndarray:
    """Sorted scores, moved onto a few chords: the slope between two neighbours is only noise.

    Scores that repeat are an atom of the distribution, and stay.
    """
    ranks, tied = np.arange(1, len(reference) + 1), np.diff(reference) == 0
    ends = np.isin(ranks, np.geomspace(_EDGE, len(reference), _CHORDS).round()) | (ranks < _EDGE)
    ends |= np.append(tied, False) | np.append(False, tied)
    return np.interp(np.log(ranks), np.log(ranks[ends]), reference[ends])


def _log_share_below(values: HostOrDevice, reference: HostOrDevice) -> HostOrDevice:
    """log P(reference <= value). Past the last few draws it goes on falling, ever more slowly."""
    xp = array_module(is_concrete((values, reference)))
    knots = reference[_EDGE - 1 :]
    shares = xp.searchsorted(reference, knots, side="right") / len(reference)
    inside = xp.interp(values, knots, xp.log(shares))
    return inside - xp.log1p(xp.maximum(knots[0] - values, 0))
