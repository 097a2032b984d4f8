"""Imputation: short fits of many components, averaged.

Half of them see the numbers as they are, which suits sums and ratios. The others see normal
scores, which suits skew.
"""

import numpy as np
from jax import Array

from vbmix.core.columns.codes import split
from vbmix.core.columns.schema import Schema, unused
from vbmix.core.result import Fit
from vbmix.jobs.cells import refit_cellwise
from vbmix.jobs.ensembles import MemberStart, fit_members
from vbmix.jobs.impute.calibration import CalibratedEnsemble
from vbmix.jobs.impute.result import ImputerFit, without_flagged
from vbmix.jobs.request import Request, is_usable
from vbmix.jobs.skew import SkewBounds
from vbmix.jobs.transforms import DummyCoding, FeatureTransform, NormalScores
from vbmix.student.covariance import STRUCTURES
from vbmix.student.model import StudentMixture
from vbmix.student.prior import Prior
from vbmix.student.result import StudentFit

# Prior degrees of freedom to a column, for each member. More of them pool the covariances more.
_POOLING = (1, 4, 1, 4)
_PASSES, _FACTOR_PASSES = 18, 9
_FACTORS, _MANY_FACTORS, _ROWS_FOR_FACTORS = 14, 32, 80
_BASE_TOL = 1e-4
_OUTLIER_LEVEL = 1e-3
_LEAST_COMPONENT_ROWS = 5  # rows; fewer are outliers, even with a component of their own


def fit_imputer(request: Request, n_components: int | None = None) -> ImputerFit:
    """The base fit is to every row, and the ensembles to the sample of a long table."""
    request.model(1)  # refuses bad settings before the work
    schema, sample = request.schema or Schema.infer(request.x), request.sample()
    size = n_components or 2 * int(np.clip(round(np.sqrt(sample.row_weights.sum()) / 3), 3, 12))
    skew_bounds = SkewBounds.of(split(sample.x, schema.levels)[0], sample.row_weights)
    # With components to spare one start is as good as another.
    request = request.with_defaults(_BASE_TOL, 1 if n_components is None else None)
    if request.has_factors:
        size = n_components or int(np.clip(sample.row_weights.sum() // _ROWS_FOR_FACTORS, 2, 8))
    plain = request.fit(_model(request, size, len(skew_bounds.skewed)))
    base_fit = refit_cellwise(request, plain, skew_bounds=skew_bounds).largest_first()
    if not is_usable(base_fit):
        return ImputerFit(base_fit, skew_bounds, (), schema)

    sample = _cleaned(base_fit, skew_bounds, sample).distinct()
    x, weights = sample.x, sample.row_weights
    rng = request.generator()
    dummies = DummyCoding.of(
        x, schema.levels, weights, wanted=sample.covariance not in ("diag", "spherical")
    )
    scores = NormalScores.of(split(x, schema.levels)[0], weights, bounded=False)
    ensembles = []
    for position, transform in enumerate((FeatureTransform(), scores)):
        seen = np.array(dummies.table(transform.table(x, schema.levels)), float)
        data = sample.replace(source=seen, schema=dummies.schema(seen)).prepared()
        for models in _members(sample, size, data.n_columns):
            # Odd starts have no background, in which the rows of a long tail would teach nothing.
            numbered = enumerate(models, start=position * len(models))
            starts = [MemberStart(model, 2 * number + 1) for number, model in numbered]
            ensemble = fit_members(
                sample, data, starts, _FACTOR_PASSES if sample.has_factors else _PASSES
            ).average()
            ensembles.append(
                CalibratedEnsemble(transform, dummies, ensemble).calibrated(x, weights, rng)
            )
    return ImputerFit(base_fit, skew_bounds, tuple(ensembles), schema)


def _members(sample: Request, size: int, n_numbers: int) -> list[list[StudentMixture]]:
    """The models of each ensemble. A wide table gets many factors, or several components."""
    if sample.has_factors:
        return [
            [_model(sample, 1, n_numbers, n_factors=_MANY_FACTORS)],
            [_model(sample, size, n_numbers)] * 3,
        ]
    return [[_model(sample, size, n_numbers, pooling) for pooling in _POOLING]]


def _model(
    request: Request, size: int, n_numbers: int, pooling: int = 1, n_factors: int = _FACTORS
) -> StudentMixture:
    """A flat prior on the weights keeps detail that is no cluster, which imputing gains from."""
    order = 8 if request.has_factors else STRUCTURES[request.covariance].order(n_numbers)
    return request.model(size, n_factors, prior=Prior(concentration=1, dof=pooling * order + 2))


def _cleaned(base_fit: StudentFit, skew_bounds: SkewBounds, sample: Request) -> Request:
    """Without suspect cells and wild rows, unless that would empty a column.

    A row in a long tail is an outlier to the base fit too, but is within its columns' reach, and
    ordinary as normal scores.
    """
    x, weights = without_flagged(base_fit, skew_bounds, sample.x), sample.row_weights
    numbers = split(x, base_fit.levels)[0]
    wild, beyond = _outlying(base_fit, x), skew_bounds.beyond(numbers).any(axis=1)
    if (wild & ~beyond).any():
        known = split(sample.x, base_fit.levels)[0]
        ranked = NormalScores.of(known, weights, bounded=False).table(x, base_fit.levels)
        second = sample.replace(source=ranked, n_init=1, tol=_BASE_TOL).fit(
            base_fit.model.replace(cells=False)
        )
        wild &= (beyond | _outlying(second, ranked)) if is_usable(second) else True
    emptied = np.isnan(x[~wild & (weights > 0)]).all(axis=0) & ~unused(sample.schema, x.shape[1])
    return sample if emptied.any() else sample.replace(source=x, weights=weights * ~wild)


def _outlying(fit: StudentFit, x: np.ndarray) -> np.ndarray:
    proba, _, flag = map(np.asarray, fit.describe(x, _OUTLIER_LEVEL))
    counts = np.asarray(fit.state.counts)[:-1]
    return flag | (counts[proba.argmax(axis=1)] < min(_LEAST_COMPONENT_ROWS, counts.sum() / 50))


def from_unflagged_cells(fit: Fit, x: np.ndarray, filled: Array) -> np.ndarray:
    """`filled`, which is `fit.impute(x)`, with rows that have a suspect cell filled without it."""
    if isinstance(fit, StudentFit) and not fit.model.cells:
        flag, gaps = np.asarray(fit.suspects(x)), np.isnan(x)
        if (flag.any(axis=1) & gaps.any(axis=1)).any():
            return np.where(gaps, fit.describe(np.where(flag, np.nan, x)).imputed, x)
    return np.asarray(filled)
