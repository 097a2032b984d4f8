"""Imputation: short fits of many components, averaged.

Half of them see the numbers as they are, which suits sums and ratios. The others see normal
scores, which suits skew.
"""

import numpy as np
from jax import Array

from vbmix.core.columns.codes import join, split
from vbmix.core.columns.schema import Schema, unused
from vbmix.core.data.layout import Data
from vbmix.core.pytree import stack
from vbmix.core.result import Fit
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
_POOLING = (1, 4)
_PASSES = 18
_FACTORS, _MANY_FACTORS, _ROWS_FOR_FACTORS = 14, 32, 80
_MOST_FULL_COLUMNS = 130
_HELD_OUT, _LEAST_WEIGHT = 0.05, 0.05
_BASE_TOL = 1e-3
_OUTLIER_LEVEL = 1e-3
_FAR_MISS = 5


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
    size = n_components or _size(n_rows)
    if request.has_factors:
        several = n_rows // _ROWS_FOR_FACTORS * (2 * n_rows >= request.n_numbers)
        size = n_components or int(np.clip(several, 1, 8))

    with optimised_for(request, size):
        model, data = (
            _model(request, size, n_factors=_FACTORS if size > 1 else _MANY_FACTORS),
            request.prepared(),
        )
        if n_components is None and request.n_init == 1:
            plain = fit_detailed(request, data, MemberStart(model, 0))
        else:
            plain = request.fit(model)
        base_fit = refit_cellwise(request, plain).largest_first()
        if not is_usable(base_fit):
            return ImputerFit(base_fit, skew_bounds, (), schema)
        cleaned, filled = _cleaned(base_fit, skew_bounds, sample)
        if request.has_factors:
            return ImputerFit(base_fit, skew_bounds, _stacked(cleaned, schema, size, data), schema)
        ensembles = _fit_ensembles(cleaned, schema, size, data)
    relations = find_relations(numbers, filled)
    return ImputerFit(base_fit, skew_bounds, ensembles, schema, relations=relations)


def _size(n_rows: float) -> int:
    """The number of components with full covariances."""
    return 2 * int(np.clip(round(np.sqrt(n_rows) / 3), 3, 12))


def _stacked(
    sample: Request, schema: Schema, size: int, base_data: Data
) -> tuple[CalibratedEnsemble, ...]:
    """The ensembles of a wide table differ much in worth, so cells that are held out weigh them."""
    from scipy.optimize import nnls  # slow to import

    (numbers, codes), weights = split(sample.x, schema.levels), sample.row_weights
    observed = ~np.isnan(numbers) & (weights > 0)[:, None]
    held = observed & (sample.generator().random(numbers.shape) < _HELD_OUT)
    held &= np.sum(observed & ~held, axis=0) > 1
    x = join(np.where(held, np.nan, numbers), codes, schema.levels)
    ensembles = _fit_ensembles(sample.replace(source=x), schema, size, base_data)
    if not held.any():
        return ensembles
    spread = np.nanmean(np.abs(numbers - np.nanmedian(numbers, axis=0)), axis=0)
    errors = np.array([(own.means(x, held) - numbers.T[held.T]) for own in ensembles])
    errors /= np.repeat(np.where(spread > 0, spread, np.inf), held.sum(axis=0))
    # The blend of least squared error, with weights that sum to 1. No one cell may decide it.
    errors /= np.sqrt(np.mean(errors**2, axis=0) + _FAR_MISS**2 * np.mean(errors**2) + 1e-30)
    design = np.vstack([errors.T, np.ones(len(errors))])
    blend = nnls(design, np.append(np.zeros(len(errors.T)), 1))[0]
    blend /= blend.sum()
    return tuple(
        own.replace(ensemble=own.ensemble.replace(shares=weight * own.ensemble.shares))
        for own, weight in zip(ensembles, blend, strict=True)
        if weight > _LEAST_WEIGHT
    )


def _fit_ensembles(
    sample: Request, schema: Schema, size: int, base_data: Data
) -> tuple[CalibratedEnsemble, ...]:
    x, weights, levels, rng = sample.x, sample.row_weights, schema.levels, sample.generator()
    numbers, has_links = split(x, levels)[0], sample.covariance not in ("diag", "spherical")
    dummies = DummyCoding.of(x, levels, weights, wanted=has_links)
    scores = NormalScores.of(numbers, weights, bounded=False)
    pairs = TargetEncoding.choose(scores.table(x, levels), dummies, weights * has_links)
    ensembles = list[CalibratedEnsemble]()
    for transform in (FeatureTransform(), scores):
        own = transform.table(x, levels)
        encoding = pairs.fitted(own, levels, weights)
        seen = dummies.table(own, encoding.cross_fitted(own, levels, weights, rng))
        request = sample.replace(source=seen, schema=dummies.schema(seen))
        for models in _members(request, size):
            data = request.replace(covariance=models[0].covariance).prepared()
            same_shape = data.values.shape == base_data.values.shape
            if same_shape and data.widths[-1] <= base_data.widths[-1]:
                data = data.replace(widths=base_data.widths)  # then the base fit's programs serve
            # Odd starts have no background, in which the rows of a long tail would teach nothing.
            numbered = enumerate(models, start=len(ensembles) * len(models))
            starts = [MemberStart(model, 2 * number + 1) for number, model in numbered]
            ensemble = stack(fit_members(sample, data, starts, _PASSES)).average()
            calibrated = CalibratedEnsemble(transform, dummies, ensemble, encoding=encoding)
            ensembles.append(calibrated.calibrated(numbers, seen, weights, rng))
    return tuple(ensembles)


def _members(request: Request, size: int) -> list[list[StudentMixture]]:
    """The models of each ensemble."""
    if not request.has_factors:
        return [[_model(request, size, pooling) for pooling in _POOLING]]
    members = [[_model(request, 1, n_factors=_MANY_FACTORS)]]
    members += [[_model(request, size)] * 2] * (size > 1)
    if request.n_numbers <= min(_MOST_FULL_COLUMNS, request.total_weight / 2):
        members += _members(request.replace(covariance="full"), _size(request.total_weight))
    return members


def _model(
    request: Request, size: int, pooling: int = 1, n_factors: int = _FACTORS
) -> StudentMixture:
    """A flat prior on the weights keeps detail that is no cluster, which imputing gains from."""
    order = 8 if request.has_factors else STRUCTURES[request.covariance].order(request.n_numbers)
    return request.model(size, n_factors, prior=Prior(concentration=1, dof=pooling * order + 2))


def _cleaned(
    base_fit: StudentFit, skew_bounds: SkewBounds, sample: Request
) -> tuple[Request, np.ndarray]:
    """Without suspect cells and wild rows, unless that empties a column; and the numbers filled.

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
