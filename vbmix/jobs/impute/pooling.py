"""Rubin's rules for combining analyses of multiply imputed tables."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from vbmix.core.types import Numbers


class Pooled(NamedTuple):
    """What `pool` returns. Each field has the shape of one estimate.

    Attributes:
        estimate: the mean of the estimates.
        standard_error: from the variances within and between the tables.
        df: the degrees of freedom of its t distribution.
        lower: the lower end of the confidence interval.
        upper: its upper end.
        missing_information: the share of the variance that is due to the missing cells.
    """

    estimate: np.ndarray
    standard_error: np.ndarray
    df: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    missing_information: np.ndarray  # the share of the variance that is due to the missing cells


def pool(
    estimates: Numbers, variances: Numbers, *, level: float = 0.95, df: float = np.inf
) -> Pooled:
    """Combine one estimate and its squared standard error from each imputed table.

    Args:
        estimates: (m, ...) from m tables.
        variances: (m, ...) their squared standard errors.
        level: the coverage of the interval.
        df: degrees of freedom of the analysis on a complete table. If finite, the correction of
            Barnard and Rubin, "Small-sample degrees of freedom with multiple imputation", applies.

    Returns:
        The estimate, standard error and interval by Rubin's rules.

    Examples:
        >>> pooled = vbmix.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0])
        >>> print(pooled.estimate, round(pooled.standard_error**2, 2))  # 1 + (1 + 1 / 3) · 1
        2.0 2.33
    """
    estimates, variances = np.asarray(estimates, float), np.asarray(variances, float)
    if estimates.shape != variances.shape or estimates.ndim == 0 or len(estimates) < 2:
        raise ValueError(
            "estimates and variances need one shape, with at least 2 imputations along the first "
            f"axis, not {estimates.shape} and {variances.shape}."
        )
    if not (
        np.isfinite(estimates).all() and np.isfinite(variances).all() and (variances >= 0).all()
    ):
        raise ValueError("estimates and variances must be finite, and variances not negative.")
    if not (0 < level < 1 and df > 0):
        raise ValueError(
            f"level must lie between 0 and 1 and df be positive, not {level} and {df}."
        )
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = between / np.where(total > 0, total, 1)
    observed_df: float | np.ndarray = np.inf
    if np.isfinite(df):
        # With no variance within the tables this would be 0, and the interval undefined.
        observed_df = np.maximum(df * (df + 1) / (df + 3) * (1 - share), min(df / 2, 1))
    with np.errstate(divide="ignore"):
        pooled_df = 1 / (share**2 / (m - 1) + 1 / observed_df)
    estimate, error = estimates.mean(axis=0), np.sqrt(total)
    margin = stdtrit(pooled_df, (1 + level) / 2) * error
    return Pooled(estimate, error, pooled_df, estimate - margin, estimate + margin, share)
