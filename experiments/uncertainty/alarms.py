"""How often the detector flags rows that it never saw, after fitting a hundred."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import vbmix
from experiments.common import datasets, harness
from experiments.common.harness import Row
from experiments.uncertainty.intervals import measurements

LEVELS = (0.01, 0.02, 0.05, 0.1, 0.2)
_FITTED, _MOST_NEW = 100, 1000


def factors(rng: np.random.Generator, n_columns: int) -> np.ndarray:
    common = rng.normal(size=(_FITTED + _MOST_NEW, 3)) @ rng.normal(size=(3, n_columns))
    return common + rng.normal(size=common.shape)


def t_clusters(rng: np.random.Generator) -> np.ndarray:
    x = datasets.t_mixture(int(rng.integers(2**31)), _FITTED + _MOST_NEW, 8, 3, apart=5)[0]
    return rng.permutation(x)


CLEAN: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "normal, 8 columns": lambda rng: factors(rng, 8),
    "normal, 30 columns": lambda rng: factors(rng, 30),
    "with 20% missing": lambda rng: np.where(
        rng.random((x := factors(rng, 8)).shape) < 0.2, np.nan, x
    ),
    "lognormal": lambda rng: np.exp(factors(rng, 8) / 2),
    "three t clusters": t_clusters,
}


def splits(path: Path, count: int) -> Iterator[np.ndarray]:
    for seed in range(count):
        if (x := measurements(path, seed)) is not None and len(x) >= 2 * _FITTED:
            yield x[: _FITTED + _MOST_NEW]


def flagged(tables: list[np.ndarray]) -> dict[str, float]:
    """The mean shares of each table's later rows that are flagged, and of its first hundred."""
    shares = []
    for seed, x in enumerate(tables):
        detector = vbmix.fit_detector(jax.random.key(seed), x[:_FITTED])
        old, new = np.split(np.asarray(detector.p_value(x)), [_FITTED])
        shares.append([np.mean(old < 0.01), *(np.mean(new < level) for level in LEVELS)])
    names = ["fitted at 0.01", *(f"new at {level}" for level in LEVELS)]
    return dict(zip(names, np.mean(shares, axis=0).tolist(), strict=True)) if shares else {}


def on_real_table(path: Path, config: dict[str, Any]) -> dict[str, float]:
    return flagged(list(splits(path, config["splits"])))


def on_clean_tables(count: int) -> list[Row]:
    rows = list[Row]()
    for name, make in CLEAN.items():
        tables = [make(np.random.default_rng([seed, 5])) for seed in range(count)]
        rows.append({"table": name, **flagged(tables)})
        harness.say(str(rows[-1]))
    return rows
