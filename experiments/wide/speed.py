"""What width costs: a pass beside scikit-learn's, its growth, and each job in a new process."""

import os
import resource
import time
from functools import partial
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import vbmix
from experiments.common import harness
from experiments.common.harness import Row
from experiments.speed import passes
from vbmix import estimators

JOBS = {
    "cluster": lambda x, y: estimators.MixtureClusterer(random_state=0).fit_predict(x),
    "impute": lambda x, y: estimators.MixtureImputer(random_state=0).fit_transform(x),
    "detect": lambda x, y: estimators.MixtureOutlierDetector(random_state=0).fit_predict(x),
    "classify": lambda x, y: estimators.MixtureClassifier(random_state=0).fit(x, y).predict(x),
}


def table(n_rows: int, n_columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Three clusters that share five factors, with a tenth of the cells missing."""
    rng, labels = np.random.default_rng(0), np.arange(n_rows) % 3
    x = rng.normal(size=(n_rows, 5)) @ rng.normal(size=(5, n_columns))
    x += 2 * rng.normal(size=(3, n_columns))[labels] + rng.normal(size=x.shape)
    return np.where(rng.random(x.shape) < 0.1, np.nan, x), labels


def _time_and_memory(x: np.ndarray, n_components: int, n_factors: int) -> tuple[float, float]:
    """Warm seconds for `model.step`, and XLA's own count of its scratch memory in MB."""
    model = vbmix.StudentMixture(n_components, covariance="factor", n_factors=n_factors)
    data = vbmix.prepare(x)
    state = model.init(jax.random.key(0), data)
    memory: Any = jax.jit(model.step).lower(state, data).compile().memory_analysis()
    return harness.seconds(partial(model.step, state, data), 15), memory.temp_size_in_bytes / 1e6


def one_pass(config: dict[str, Any]) -> list[Row]:
    """With gaps, beside an iteration of BayesianGaussianMixture on the complete table."""
    shape = config["rows"], config["columns"]
    x = passes.table(*shape, config["missing"])
    ours = _time_and_memory(x, passes.N_COMPONENTS, config["factors"])[0]
    peer = passes.scikit_learn(*shape)
    return [{"vbmix ms": 1e3 * ours, "peer ms": 1e3 * peer, "times faster": peer / ours}]


def growth(config: dict[str, Any]) -> list[Row]:
    rows = []
    for n_columns in config["columns"]:
        seconds, scratch = _time_and_memory(table(config["rows"], n_columns)[0], 3, 8)
        rows.append({"columns": n_columns, "ms": 1e3 * seconds, "scratch MB": scratch})
    return rows


def _first_run(job: str, n_rows: int, n_columns: int) -> tuple[float, float]:
    """CPU seconds on one core, and the process's peak memory in MB."""
    os.environ["NPROC"] = "1"  # XLA's threads
    with vbmix.keep_programs(False), threadpool_limits(1):
        start = time.process_time()
        JOBS[job](*table(n_rows, n_columns))
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def jobs(config: dict[str, Any]) -> list[Row]:
    rows = []
    for job in JOBS:
        costs = [
            harness.in_new_process(_first_run, job, config["rows"], d) for d in config["columns"]
        ]
        rows += [
            {"job": job, "columns": d, "CPU s": cpu, "ratio": cpu / costs[0][0], "peak MB": peak}
            for d, (cpu, peak) in zip(config["columns"], costs, strict=True)
        ]
    return rows


BENCHMARKS: dict[str, harness.Section] = {
    "jobs": (jobs, {"rows": int, "columns": list[int]}),
    "pass": (one_pass, {"rows": int, "columns": int, "missing": float, "factors": int}),
    "growth": (growth, {"rows": int, "columns": list[int]}),
}


def main() -> None:
    harness.run_sections(BENCHMARKS, __doc__, ["numpy", "scikit-learn"])


if __name__ == "__main__":
    main()
