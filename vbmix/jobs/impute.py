"""Imputation: short fits of many components, averaged.

Half of them see the numbers as they are, which suits sums and ratios. The others see normal
scores, which suits skew.
"""

import numpy as np
from jax import Array

from vbmix.core import progress
from vbmix.core.ensemble import stack
from vbmix.core.fitting import as_fit, resolve_settings
from vbmix.core.indicators import Indicators
from vbmix.core.levels import Levels, join, split
from vbmix.core.result import Fit
from vbmix.core.rulers import Ruler
from vbmix.core.schema import Schema, unused
from vbmix.core.search import run_from
from vbmix.core.skew import Tails
from vbmix.jobs.cells import minding_cells
from vbmix.jobs.request import Request, is_usable
from vbmix.student.covariance import STRUCTURES
from vbmix.student.ensemble import StudentEnsemble
from vbmix.student.filler import Filler, blanked
from vbmix.student.model import StudentMixture
from vbmix.student.prior import Prior
from vbmix.student.result import StudentFit
from vbmix.student.starts import starter
from vbmix.student.survey import survey
from vbmix.student.voices import Lens, Voice

# Prior degrees of freedom to a column, for each member. More of them pool the covariances more.
_POOLING = (1, 4, 1, 4)
_PASSES = 18
_LEAD_TOL = 1e-4
_STRAY_LEVEL = 1e-3
_LEAST_COMPANY = 5  # rows; fewer are strays, even with a component of their own


def fit_imputer(request: Request, n_components: int | None = None) -> Filler:
    """The lead is fitted to every row, and the ensembles to the sample of a long table."""
    schema, sample = request.schema or Schema.infer(request.x), request.sample()
    size = n_components or 2 * int(np.clip(round(np.sqrt(sample.row_weights.sum()) / 3), 3, 12))
    tails = Tails.of(split(sample.x, schema.levels)[0], sample.row_weights)
    request = request.but(
        # With components to spare one start is as good as another.
        n_init=1 if request.n_init is None and n_components is None else request.n_init,
        tol=_LEAD_TOL if request.tol is None else request.tol,
    )
    plain = request.fit(_model(request, size, len(tails.skewed)))
    lead = minding_cells(request, plain, tails=tails).largest_first()
    if not is_usable(lead):
        return Filler(lead, tails, (), schema)

    sample = _sound(lead, tails, sample).distinct()
    x, weights = sample.x, sample.row_weights
    rng = request.generator()
    voices = (
        Voice(lens, _ensemble(sample, lens, size, number)).calibrated(x, weights, rng)
        for number, lens in enumerate(_lenses(sample, schema.levels))
    )
    return Filler(lead, tails, tuple(voices), schema)


def _model(request: Request, size: int, n_numbers: int, pooling: int = 1) -> StudentMixture:
    """A flat prior on the weights keeps detail that is no cluster, which imputing gains from."""
    prior = Prior(
        concentration=1, dof=pooling * STRUCTURES[request.covariance].order(n_numbers) + 2
    )
    return StudentMixture(size, covariance=request.covariance, prior=prior)


def _sound(lead: StudentFit, tails: Tails, sample: Request) -> Request:
    """Without suspect cells and wild rows, unless that would empty a column.

    A row in a long tail is an outlier to the lead too, but is within its columns' reach, and
    ordinary as normal scores.
    """
    x, weights = blanked(lead, tails, sample.x), sample.row_weights
    numbers, codes = split(x, lead.levels)
    wild, beyond = _strays(lead, x), tails.beyond(numbers).any(axis=1)
    if (wild & ~beyond).any():
        known, _ = split(sample.x, lead.levels)
        scores = [
            ruler.score(c)
            for ruler, c in zip(_normal_scores(known, weights), numbers.T, strict=True)
        ]
        ranked = join(np.reshape(scores, numbers.T.shape).T, codes, lead.levels)
        second = sample.but(source=ranked, n_init=1, tol=_LEAD_TOL).fit(
            lead.model.replace(cells=False)
        )
        wild &= (beyond | _strays(second, ranked)) if is_usable(second) else True
    emptied = np.isnan(x[~wild & (weights > 0)]).all(axis=0) & ~unused(sample.schema, x.shape[1])
    return sample if emptied.any() else sample.but(source=x, weights=weights * ~wild)


def _strays(fit: StudentFit, x: np.ndarray) -> np.ndarray:
    proba, _, flag = map(np.asarray, fit.describe(x, _STRAY_LEVEL))
    counts = np.asarray(fit.state.counts)[:-1]
    return flag | (counts[proba.argmax(axis=1)] < min(_LEAST_COMPANY, counts.sum() / 50))


def _normal_scores(numbers: np.ndarray, weights: np.ndarray) -> tuple[Ruler, ...]:
    seen = ~np.isnan(numbers) & (weights > 0)[:, None]
    pairs = zip(numbers.T, seen.T, strict=True)
    return tuple(Ruler.to_normal(cells[rows], weights[rows]) for cells, rows in pairs)


def _lenses(sample: Request, levels: Levels) -> tuple[Lens, Lens]:
    x, weights = sample.x, sample.row_weights
    indicators = Indicators.of(
        x, levels, weights, wanted=not STRUCTURES[sample.covariance].diagonal
    )
    return Lens(indicators, ()), Lens(indicators, _normal_scores(split(x, levels)[0], weights))


def _ensemble(sample: Request, lens: Lens, size: int, voice: int) -> StudentEnsemble:
    """On a table of numbers, every member shares the lead's compiled programs."""
    x = lens.table(sample.x)
    data = sample.but(source=x, schema=lens.indicators.schema(x)).prepared().unnamed()
    fits, table = [], survey(_model(sample, size, data.n_columns), data)
    for number, pooling in enumerate(_POOLING, start=voice * len(_POOLING)):
        progress.say(f"Member {number + 1} of {2 * len(_POOLING)}")
        model = _model(sample, size, data.n_columns, pooling)
        budget, tol = resolve_settings(model, sample.key, 1, sample.max_iter, 0.0, True)
        # Odd starts have no background, in which the rows of a long tail would teach nothing.
        state = starter(model, sample.key, data, table)(np.int32(2 * number + 1))
        fits.append(as_fit(model, run_from(model, state, data, tol, budget, _PASSES), None, None))
    return stack(fits).average()


def from_sound_cells(fit: Fit, x: np.ndarray, filled: Array) -> np.ndarray:
    """`filled`, which is `fit.impute(x)`, with rows that have a suspect cell filled without it."""
    if isinstance(fit, StudentFit) and not fit.model.cells:
        flag, gaps = np.asarray(fit.suspects(x)), np.isnan(x)
        if (flag.any(axis=1) & gaps.any(axis=1)).any():
            return np.where(gaps, fit.describe(np.where(flag, np.nan, x)).imputed, x)
    return np.asarray(filled)
