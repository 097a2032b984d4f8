"""Whether the imputer's intervals hold on hidden cells, beside chained Bayesian regressions."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import vbmix
from experiments.common import harness, peers, public
from experiments.common.harness import Row
from experiments.imputation.intervals import normal

LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
_DRAWS, _LEAST_ROWS, _LEAST_COLUMNS = 20, 80, 5


class Imputed(NamedTuple):
    means: np.ndarray
    interval: Callable[[float], Any]
    draws: Callable[[], Any]


Method = Callable[[np.ndarray, int], Imputed]


def mixtures(x: np.ndarray, seed: int) -> Imputed:
    fit = vbmix.fit_imputer(key := jax.random.key(seed), x)
    return Imputed(
        np.asarray(fit.impute(x)),
        lambda level: fit.impute_interval(x, level),
        lambda: fit.impute_multiple(key, x, _DRAWS),
    )


def chained_regressions(x: np.ndarray, seed: int) -> Imputed:
    """scikit-learn's, on scaled columns, with a t interval from the spread of the chains."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    centre, unit = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
    chains = (
        IterativeImputer(sample_posterior=True, max_iter=8, random_state=seed * _DRAWS + chain)
        for chain in range(_DRAWS)
    )
    with peers.quietly():
        draws = centre + unit * np.array([c.fit_transform((x - centre) / unit) for c in chains])
    mean, sd = draws.mean(axis=0), draws.std(axis=0, ddof=1) * np.sqrt(1 + 1 / _DRAWS)
    ends = np.array([-1, 1])[:, None, None]
    return Imputed(
        mean,
        lambda level: mean + ends * sd * stats.t.ppf((1 + level) / 2, _DRAWS - 1),
        lambda: draws,
    )


def measurements(path: Path, seed: int) -> np.ndarray | None:
    """A table's complete rows, shuffled, in its first 30 columns that have over 10 values."""
    numbers = public.read(path)[0].select_dtypes("number")
    x = numbers.loc[:, numbers.nunique() > 10].iloc[:, :30].dropna().to_numpy(float)
    enough = len(x) >= _LEAST_ROWS and x.shape[1] >= _LEAST_COLUMNS
    return np.random.default_rng(seed).permutation(x) if enough else None


def trials(path: Path, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray, int | None]]:
    """A protocol's name, the whole table, its gaps, and the column that drives them."""
    if (x := measurements(path, seed)) is None:
        return
    rng, short = np.random.default_rng([seed, 1]), x[:100]
    short = short[:, np.ptp(short, axis=0) > 0]
    yield "short", short, rng.random(short.shape) < 0.2, None
    if len(x) >= 400:
        x = x[:400, np.ptp(x[:400], axis=0) > 0]
        driver = int(np.abs(np.corrcoef(x.T)).sum(axis=0).argmax())
        high = x[:, driver] > np.quantile(x[:, driver], 0.6)
        gaps = rng.random(x.shape) < np.where(high, 0.7, 0.05)[:, None]
        yield "driven", x, gaps & (np.arange(x.shape[1]) != driver), driver


def slopes(x: np.ndarray, column: int) -> np.ndarray:
    return np.cov(x.T)[column] / x[:, column].var(ddof=1)


def scores(
    found: Imputed, whole: np.ndarray, gaps: np.ndarray, driver: int | None, levels: Any = LEVELS
) -> dict[str, float]:
    """Errors are in sds of the column. The interval score is Gneiting and Raftery's."""
    unit = whole.std(axis=0)
    row = {"RMSE": np.sqrt(np.mean(((found.means - whole) / unit)[gaps] ** 2))}
    for level in levels:
        lower, upper = (((end - whole) / unit)[gaps] for end in found.interval(level))
        row[f"covers {level}"] = np.mean((lower <= 0) & (upper >= 0))
        if level == 0.95:
            row["score"] = np.mean(upper - lower + 40 * np.maximum(lower, -upper).clip(0))
    if driver is not None:
        truth, *drawn = (
            np.delete(slopes(table / unit, driver), driver) for table in (whole, *found.draws())
        )
        row["slope"] = np.mean(drawn, axis=0) @ truth / (truth @ truth)
    return {name: float(value) for name, value in row.items()}


def _on_table(method: Method, label: str, path: Path, seed: int) -> dict[str, float]:
    return {
        f"{protocol}: {label}: {name}": value
        for protocol, whole, gaps, driver in trials(path, seed)
        for name, value in scores(
            method(np.where(gaps, np.nan, whole), seed), whole, gaps, driver
        ).items()
    }


def ours(path: Path, config: dict[str, Any]) -> dict[str, float]:
    return _on_table(mixtures, "vbmix", path, config["seed"])


def chained(path: Path, config: dict[str, Any]) -> dict[str, float]:
    return _on_table(chained_regressions, "chained", path, config["seed"])


def hidden_regions(n_tables: int, methods: Mapping[str, Method]) -> list[Row]:
    """The slope of column 1 on column 0 in completed normal tables, with correlations of 0.6."""
    rows = list[Row]()
    for gaps_of, right in (("a region", 0.6), ("two files", 0.45)):
        for label, method in methods.items():
            found = []
            for seed in range(n_tables):
                x = normal(np.random.default_rng(seed), (300, 6), 0.6)
                gaps = np.zeros(x.shape, bool)
                if gaps_of == "a region":
                    gaps[:, 1] = x[:, 0] > np.quantile(x[:, 0], 0.6)
                else:
                    gaps[:150, [0, 2]] = gaps[150:, [1, 3]] = True
                imputed = method(np.where(gaps, np.nan, x), seed)
                slope = np.mean([slopes(table, 0)[1] for table in imputed.draws()])
                found.append([slope, scores(imputed, x, gaps, None, [0.95])["covers 0.95"]])
            slope, covers = np.mean(found, axis=0)
            rows.append(
                {"gaps": gaps_of, "method": label, "right": right, "slope": slope, "covers": covers}
            )
            harness.say(str(rows[-1]))
    return rows
