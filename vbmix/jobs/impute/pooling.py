"""Rubin's rules for combining analyses of multiply imputed tables."""

import re
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy.special import chdtrc, fdtrc, stdtr, stdtrit

from vbmix.core.types import Numbers
from vbmix.jobs.impute.analyses import Analyses, FittedModel, of_estimates, of_models
from vbmix.jobs.reporting import aligned, one_line

ByTable = Numbers | Iterable[Numbers | Mapping[str, float]]
_COLUMNS = {  # of the frame, and their headings in print
    "estimate": "estimate",
    "standard_error": "std. error",
    "df": "df",
    "p_value": "p",
    "lower": "lower",
    "upper": "upper",
    "missing_information": "lambda",
    "fraction_missing_information": "fmi",
}


class JointTest(NamedTuple):
    """What `Pooled.test` returns.

    Attributes:
        statistic: D1, which has an F distribution under the hypothesis.
        df_numerator: the number of coefficients.
        df_denominator: that of Li, Raghunathan and Rubin, or Reiter's if `pool` had a finite `df`.
        p_value: of the hypothesis that all of them are zero.
        relative_increase: in their variance, due to the missing cells, on average.
    """

    statistic: float
    df_numerator: int
    df_denominator: float
    p_value: float
    relative_increase: float


class _Fields(NamedTuple):
    estimate: np.ndarray
    standard_error: np.ndarray
    df: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    missing_information: np.ndarray


