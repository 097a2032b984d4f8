"""One draw in each gap, on the host. For one use, compiling `impute_multiple` takes far longer."""

import numpy as np

from vbmix.core.levels import join, split
from vbmix.student.result import StudentFit
from vbmix.student.separation import Shapes, in_standard_units

_CHUNK_CELLS = 2**22


def with_drawn_gaps(
    rng: np.random.Generator, fit: StudentFit, x: np.ndarray, proba: np.ndarray
) -> np.ndarray:
    """`x`, completed from components that are drawn with the (n, K) chances `proba`."""
    chosen, shapes, df = _choose(rng, proba), Shapes.of(fit), np.minimum(np.asarray(fit.df), 1e7)
    numbers, codes = in_standard_units(fit, x)[0], split(x, fit.levels)[1]
    lacking = np.isnan(numbers).sum(axis=1)
    for k in np.unique(chosen[lacking > 0]):
        rows = np.flatnonzero((chosen == k) & (lacking > 0))
        precision, size = np.linalg.inv(shapes.scales[k]), len(rows) * lacking.max() ** 2
        for part in np.array_split(rows, min(1 + size // _CHUNK_CELLS, len(rows))):
            residual = _completed(rng, numbers[part] - shapes.means[k], precision, df[k])
            numbers[part] = shapes.means[k] + residual
    if codes is not None:
        drawn = [_choose(rng, np.asarray(table)[chosen]) for table in fit.level_probabilities]
        codes = np.column_stack(drawn)
    origin, centre, spread = map(np.asarray, (fit.frame.origin, fit.frame.centre, fit.frame.spread))
    return np.where(np.isnan(x), join(origin + (centre + numbers * spread), codes, fit.levels), x)


def _choose(rng: np.random.Generator, chances: np.ndarray) -> np.ndarray:
    return np.argmax(chances / rng.exponential(size=chances.shape), axis=1)


def _completed(
    rng: np.random.Generator, residual: np.ndarray, precision: np.ndarray, df: float
) -> np.ndarray:
    """(n, d) residuals of one t, with their gaps drawn given the rest."""
    missing, rows = np.isnan(residual), np.arange(len(residual))[:, None]
    residual = np.clip(np.nan_to_num(residual), -1e100, 1e100)
    # Each row's gaps come first among its slots, and spare slots get an identity block.
    slots = np.argsort(~missing, axis=1, kind="stable")[:, : missing.sum(axis=1).max()]
    used = missing[rows, slots]
    block = precision[slots[:, :, None], slots[:, None]]
    block = np.where(used[:, :, None] & used[:, None], block, np.eye(slots.shape[1]))
    noise = np.linalg.cholesky(block) @ rng.normal(size=(*slots.shape, 1))
    pull = (residual @ precision)[rows, slots, None]
    centre, noise = np.moveaxis(np.linalg.solve(block, np.concatenate([-pull, noise], 2)), 2, 0)
    residual[rows, slots] += used * centre
    distance = np.sum(residual @ precision * residual, axis=1)
    latent = np.maximum(rng.chisquare(df + np.sum(~missing, axis=1)), 1e-100)
    residual[rows, slots] += used * noise * np.sqrt((df + np.abs(distance)) / latent)[:, None]
    return residual
