"""The time and memory of whole jobs. What must be cold runs in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

import vbmix
from experiments.common import datasets, harness, peers
from experiments.common.harness import Row
from vbmix.core.data.pilot import PILOT_ROWS, even_positions

_STARTS = vbmix.StudentMixture.default_n_init


def _fit_twice(x: np.ndarray, n_clusters: int) -> tuple[float, float, np.ndarray]:
    jax.config.update("jax_enable_x64", True)

    def job() -> Any:
        return vbmix.fit(vbmix.StudentMixture(n_clusters), jax.random.key(0), x).predict(x)

    return harness.seconds(job), harness.seconds(job), np.asarray(job())


def whole_job(config: dict[str, Any]) -> list[Row]:
    """The default fit and its labels, beside the faster imputer and studenttmixture.

    Both search on a pilot of the same size, and go on from there with all the rows.
    """
    n_clusters = config["clusters"]
    clean, truth = datasets.t_mixture(0, config["rows"], config["columns"], n_clusters, apart=6)
    x, inlier = datasets.spoil(clean, 0, missing=0.2, outliers=0.05)
    cold, warm, ours = harness.in_new_process(_fit_twice, x, n_clusters)

    centre, spread = peers.robust_units(x)
    scaled, start = (x - centre) / spread, time.perf_counter()
    with peers.quietly():
        filled = peers.imputer("IterativeImputer", 0).fit_transform(scaled)
    imputing = time.perf_counter() - start
    theirs = peers.t_mixture_from_pilot(
        filled, filled[even_positions(len(x), PILOT_ROWS)], n_clusters, _STARTS
    )
    total = time.perf_counter() - start
    # KNNImputer is quadratic; a twentieth of its work is enough to show which imputer is faster.
    neighbours = peers.imputer("KNNImputer", 0).fit(scaled)
    part = harness.seconds(lambda: neighbours.transform(scaled[: len(x) // 20]))

    def score(labels: np.ndarray) -> float:
        return adjusted_rand_score(truth[inlier], labels[inlier])

    return [
        {
            "method": "vbmix, cold",
            "seconds": cold,
            "ARI": score(ours),
            "times faster": total / cold,
        },
        {
            "method": "vbmix, warm",
            "seconds": warm,
            "ARI": score(ours),
            "times faster": total / warm,
        },
        {"method": "IterativeImputer, studenttmixture", "seconds": total, "ARI": score(theirs)},
        {"method": "IterativeImputer alone", "seconds": imputing},
        {"method": "KNNImputer on a twentieth of the rows", "seconds": part},
    ]


def seed_sweep(config: dict[str, Any]) -> list[Row]:
    """One start for each seed, under vmap, beside as many BayesianGaussianMixture fits."""
    n_clusters, seeds = config["clusters"], range(config["seeds"])
    x, truth = datasets.t_mixture(0, config["rows"], config["columns"], n_clusters, df=3, apart=6)
    peer = partial(BayesianGaussianMixture, n_components=n_clusters)
    with peers.quietly():
        theirs = [peer(random_state=seed).fit_predict(x) for seed in seeds]
        baseline = harness.seconds(lambda: [peer(random_state=s).fit(x) for s in seeds], repeats=3)

    def mean_ari(runs: Any) -> float:
        return float(np.mean([adjusted_rand_score(truth, labels) for labels in runs]))

    rows = [
        {
            "method": "BayesianGaussianMixture",
            "cold s": None,
            "warm s": baseline,
            "mean ARI": mean_ari(theirs),
        }
    ]
    keys, model = jax.random.split(jax.random.key(0), len(seeds)), vbmix.StudentMixture(n_clusters)
    for name, options in config["settings"].items():
        sweep = partial(jax.jit(jax.vmap(partial(vbmix.fit, model, x=x, **options))), keys)
        cold, warm = harness.seconds(sweep), harness.seconds(sweep, repeats=3)
        ari = mean_ari(np.asarray(jax.vmap(lambda fit: fit.predict(x))(sweep())))
        rows.append(
            {
                "method": name,
                "cold s": cold,
                "warm s": warm,
                "mean ARI": ari,
                "times faster": baseline / warm,
            }
        )
    return rows


def command_line(config: dict[str, Any]) -> list[Row]:
    """`vbmix demo` with an empty compilation cache and then with a full one, and `--help`."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"VBMIX_CACHE_DIR": str(Path(folder) / "cache")}

        def run(*arguments: str) -> None:
            command = [sys.executable, "-m", "vbmix", *arguments]
            subprocess.run(command, env=environment, capture_output=True, check=True)

        demo = partial(run, "demo", "--out", folder)
        return [
            {"command": "vbmix demo, first time", "seconds": harness.seconds(demo)},
            {
                "command": "vbmix demo, afterwards",
                "seconds": harness.seconds(demo, config["repeats"]),
            },
            {
                "command": "vbmix --help",
                "seconds": harness.seconds(partial(run, "--help"), config["repeats"]),
            },
        ]


