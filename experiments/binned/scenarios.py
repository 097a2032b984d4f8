"""A tiny class among a million rows: bin-marginal fits, subsamples and EM on all the rows."""

import time
import tracemalloc
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from experiments.common.harness import Row, machine, read_command_line, report, say
from vbmix.binned.model import BinMarginalMixture
from vbmix.core.fit import fit


def simulate(
    rng: np.random.Generator, n_rows: int, offset: Any, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal rows, of which `share` are moved by `offset`, and which those are."""
    x = rng.standard_normal((n_rows, len(offset)))
    rare = np.zeros(n_rows, bool)
    rare[rng.choice(n_rows, round(share * n_rows), replace=False)] = True
    x[rare] += offset
    return x, rare


def adjusted_rand(truth: np.ndarray, labels: Any) -> float:
    """The adjusted Rand index of two splits in two, without scikit-learn's sorting."""
    table = np.bincount(2 * truth + np.asarray(labels), minlength=4).reshape(2, 2).astype(float)
    both, first, second, every = (
        np.sum(sizes * (sizes - 1)) for sizes in (table, table.sum(1), table.sum(0), table.sum())
    )
    chance = first * second / every
    return float((both - chance) / ((first + second) / 2 - chance))


def binned(x: np.ndarray, n_cuts: int) -> Any:
    model = BinMarginalMixture(2, n_bins=n_cuts + 1)
    return jax.block_until_ready(fit(model, jax.random.key(0), x))


def subsampled(x: np.ndarray, n_cuts: int, seed: int) -> GaussianMixture:
    """EM on as many numbers as the counts and their cuts come to."""
    rows = np.random.default_rng(seed).choice(len(x), 2 * n_cuts, replace=False)
    return full_em(x[rows], random_state=seed)


def full_em(x: np.ndarray, **settings: Any) -> GaussianMixture:
    return GaussianMixture(2, covariance_type="diag", **settings).fit(x)


def methods(
    cuts: list[int], offset: np.ndarray, share: float, seed: int
) -> dict[str, Callable[[np.ndarray], Any]]:
    truth: dict[str, Any] = {
        "weights_init": [1 - share, share],
        "means_init": [0 * offset, offset],
        "precisions_init": np.ones((2, len(offset))),
    }
    return {
        **{f"binned {n}": partial(binned, n_cuts=n) for n in cuts},
        **{f"subsample {n}": partial(subsampled, n_cuts=n, seed=seed) for n in cuts},
        "EM": partial(full_em, random_state=seed),
        "EM from truth": partial(full_em, **truth),
    }


def peak_megabytes(work: Callable[[], Any]) -> float:
    """The most that Python and NumPy allocate at once. XLA's buffers are not seen."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


_SCENARIO: Any = {"offset": list[float], "share": float}
SETTINGS = {
    "rows": int,
    "seeds": list[int],
    "default_em_seeds": list[int],
    "cuts": list[int],
    "scenarios": list[_SCENARIO],
}


def main() -> None:
    config, options = read_command_line(__doc__, SETTINGS)
    warnings.simplefilter("ignore", ConvergenceWarning)
    scores: list[Row] = []
    timings: dict[str, list[float]] = defaultdict(list)
    for scenario in config["scenarios"]:
        offset, share = np.array(scenario["offset"], float), scenario["share"]
        say(f"offset {scenario['offset']}, share {share}")
        indices = defaultdict(list)
        for seed in config["seeds"]:
            x, rare = simulate(np.random.default_rng(seed), config["rows"], offset, share)
            log_odds = x @ offset - offset @ offset / 2 + np.log(share / (1 - share))
            indices["truth"].append(adjusted_rand(rare, log_odds > 0))
            for name, method in methods(config["cuts"], offset, share, seed).items():
                if name == "EM" and seed not in config["default_em_seeds"]:
                    continue
                start = time.perf_counter()
                fitted = method(x)
                timings[name].append(time.perf_counter() - start)
                indices[name].append(adjusted_rand(rare, fitted.predict(x)))
        means = {name: float(np.mean(values)) for name, values in indices.items()}
        gaps = [np.subtract(indices["truth"], indices[f"binned {n}"]) for n in config["cuts"]]
        label = {"offset": ", ".join(map(str, scenario["offset"])), "share": f"{share:g}"}
        scores.append({**label, **means, "worst binned gap": float(np.max(gaps))})

    costs = [
        {
            "method": name,
            "median seconds": float(np.median(timings[name])),
            "peak MB beyond the table": peak_megabytes(partial(method, x)),
        }
        for name, method in methods(config["cuts"], offset, share, 0).items()
    ]
    say(machine(["scikit-learn"]))
    report({"Mean adjusted Rand index": scores, "Cost of one fit": costs}, options)


if __name__ == "__main__":
    main()
