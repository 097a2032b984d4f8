"""Density-level p-values: how rarely a fit draws a row as unlikely, on the same observed cells.

A tail probability within the nearest cluster calls every row of a rare cluster typical. This one
is of the whole density, and so sees a micro-cluster too. It is uniform for rows that follow the
fit, whatever their gaps; where components overlap it errs toward the ordinary.
"""

import jax
import numpy as np
from scipy import special as host_special

from vbmix.core.columns.codes import Levels, holds_level, membership, owners, split
from vbmix.core.columns.intervals import exact
from vbmix.core.numerics.special import betainc
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import HostOrDevice, TableLike
from vbmix.student.predict.outliers import RowDistances
from vbmix.student.predict.predictive import Predictive
from vbmix.student.result import StudentFit

_FAR_BELOW = -1e30  # the logarithm of nothing, with a finite gradient


def log_p_value(fit: StudentFit, x: TableLike) -> HostOrDevice:
    """(n,) the log of that probability, leaving the background aside.

    Concrete rows are scored on the host, since XLA's incomplete beta function is slow.
    """
    x = fit._cells(x)
    return log_p_of_distances(fit.density, fit.distances(x), exact(x))


def log_p_of_distances(mixture: Predictive, rows: RowDistances, x: HostOrDevice) -> HostOrDevice:
    """The same from where the rows of `x` lie."""
    xp = array_module(on_host := is_concrete(rows))
    special = host_special if on_host else jax.scipy.special
    parts = mixture.weights, mixture.df, rows.distance, rows.log_peak, rows.n_observed
    weights, df, distance, log_peak, n_numbers = (
        np.asarray(part, float) if on_host else xp.asarray(part, rows.distance.dtype)
        for part in parts
    )
    used = weights > 0 if on_host else slice(None)
    weights, df, distance, log_peak = (
        part[..., used] for part in (weights, df, distance, log_peak)
    )
    n_numbers = n_numbers[:, None]
    log_peak = xp.where(weights[None] > 0, log_peak, _FAR_BELOW)
    log_joint = log_peak - (df[None] + n_numbers) / 2 * xp.log1p(distance / df[None])
    log_total = special.logsumexp(log_joint, axis=1, keepdims=True)

    # How far each component's log density must fall from its peak to reach the row's.
    drop = xp.maximum(log_peak - log_total, 0)
    a = xp.minimum(df, min(1e7, np.finfo(df.dtype).eps ** -0.5))[None] / 2
    b = xp.maximum(n_numbers, 1) / 2
    each = _log_beta_tail(a, b, -drop / (a + b)) + xp.log(xp.maximum(weights, 1e-30))[None]
    numbers = special.logsumexp(xp.where(weights[None] > 0, each, _FAR_BELOW), axis=1)
    numbers = xp.where(has_numbers := n_numbers[:, 0] > 0, xp.minimum(numbers, 0), 0)
    if mixture.log_levels is None:
        return numbers
    levels, varies = _of_categories(
        mixture.levels, xp.asarray(mixture.log_levels)[used], x, log_joint - log_total
    )
    # Fisher's method joins the two, where a row has both.
    return numbers + levels + xp.log1p(-numbers - levels) * (has_numbers & varies)


def _of_categories(
    levels: Levels, log_levels: HostOrDevice, x: HostOrDevice, log_share: HostOrDevice
) -> tuple[HostOrDevice, HostOrDevice]:
    """(n,) the same for the levels given the numbers, and whether the row's levels could vary.

    In a component, the fall of the log probability is taken as a gamma of its mean and variance.
    """
    xp = array_module(on_host := is_concrete(log_share))
    special, dtype = host_special if on_host else jax.scipy.special, log_share.dtype
    log_p, within = xp.asarray(log_levels, dtype), membership(levels, dtype)
    codes = xp.asarray(split(x, levels)[1])
    seen = holds_level(codes, levels).astype(dtype)
    peak = xp.max(xp.where(within[None] > 0, log_p[:, :, None], -np.inf), axis=1)
    fall, observed = peak[:, owners(levels)] - log_p, seen @ within
    mean, square = ((xp.exp(log_p) * fall**power) @ within for power in (1, 2))
    mean, variance = observed @ mean.T, observed @ (square - mean**2).T

    share, log_share = xp.exp(log_share), xp.maximum(log_share, np.log(1e-30))
    reached = special.logsumexp(log_share + seen @ log_p.T, axis=1, keepdims=True)
    excess, varies = log_share + observed @ peak.T - reached, variance > 1e-12
    rate = xp.where(varies, mean, 1) / xp.where(varies, variance, 1)
    unused = 0 if on_host else 1  # where SciPy is quick, and where JAX has a gradient
    each = special.gammaincc(
        xp.where(varies, mean * rate, 1), xp.where(excess > 0, excess, unused) * rate
    )
    total = xp.sum(share * xp.where(excess > 0, each, 1), axis=1)
    return xp.log(xp.clip(total, _tiny(dtype), 1)), (varies & (log_share > -60)).any(axis=1)


def _log_beta_tail(a: HostOrDevice, b: HostOrDevice, log_z: HostOrDevice) -> HostOrDevice:
    """log I_z(a, b). Where that underflows, its leading term keeps far rows in order."""
    xp = array_module(on_host := is_concrete(log_z))
    special, tiny = host_special if on_host else jax.scipy.special, _tiny(log_z.dtype)
    # The slope is infinite at both ends.
    is_inner = (xp.exp(log_z) < 1) & (log_z > np.log(tiny))
    exact = (host_special.betainc if on_host else betainc)(
        a, b, xp.exp(xp.where(is_inner, log_z, -1))
    )
    is_exact = is_inner & (exact > tiny)
    leading = a * log_z + (b - 1) * xp.log(xp.maximum(-xp.expm1(log_z), 1e-12))
    leading -= xp.log(a) + special.betaln(*xp.broadcast_arrays(a, b))
    leading = xp.where(is_inner, xp.minimum(leading, np.log(tiny)), leading)
    return xp.where(is_exact, xp.log(xp.where(is_exact, exact, 1)), leading * (xp.exp(log_z) < 1))


def _tiny(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).tiny) ** 0.9