class Pooled(_Fields):
    """What `pool` returns. It prints as a table, and unpacks into the first six of these.

    Each of those has the shape of one estimate.

    Attributes:
        estimate: the mean of the estimates.
        standard_error: from the variances within and between the tables.
        df: the degrees of freedom of its t distribution.
        lower: the lower end of the confidence interval.
        upper: its upper end.
        missing_information: λ, the share of the variance that is due to the missing cells.
    """

    _analyses: Analyses | None = None

    @property
    def names(self) -> tuple[str, ...] | None:
        """Those of the coefficients, if they came with any."""
        return self._analyses.names if self._analyses else None

    @property
    def p_value(self) -> np.ndarray:
        """Two-sided, of the hypothesis that an estimate is zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(2 * stdtr(self.df, -np.abs(self.estimate / self.standard_error)))[()]

    @property
    def fraction_missing_information(self) -> np.ndarray:
        """Rubin's γ = λ + 2 (1 - λ) / (df + 3), which mice calls fmi."""
        return self.missing_information + 2 * (1 - self.missing_information) / (self.df + 3)

    def test(self, terms: str | int | Iterable[str | int]) -> JointTest:
        """Test that several coefficients are all zero, by the D1 of Li, Raghunathan and Rubin.

        `terms` are names or positions. A factor's name, "arm", stands for every "arm[...]".
        """
        found = self._analyses
        if found is None or found.variances.ndim == found.estimates.ndim:
            raise ValueError("A joint test needs covariances: pool models, or (m, k, k) matrices.")
        terms = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else terms
        chosen = sorted({place for term in terms for place in self._places(term)})
        if not chosen:
            raise ValueError("Name at least one coefficient to test.")
        within = found.variances.mean(axis=0)[np.ix_(chosen, chosen)]
        return _wald_test(found.estimates[:, chosen], within, found.df)

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each `term`, in "pandas", "polars" or "pyarrow"; by default pandas, if here."""
        columns = {name: np.ravel(getattr(self, name)) for name in _COLUMNS}
        backend: Any = library or ("pandas" if find_spec("pandas") else "polars")
        return nw.from_dict({"term": self._terms(), **columns}, backend=backend).to_native()

    def __repr__(self) -> str:
        columns = [[f"{cell:.4g}" for cell in np.ravel(getattr(self, name))] for name in _COLUMNS]
        rows = zip(map(one_line, self._terms()), *columns, strict=True)
        return "\n".join(aligned([("term", *_COLUMNS.values()), *rows]))

    def _terms(self) -> list[str]:
        places = np.ndindex(np.shape(self.estimate) or 1)
        return list(self.names or (",".join(map(str, place)) for place in places))

    def _places(self, term: str | int) -> list[int]:
        names = self._terms()
        if isinstance(term, str):
            places = [j for j, name in enumerate(names) if name == term]
            places = places or [j for j, name in enumerate(names) if _factor(name) == term]
        else:
            places = [j for j in range(len(names)) if term in (j, j - len(names))]
        if not places:
            raise ValueError(f"There is no coefficient {term!r} among {names[:30]}.")
        return places


def pool(
    estimates: ByTable | Iterable[FittedModel],
    variances: ByTable | None = None,
    *,
    level: float = 0.95,
    df: float | None = None,
) -> Pooled:
    """Combine the analyses of m imputed tables. Series, frames and dicts are matched by name.

    Args:
        estimates: m fitted models, with `params`, and `cov_params()` or `bse`, as statsmodels'
            have; or (m, ...) estimates.
        variances: (m, ...) their squared standard errors, or (m, k, k) covariances. None for
            models.
        level: the coverage of the interval.
        df: degrees of freedom of the analysis on a complete table. By default they are those of
            the models' own t tests, or else infinite. If finite, the correction of Barnard and
            Rubin, "Small-sample degrees of freedom with multiple imputation", applies. Unlike in
            mice, its observed degrees of freedom are held at min(1, df / 2) or more.

    Returns:
        The estimate, standard error, interval and p-value by Rubin's rules.

    Examples:
        >>> pooled = vbmix.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0])
        >>> print(pooled.estimate, round(pooled.standard_error**2, 2))  # 1 + (1 + 1 / 3) · 1
        2.0 2.33
    """
    found = of_models(estimates) if variances is None else of_estimates(estimates, variances)
    df = found.df if df is None else df
    values, within = found.estimates, found.variances
    within = within if within.ndim == values.ndim else np.diagonal(within, axis1=1, axis2=2)
    wrong = ~(np.isfinite(values) & np.isfinite(within) & (within >= 0))
    if wrong.any():
        table, *place = np.argwhere(wrong)[0]
        raise ValueError(
            "estimates and variances must be finite, and variances not negative. See "
            + (f"{found.names[place[0]]!r} in " if found.names else "")
            + f"analysis {table}."
        )
    if not (0 < level < 1 and df > 0):
        raise ValueError(
            f"level must lie between 0 and 1 and df be positive, not {level} and {df}."
        )
    m = len(values)
    between = (1 + 1 / m) * values.var(axis=0, ddof=1)
    total = within.mean(axis=0) + between
    share = between / np.where(total > 0, total, 1)
    with np.errstate(divide="ignore"):
        pooled_df = 1 / (share**2 / (m - 1) + 1 / _observed_df(df, share))
    estimate, error = values.mean(axis=0), np.sqrt(total)
    margin = stdtrit(pooled_df, (1 + level) / 2) * error
    pooled = Pooled(estimate, error, pooled_df, estimate - margin, estimate + margin, share)
    pooled._analyses = found._replace(df=df)
    return pooled


def _factor(name: str) -> str:
    """The term of a formula that a coefficient belongs to: "a:b" for "a[T.x]:b[T.y]"."""
    return re.sub(r"\[[^][]*\](?=:|$)", "", name)


def _observed_df(df: float, share: float | np.ndarray) -> float | np.ndarray:
    """With no variance within the tables it would be 0, and the interval undefined."""
    if np.isinf(df):
        return df
    return np.maximum(df * (df + 1) / (df + 3) * (1 - share), min(df / 2, 1))


def _wald_test(estimates: np.ndarray, within: np.ndarray, df: float) -> JointTest:
    (m, k), errors = estimates.shape, np.sqrt(np.diag(within))
    errors = np.where(errors > 0, errors, 1)
    sizes, axes = np.linalg.eigh(np.nan_to_num(within / np.outer(errors, errors)))
    if not (np.isfinite(within).all() and sizes[0] > 1e-12):
        raise ValueError("The covariance of these coefficients is singular. Test fewer of them.")
    whitened = estimates / errors @ axes / np.sqrt(sizes)
    increase = (1 + 1 / m) * whitened.var(axis=0, ddof=1).mean()
    statistic = np.mean(whitened.mean(axis=0) ** 2) / (1 + increase)
    with np.errstate(divide="ignore"):
        lower_df = _denominator_df(increase, k, m, df)
    p = fdtrc(k, lower_df, statistic) if lower_df < 1e12 else chdtrc(k, k * statistic)
    return JointTest(float(statistic), k, float(lower_df), float(p), float(increase))


def _denominator_df(increase: float, k: int, m: int, df: float) -> float:
    t, complete = k * (m - 1), _observed_df(df, 0)
    if t > 4:
        a = increase * t / (t - 2)
        large = 4 + (t - 4) * (1 + 1 / a) ** 2
        second, fourth = float(complete - 2 * (1 + a)), float(complete - 4 * (1 + a))
        if 0 < fourth < np.inf:  # Reiter (2007), which matches moments that must exist
            ratio = second / fourth
            series = ratio / (1 + a) ** 2 + (8 * ratio + 4) / ((1 + a) * fourth)
            series += (4 / ratio + 16 * ratio + 8) / fourth**2
            return 4 + 1 / (1 / fourth + a**2 / (t - 4) * series)
    else:
        large = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    return float(1 / (1 / large + 1 / _observed_df(df, increase / (1 + increase))))
