"""Peak memory of a streamed bin-marginal fit, and its speed against scikit-learn."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from sklearn.mixture import GaussianMixture

from experiments.binned.scenarios import adjusted_rand, simulate
from experiments.common.harness import Row, machine, read_command_line, report, say, seconds
from vbmix.binned.counts import BinCounts
from vbmix.binned.model import BinMarginalMixture
from vbmix.core.fit import fit


def streamed(n_rows: int, config: dict[str, Any]) -> Row:
    """Count and fit rows that are simulated twice over: for the grid, and for the counts."""

    def chunks() -> Iterator[np.ndarray]:
        rng = np.random.default_rng(config["seed"])
        for start in range(0, n_rows, config["chunk_rows"]):
            size = min(config["chunk_rows"], n_rows - start)
            yield simulate(rng, size, config["offset"], config["share"])[0]

    def peak() -> float:
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6

    start = time.perf_counter()
    counts = BinCounts.from_rows(chunks)
    counting = peak()
    rare_share = float(fit(BinMarginalMixture(2), jax.random.key(0), counts).weights[1])
    return {
        "rows": int(counts.n_observed[0]),
        "peak MB once counted": counting,
        "peak MB once fitted": peak(),
        "seconds, with simulating and compiling": time.perf_counter() - start,
        "rare share": f"{rare_share:.3g}",
    }


def speed(config: dict[str, Any]) -> list[Row]:
    """Both start from the same array in memory.

    At its defaults the peer misses the rare class, so it searches a sample with a fine tolerance.
    """
    rng = np.random.default_rng(config["seed"])
    x, rare = simulate(rng, config["timed_rows"], config["offset"], config["share"])

    def binned() -> Any:
        return fit(BinMarginalMixture(2), jax.random.key(0), x)

    labels = np.concatenate(list(binned().predict_chunks(x)))
    ours = seconds(binned, config["repeats"])
    results = [("vbmix, warm", ours, labels)]
    sample = x[rng.choice(len(x), config["peer_sample"], replace=False)]
    peer = GaussianMixture(
        2, covariance_type="diag", warm_start=True, random_state=config["seed"], **config["peer"]
    )
    theirs = seconds(lambda: peer.fit(sample))
    results.append(("scikit-learn, on a sample", theirs, peer.predict(x)))
    theirs += seconds(lambda: peer.fit(x))
    results.append((f"and {peer.n_iter_} iterations on all rows", theirs, peer.predict(x)))
    return [
        {"fit": name, "seconds": taken, "speed-up": theirs / taken, "ARI": adjusted_rand(rare, z)}
        for name, taken, z in results
    ]


SETTINGS = {
    "seed": int,
    "offset": list[float],
    "share": float,
    "streamed_rows": list[int],
    "chunk_rows": int,
    "timed_rows": int,
    "repeats": int,
    "peer_sample": int,
    "peer": {"n_init": int | None, "tol": float | None, "max_iter": int | None},
}


def main() -> None:
    config, options = read_command_line(__doc__, SETTINGS)
    memory = []
    # A new process for each size, before this one has grown: a peak never falls, and is inherited.
    for n_rows in config["streamed_rows"]:
        say(f"streaming {n_rows} rows")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            memory.append(pool.submit(streamed, n_rows, config).result())
    say(f"timing {config['timed_rows']} rows on {machine(['scikit-learn'])}")
    report({"Memory": memory, "Speed, binning included": speed(config)}, options)


if __name__ == "__main__":
    main()
