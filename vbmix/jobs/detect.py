"""Outlier detection: one detailed fit to say what is ordinary, and coarse ones to rank the rows.

A detailed fit gives a micro-cluster of outliers a component, and then finds it typical. So the
ranking comes from short fits of a few components to the core of the table, which no micro-cluster
can join. Draws from the detailed fit turn their score into a probability.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import betainc

from vbmix.core.columns.codes import join, split
from vbmix.core.large.chunks import iterate_chunks
from vbmix.core.run import Status
from vbmix.core.runtime import progress
from vbmix.jobs.cells import refit_cellwise
from vbmix.jobs.ensembles import MemberStart, fit_members
from vbmix.jobs.model_selection import fit_student
from vbmix.jobs.request import Request
from vbmix.student.predict.density_level import log_p_value
from vbmix.student.predict.outliers import Outliers
from vbmix.student.result import StudentFit

# A cluster too rare for this sample is as good as a micro-cluster of outliers.
_PILOT_ROWS, _TOL = 1024, 1e-4
_MOST_DETAIL = 10
_COUNTS = (1, 2, 2, 4, 4, 8, 8)
_PASSES = 4
_ROWS_FOR_A_COMPONENT, _ROWS_FOR_FACTORS = 10, 100
_TRIMMED_SHARE, _CORE_DF, _CORE_STEPS = 0.25, 8, 10
_LEFT_OUT = 1e-9  # a trace of weight, so that a column seen only in trimmed rows is still seen
_DRAWS = 4096
_CHUNK_ROWS = 2**16


class Ranking(NamedTuple):
    """Coarse fits, and how the least of their log tail probabilities falls among ordinary rows."""

    members: tuple[StudentFit, ...]
    references: np.ndarray  # (1, draws) sorted; or (2, draws), with `_half_blanked` ready made
    seed: int = 0  # of the draws


def fit_detector(request: Request, n_components: int | None = None) -> StudentFit:
    """The detailed fit: one density, pruned from ten components unless their number is given."""
    request = request.with_defaults(_TOL).replace(pilot_rows=_PILOT_ROWS)
    most = (
        min(_MOST_DETAIL, _room(request, request.total_weight))
        if request.has_factors
        else _MOST_DETAIL
    )
    model = request.model(n_components or most)
    if n_components is None and request.has_factors:
        return request.fit(model.replace(prune=True)).largest_first()
    plain = fit_student(request, model, infer_count=n_components is None, limits=(most,))
    return refit_cellwise(request, plain)


def fit_ranking(request: Request, detailed: StudentFit) -> Ranking | None:
    """The coarse fits to the table that `detailed` describes; None if none of them succeeds."""
    progress.say("Fitting the ranking")
    sample = request.replace(pilot_rows=2 * _PILOT_ROWS).sample()
    weights = sample.row_weights * np.where(_in_core(sample, detailed), 1, _LEFT_OUT)
    data = sample.replace(weights=weights).prepared()
    most = _room(request, weights.sum())
    model = request.model(
        min(max(_COUNTS), most) if request.has_factors else max(_COUNTS), background=False
    )
    starts = [MemberStart(model, i, np.int32(min(k, most))) for i, k in enumerate(_COUNTS)]
    fits = fit_members(request.replace(max_iter=_PASSES), data, starts, _PASSES)
    if np.all(fits.status > Status.MAX_ITER):
        return None
    members = tuple(fits.average())
    seed = int(request.generator().integers(2**63))
    draws = ordinary_rows(np.random.default_rng(seed), detailed)
    return Ranking(members, np.sort(_least(members, draws))[None], seed)


def score_rows(
    detailed: StudentFit, ranking: Ranking | None, x: np.ndarray, level: float
) -> np.ndarray:
    """(n,) the log of how rarely an ordinary row looks as strange. Outliers are under log `level`.

    A row that the detailed fit flags keeps that verdict. Other rows take the ranking's, doubled,
    since it is a second chance to be flagged.
    """
    rows = detailed.outliers(x, level)
    own = _own_score(rows, level)
    if ranking is None:
        return own
    chunks = iterate_chunks(x, _CHUNK_ROWS)
    ranked = np.concatenate([_rank(detailed, ranking, chunk) for chunk in chunks])
    ranked = ranked + np.log(2) - np.log1p(np.exp(ranked))
    return np.where(rows.flag, np.minimum(ranked, np.maximum(own, np.log(level) - 1e-9)), ranked)


def _room(request: Request, n_rows: float) -> int:
    """The most components that these rows can bear."""
    return max(
        int(n_rows // (_ROWS_FOR_FACTORS if request.has_factors else _ROWS_FOR_A_COMPONENT)), 1
    )


def _own_score(rows: Outliers, level: float) -> np.ndarray:
    """The log of the tail probability, or of `level` times the odds against the background."""
    background = np.asarray(rows.background_probability)
    odds = np.maximum(1 - background, 1e-16) / np.maximum(background, 1e-16)
    return np.log(np.maximum(np.minimum(rows.tail_probability, level * odds), np.finfo(float).tiny))


def _in_core(sample: Request, detailed: StudentFit) -> np.ndarray:
    """(n,) all but the rows that lie furthest out, column by column. No micro-cluster is left."""
    numbers, weights = split(sample.x, detailed.levels)[0], sample.row_weights
    frame, variance_floor = jax.tree.map(
        np.asarray, (detailed.frame, detailed.state.prior.variance_floor)
    )
    seen, n_seen = ~np.isnan(numbers), np.sum(~np.isnan(numbers), axis=1)
    values = np.clip(
        np.nan_to_num((numbers - frame.origin - frame.centre) / frame.spread), -1e6, 1e6
    )
    # One t with independent columns, by a few steps of EM.
    centre, variance = np.zeros_like(variance_floor), 1 + variance_floor
    for _ in range(_CORE_STEPS):
        distance = np.sum(seen * (values - centre) ** 2 / variance, axis=1)
        trust = seen * (weights * (_CORE_DF + n_seen) / (_CORE_DF + distance))[:, None]
        centre = np.sum(trust * values, axis=0) / trust.sum(axis=0)
        variance = (
            np.sum(trust * (values - centre) ** 2, axis=0) / trust.sum(axis=0) + variance_floor
        )
    tail = betainc(_CORE_DF / 2, np.maximum(n_seen, 1) / 2, _CORE_DF / (_CORE_DF + distance))
    # The nudge keeps rounding from deciding which side of the cut a row falls.
    cut = np.quantile(tail, _TRIMMED_SHARE, weights=weights, method="inverted_cdf")
    return tail >= cut * (1 - 1e-9)


def ordinary_rows(rng: np.random.Generator, fit: StudentFit) -> np.ndarray:
    """Draws from the clusters, without the background. `fit.sample` takes seconds to compile."""
    mixture, frame, parts = (
        jax.tree.map(np.asarray, fit.density),
        jax.tree.map(np.asarray, fit.frame),
        [],
    )
    for k, count in enumerate(rng.multinomial(_DRAWS, mixture.weights / mixture.weights.sum())):
        root, freedom = mixture.factor[k], min(mixture.df[k], 1e7)
        latent = np.maximum(rng.chisquare(freedom, (count, 1)) / freedom, 1e-100)
        noise = mixture.structure.colour(root, rng.normal(size=(count, len(root))).T).T
        if mixture.loadings is not None:
            noise += rng.normal(size=(count, mixture.loadings.shape[2])) @ mixture.loadings[k].T
        standard = mixture.mean[k] + noise / np.sqrt(latent)
        numbers = frame.origin + (frame.centre + frame.spread * standard)
        tables = [np.asarray(table)[k] for table in fit.level_probabilities]
        codes = [rng.choice(len(table), count, p=table / table.sum()) for table in tables]
        parts.append(join(numbers, np.column_stack(codes) if codes else None, fit.levels))
    return np.concatenate(parts)


def _least(members: tuple[StudentFit, ...], x: np.ndarray) -> np.ndarray:
    return np.min([log_p_value(member, x) for member in members], axis=0)


@functools.lru_cache(maxsize=4)
def _half_blanked(detailed: StudentFit, members: tuple[StudentFit, ...], seed: int) -> np.ndarray:
    """The reference for rows that lack half their cells. It is slow, and only gaps need it."""
    rng = np.random.default_rng(seed)
    draws = ordinary_rows(rng, detailed)
    return np.sort(_least(members, np.where(rng.random(draws.shape) < 0.5, np.nan, draws)))


def _rank(detailed: StudentFit, ranking: Ranking, x: np.ndarray) -> np.ndarray:
    """The log share of ordinary rows, with as many gaps, on which the members are as severe."""
    least, (complete, *ready) = _least(ranking.members, x), ranking.references
    whole = _calibrated(least, complete)
    said = np.array(ranking.members[0].levels or [0] * x.shape[1]) != 1
    if not (gaps := np.isnan(x[:, said])).any():
        return whole
    blanked = ready[0] if ready else _half_blanked(detailed, ranking.members, ranking.seed)
    return whole + np.minimum(2 * gaps.mean(axis=1), 1) * (_calibrated(least, blanked) - whole)


def _calibrated(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """log P(reference <= value). Past the last few draws it goes on falling, ever more slowly."""
    knots, counts = np.unique(reference, return_counts=True)
    shares = np.cumsum(counts) / len(reference)
    edge = np.searchsorted(shares, 4 / len(reference))
    inside = np.interp(values, knots[edge:], np.log(shares[edge:]))
    beyond = np.maximum(knots[edge] - values, 0)
    return inside - np.log1p(beyond)
