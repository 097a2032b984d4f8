"""How often pooled 95% intervals cover the truth, over many simulated tables with gaps."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special, stats

import vbmix
from experiments.common import harness, public
from vbmix.estimators import MixtureImputer

Rng = np.random.Generator


class Study(NamedTuple):
    """A whole table, each cell's chance of a gap, and an analysis with its true answer."""

    whole: np.ndarray
    chance: np.ndarray
    analyse: Callable[[np.ndarray], tuple[float, float]]  # an estimate and its variance
    truth: float


def mean(table: np.ndarray) -> tuple[float, float]:
    return table[:, 0].mean(), table[:, 0].var(ddof=1) / len(table)


def slope(table: np.ndarray) -> tuple[float, float]:
    line = stats.linregress(table[:, 1], table[:, 0])
    return line.slope, line.stderr**2


def normal(rng: Rng, shape: tuple[int, int], correlation: float) -> np.ndarray:
    common = rng.normal(size=(shape[0], 1))
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * rng.normal(size=shape)


def mostly_missing(rng: Rng) -> Study:
    whole = normal(rng, (500, 8), rng.choice([0, 0.4]))
    return Study(whole, np.r_[0.8, [0.25] * 6, 0], mean, 0)


def by_last_column(
    shape: Callable[[np.ndarray], Any],
    analyse: Callable[..., Any],
    truth: float,
    rng: Rng,
    n_rows: int = 250,
) -> Study:
    """The first column has this `shape`, and 30% of gaps, more where the last column is high."""
    latent = normal(rng, (n_rows, 3), 0.5)
    chance = np.column_stack([special.expit(latent[:, 2] - 1), np.full((n_rows, 2), [0.2, 0])])
    return Study(np.column_stack([shape(latent[:, 0]), latent[:, 1:]]), chance, analyse, truth)


STUDIES: dict[str, Callable[[Rng], Study]] = {
    # On fewer rows this interval falls well short of 95% even with no gaps.
    "lognormal mean": partial(by_last_column, np.exp, mean, np.exp(0.5), n_rows=500),
    "zero-inflated mean": partial(by_last_column, partial(np.maximum, 0), mean, stats.norm.pdf(0)),
    "proportion": partial(by_last_column, partial(np.less, stats.norm.ppf(0.8)), mean, 0.2),
    "slope": partial(by_last_column, np.positive, slope, 0.5),
    "mean, 80% missing": mostly_missing,
}


def one_run(name: str, n_imputations: int, out: Path, seed: int) -> tuple[float, ...]:
    public.keep_programs(out)
    rng = np.random.default_rng(seed)
    study = STUDIES[name](rng)
    x, df = (
        np.where(rng.random(study.whole.shape) < study.chance, np.nan, study.whole),
        len(study.whole) - 2,
    )
    tables = MixtureImputer(random_state=seed).fit(x).impute_multiple(x, n_imputations)
    pooled = vbmix.pool(*zip(*map(study.analyse, tables), strict=True), df=df)
    estimate, variance = study.analyse(study.whole)
    return (
        float(pooled.lower <= study.truth <= pooled.upper),
        float(abs(estimate - study.truth) <= stats.t.ppf(0.975, df) * np.sqrt(variance)),
        float(pooled.estimate - estimate),
        float(pooled.standard_error),
    )


_STUDY: Any = Literal[*STUDIES]
SETTINGS = {"studies": list[_STUDY], "runs": int, "imputations": int, "workers": int}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS)
    names, rows = ("coverage", "with no gaps", "bias", "standard error"), []
    with ProcessPoolExecutor(config["workers"], get_context("spawn")) as pool:
        for name in config["studies"]:
            run = partial(one_run, name, config["imputations"], options.out)
            means = np.mean(list(pool.map(run, range(config["runs"]))), axis=0)
            rows.append({"estimate": name, **dict(zip(names, means, strict=True))})
            harness.say(harness.markdown(rows).splitlines()[-1])
    harness.report({"Pooled 95% intervals": rows}, options)


if __name__ == "__main__":
    main()
