"""The wait for a whole script on a small table: import, read and cluster, in a new process."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import datasets
from experiments.common.harness import Row

_READ = "import sys, pandas\nx = pandas.read_csv(sys.argv[1])\n"
_OURS = """
from vbmix.estimators import MixtureClusterer
MixtureClusterer(random_state=0).fit_predict(x)
"""
_PEER = """
from sklearn.impute import KNNImputer
from sklearn.mixture import BayesianGaussianMixture
x = KNNImputer().fit_transform((x - x.mean()) / x.std())
BayesianGaussianMixture(n_components=10, n_init=10, random_state=0).fit_predict(x)
"""


def whole_script(config: dict[str, Any]) -> list[Row]:
    """With vbmix's kept programs, and with JAX's own cache in their place. Times are medians."""
    x = datasets.t_mixture(0, config["rows"], config["columns"], 3, apart=6)[0]
    x = datasets.spoil(x, 0, missing=config["missing"])[0]
    with tempfile.TemporaryDirectory() as name:
        folder, header = Path(name), ",".join(f"x{column}" for column in range(x.shape[1]))
        np.savetxt(table := folder / "table.csv", x, delimiter=",", header=header, comments="")
        kept = {"VBMIX_CACHE_DIR": str(folder / "kept")}
        by_jax = {
            "JAX_COMPILATION_CACHE_DIR": str(folder / "jax"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        _run(_OURS, table, by_jax)
        timings = {"vbmix, first run": [_run(_OURS, table, kept)]}
        later = {
            "vbmix, later runs": (_OURS, kept),
            "vbmix, later runs with JAX's cache": (_OURS, by_jax),
            "peer": (_PEER, {}),
        }
        for _ in range(config["repeats"]):
            for label, (script, settings) in later.items():
                timings.setdefault(label, []).append(_run(script, table, settings))
    medians = {label: np.median(runs, axis=0).tolist() for label, runs in timings.items()}
    return [
        {"script": label, "seconds": wall, "CPU s": cpu, "times as long": wall / medians["peer"][0]}
        for label, (wall, cpu) in medians.items()
    ]


def _run(script: str, table: Path, settings: dict[str, str]) -> tuple[float, float]:
    """Wall and CPU seconds."""

    def clocks() -> np.ndarray:
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([time.perf_counter(), used.ru_utime + used.ru_stime])

    command, before = [sys.executable, "-c", _READ + script, str(table)], clocks()
    subprocess.run(command, env=os.environ | settings, capture_output=True, check=True)
    wall, cpu = clocks() - before
    return wall, cpu
