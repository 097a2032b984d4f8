"""Density-level p-values: how rarely a fit draws a row as unlikely, on the same observed cells.

A tail probability within the nearest cluster calls every row of a rare cluster typical. This one
is of the whole density, and so sees a micro-cluster too. It is uniform for rows that follow the
fit, whatever their gaps; where components overlap it errs toward the ordinary.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from vbmix.core.columns.codes import membership, owners
from vbmix.core.numerics.special import log1p, normalise
from vbmix.core.types import TableLike
from vbmix.student.predict.predictive import ConditionedRows, Predictive, on_blocks
from vbmix.student.result import StudentFit

_TINY = 1e-280


def log_p_value(fit: StudentFit, x: TableLike) -> np.ndarray:
    """(n,) the log of that probability, leaving the background aside. Computed on the host."""
    mixture = fit.density
    parts = [np.asarray(part, float) for part in fit._per_row(_density_drops, x, density=mixture)]
    n_numbers, drop, *categories = parts
    used = np.asarray(mixture.weights) > 0
    weights, df = np.asarray(mixture.weights)[used], np.minimum(np.asarray(mixture.df)[used], 1e7)
    half = np.maximum(n_numbers, 1)[:, None] / 2
    each = _log_beta_tail(df / 2, half, -np.maximum(drop[:, used], 0) / (df / 2 + half))
    numbers = np.where(n_numbers > 0, special.logsumexp(each, axis=1, b=weights), 0)
    if not categories:
        return np.minimum(numbers, 0)

    share, excess, mean, variance = (part[:, used] for part in categories)
    varies = variance > 1e-12
    rate = np.where(varies, mean, 1) / np.where(varies, variance, 1)
    each = special.gammaincc(np.where(varies, mean * rate, 1), np.maximum(excess, 0) * rate)
    levels = np.log(np.maximum(np.sum(share * each, axis=1), _TINY))
    # Fisher's method joins the two, where a row has both.
    joined = np.minimum(numbers, 0) + np.minimum(levels, 0)
    return joined + np.log1p(-joined) * ((n_numbers > 0) & varies.any(axis=1))


@on_blocks
def _density_drops(mixture: Predictive, rows: ConditionedRows) -> tuple[Array, ...]:
    """How far each component's log density must fall from its peak to reach the row's.

    For the categories, given the numbers, also the mean and variance of that fall in a component.
    """
    shape = (mixture.df[:, None] + rows.n_observed.astype(mixture.df.dtype)[None]) / 2
    share, total = normalise(
        rows.log_peak - shape * log1p(rows.given.distance / mixture.df[:, None])
    )
    numbers = rows.n_observed, rows.log_peak - total[None]
    if rows.seen is None or mixture.log_levels is None:
        return numbers
    log_p, within = mixture.log_levels, membership(mixture.levels, total.dtype)
    peak = jnp.max(jnp.where(within[None] > 0, log_p[:, :, None], -jnp.inf), axis=1)
    fall = peak[:, owners(mixture.levels)] - log_p
    mean, square = ((jnp.exp(log_p) * fall**power) @ within for power in (1, 2))
    observed, log_share = within.T @ rows.seen, jnp.log(jnp.maximum(share, 1e-30))
    reached = normalise(log_share + log_p @ rows.seen)[1]
    excess = log_share + peak @ observed - reached[None]
    return *numbers, share, excess, mean @ observed, (square - mean**2) @ observed


def _log_beta_tail(a: np.ndarray, b: np.ndarray, log_z: np.ndarray) -> np.ndarray:
    """log I_z(a, b). Where that underflows, its leading term keeps far rows in order."""
    exact = special.betainc(a, b, np.exp(log_z))
    leading = a * log_z + (b - 1) * np.log(np.maximum(-np.expm1(log_z), _TINY))
    leading = np.minimum(leading - np.log(a) - special.betaln(a, b), np.log(_TINY))
    return np.where(exact > _TINY, np.log(np.maximum(exact, _TINY)), leading)