def streamed(config: dict[str, Any]) -> list[Row]:
    """Peak memory of a fit from a file, in a process that imports nothing but vbmix."""
    program = """
import sys, time, jax, numpy, vbmix
jax.config.update("jax_enable_x64", True)
start = time.perf_counter()
rows = numpy.load(sys.argv[1], mmap_mode="r")
fit = vbmix.fit_stream(vbmix.StudentMixture(int(sys.argv[2])), jax.random.key(0), rows)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(time.perf_counter() - start, peak, int(fit.n_iter), vbmix.Status(int(fit.status)).name)
"""
    shape, piece = (config["rows"], config["columns"]), 1_000_000
    pool = datasets.t_mixture(0, min(shape[0], piece), shape[1], config["clusters"], apart=6)[0]
    with tempfile.TemporaryDirectory() as folder:
        path, rng = Path(folder) / "rows.npy", np.random.default_rng(0)
        file = np.lib.format.open_memmap(path, "w+", np.float64, shape)
        for start in range(0, shape[0], piece):
            part = file[start : start + piece]
            part[:] = pool[: len(part)] + 0.3 * rng.normal(size=part.shape)
        file.flush()
        output = subprocess.check_output(
            [sys.executable, "-c", program, path, str(config["clusters"])], text=True
        )
        seconds, peak, n_iter, status = output.split()
        sizes = {"file MB": path.stat().st_size / 1e6, "peak MB": int(peak) * 1024 / 1e6}
    return [
        {
            "rows": shape[0],
            **sizes,
            "seconds": float(seconds),
            "passes": int(n_iter),
            "status": status,
        }
    ]


def similar_tables(config: dict[str, Any]) -> list[Row]:
    """How many imputer fits compile anything, among tables of rising length in one process."""
    shortest, longest = config["rows"]
    lengths = np.linspace(shortest, longest, config["fits"]).astype(int)
    return [harness.in_new_process(_count_compiling, lengths, d) for d in config["columns"]]


def _count_compiling(lengths: np.ndarray, n_columns: int) -> Row:
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: events.append(event)
    )
    compiling, others = list[float](), list[float]()
    for seed, n_rows in enumerate(lengths):
        x = datasets.spoil(datasets.t_mixture(seed, n_rows, n_columns, 3)[0], seed, missing=0.2)[0]
        events.clear()
        with vbmix.keep_programs(False):
            seconds = harness.seconds(partial(vbmix.fit_imputer, jax.random.key(seed), x))
        compiled = any(name.endswith("backend_compile_duration") for name in events)
        (compiling if compiled else others).append(seconds)
        harness.say(f"{n_rows} × {n_columns}: {seconds:.1f} s{', compiling' * compiled}")
    row = {"columns": n_columns, "fits that compile": len(compiling)}
    return row | {"their seconds": sum(compiling), "the others' seconds": sum(others)}
