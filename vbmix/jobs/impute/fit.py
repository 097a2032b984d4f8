"""Imputation: short fits of many components, averaged.

Half of them see the numbers as they are, which suits sums and ratios. The others see normal
scores, which suits skew.
"""

import numpy as np
from jax import Array

from vbmix.core.columns.codes import split
from vbmix.core.columns.schema import Schema, unused
from vbmix.core.data.layout import Data
from vbmix.core.result import Fit, stack
from vbmix.jobs.cells import refit_cellwise
from vbmix.jobs.ensembles import MemberStart, fit_detailed, fit_members, optimised_for
from vbmix.jobs.impute.calibration import CalibratedEnsemble, in_chunks
from vbmix.jobs.impute.categories import DummyCoding, TargetEncoding
from vbmix.jobs.impute.relations import find_relations
from vbmix.jobs.impute.result import ImputerFit, without_flagged
from vbmix.jobs.request import Request, is_usable
from vbmix.jobs.skew import SkewBounds
from vbmix.jobs.transforms import FeatureTransform, NormalScores
from vbmix.student.covariance import STRUCTURES
from vbmix.student.model import StudentMixture
from vbmix.student.predict.outliers import score_rows
from vbmix.student.prior import Prior
from vbmix.student.result import StudentFit

# Prior degrees of freedom to a column, for each member. More of them pool the covariances more.
_POOLING = (1, 4, 1, 4)
_PASSES, _FACTOR_PASSES = 18, 9
_FACTORS, _MANY_FACTORS, _ROWS_FOR_FACTORS = 14, 32, 80
_BASE_TOL = 1e-3
_OUTLIER_LEVEL = 1e-3


def impute(request: Request, n_components: int | None = None) -> ImputerFit:
    """The base fit is to every row, and the ensembles to the sample of a long table."""
    request.model(1)  # refuses bad settings before the work
    schema = request.schema or Schema.infer(request.x)
    request = request.with_defaults(_BASE_TOL, 1 if n_components is None else None)
    pilot = request.sample()
    sample, n_rows = pilot.distinct(), pilot.total_weight
    request = sample if pilot is request else request
    numbers = split(sample.x, schema.levels)[0]
    skew_bounds = SkewBounds.of(numbers, sample.row_weights)
    size = n_components or 2 * int(np.clip(round(np.sqrt(n_rows) / 3), 3, 12))
    if request.has_factors:
        size = n_components or int(np.clip(n_rows // _ROWS_FOR_FACTORS, 2, 8))

    with optimised_for(request, size):
        model, data = _model(request, size, numbers.shape[1]), request.prepared()
        if n_components is None and request.n_init == 1:
            plain = fit_detailed(request, data, MemberStart(model, 0))
        else:
            plain = request.fit(model)
        base_fit = refit_cellwise(request, plain).largest_first()
        if not is_usable(base_fit):
            return ImputerFit(base_fit, skew_bounds, (), schema)
        cleaned, filled = _cleaned(base_fit, skew_bounds, sample)
        ensembles = _fit_ensembles(cleaned, schema, size, data)
    relations = () if request.has_factors else find_relations(numbers, filled)
    return ImputerFit(base_fit, skew_bounds, ensembles, schema, relations=relations)


def _fit_ensembles(
    sample: Request, schema: Schema, size: int, base_data: Data
) -> tuple[CalibratedEnsemble, ...]:
    x, weights, levels, rng = sample.x, sample.row_weights, schema.levels, sample.generator()
    numbers, has_links = split(x, levels)[0], sample.covariance not in ("diag", "spherical")
    dummies = DummyCoding.of(x, levels, weights, wanted=has_links)
    scores = NormalScores.of(numbers, weights, bounded=False)
    pairs = TargetEncoding.choose(scores.table(x, levels), dummies, weights * has_links)
    passes, ensembles = (
        _FACTOR_PASSES if sample.has_factors else _PASSES,
        list[CalibratedEnsemble](),
    )
    for transform in (FeatureTransform(), scores):
        own = transform.table(x, levels)
        encoding = pairs.fitted(own, levels, weights)
        seen = dummies.table(own, encoding.cross_fitted(own, levels, weights, rng))
        data = sample.replace(source=seen, schema=dummies.schema(seen)).prepared()
        if data.values.shape == base_data.values.shape and data.widths[-1] <= base_data.widths[-1]:
            data = data.replace(widths=base_data.widths)  # then the base fit's programs serve
        for models in _members(sample, size, data.n_columns):
            # Odd starts have no background, in which the rows of a long tail would teach nothing.
            numbered = enumerate(models, start=len(ensembles) * len(models))
            starts = [MemberStart(model, 2 * number + 1) for number, model in numbered]
            ensemble = stack(fit_members(sample, data, starts, passes)).average()
            calibrated = CalibratedEnsemble(transform, dummies, ensemble, encoding=encoding)
            ensembles.append(calibrated.calibrated(numbers, seen, weights, rng))
    return tuple(ensembles)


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


def _cleaned(
    base_fit: StudentFit, skew_bounds: SkewBounds, sample: Request
) -> tuple[Request, np.ndarray]:
    """Without suspect cells and wild rows, unless that would empty a column; and its filled numbers.

    A row in a long tail is an outlier to the base fit too, but is within its columns' reach, and
    ordinary as normal scores.
    """
    x, weights = without_flagged(base_fit, skew_bounds, sample.x), sample.row_weights
    x, levels = np.asarray(x), base_fit.levels
    (wild, filled), beyond = (
        _review(base_fit, x),
        skew_bounds.beyond(split(x, levels)[0]).any(axis=1),
    )
    if (wild & ~beyond).any():
        ranked = NormalScores.of(split(sample.x, levels)[0], weights, bounded=False).table(
            x, levels
        )
        start = MemberStart(base_fit.model.replace(cells=False), 0)
        second = fit_detailed(sample, sample.replace(source=ranked).prepared(), start)
        wild &= (beyond | _review(second, ranked)[0]) if is_usable(second) else True
    emptied = np.isnan(x[~wild & (weights > 0)]).all(axis=0) & ~unused(sample.schema, x.shape[1])
    return sample if emptied.any() else sample.replace(source=x, weights=weights * ~wild), filled


def _review(fit: StudentFit, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n,) which rows are outliers, and the (n, d) numbers with their gaps filled."""
    mixture, flags, means = fit.density, [], []
    for _, cells, rows in in_chunks(fit, mixture, x):
        flags.append(score_rows(mixture.df, rows, _OUTLIER_LEVEL).flag)
        means.append(np.sum(cells.shares * cells.centres, axis=1))
    numbers = split(x, fit.levels)[0]
    return np.concatenate(flags), np.where(np.isnan(numbers), np.concatenate(means), numbers)


def from_unflagged_cells(fit: Fit, x: np.ndarray, filled: Array) -> np.ndarray:
    """`filled`, which is `fit.impute(x)`, with rows that have a suspect cell filled without it."""
    if isinstance(fit, StudentFit) and not fit.model.cells:
        flag, gaps = np.asarray(fit.suspects(x)), np.isnan(x)
        if (flag.any(axis=1) & gaps.any(axis=1)).any():
            return np.where(gaps, fit.describe(np.where(flag, np.nan, x)).imputed, x)
    return np.asarray(filled)
