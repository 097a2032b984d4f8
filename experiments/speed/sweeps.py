"""The wait for a sweep, a cross-validation and standard errors, beside the plain JAX for each."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import datasets, harness
from experiments.common.harness import Row

_ROOT = Path(__file__).parents[2]
_SET_UP = """
import sys, jax, numpy as np, vbmix
jax.config.update("jax_enable_x64", True)
tables, key, model = np.load(sys.argv[1]), jax.random.key(0), vbmix.StudentMixture(3)
x, keys = tables[0], jax.random.split(key, len(tables))
centres = x[~np.isnan(x).any(axis=1)][:3]
parameters = lambda fit: (fit.weights, fit.means, fit.scales, fit.df)
"""
_SWEEP = "jax.jit(jax.vmap(lambda key, x: vbmix.fit(model, key, x)){})(keys, tables).means"
# For each task the plain JAX, and then the ways that are compared with it.
TASKS = {
    "many tables": {
        "jit(vmap(fit))": _SWEEP.format(""),
        "with compiler_options": _SWEEP.format(", compiler_options=vbmix.compiler_options()"),
        "fit_many": "vbmix.fit_many(model, keys, tables).means",
    },
    "five folds": {
        "jit(vmap(fit)), one K": """jax.jit(jax.vmap(
            lambda w: vbmix.fit(model, key, x, weights=w).log_prob(x) @ (1 - w)
        ))(1.0 * (np.arange(len(x)) % 5 != np.arange(5)[:, None]))""",
        "cross_fit, K = 1 to 6": """[
            vbmix.cross_fit(vbmix.StudentMixture(6), key, x, n_active=k).log_prob
            for k in range(1, 7)
        ]""",
        "jit(vmap(cross_fit)), K = 1 to 6": """jax.jit(jax.vmap(
            lambda k: vbmix.cross_fit(vbmix.StudentMixture(6), key, x, n_active=k).log_prob
        ), compiler_options=vbmix.compiler_options())(np.arange(1, 7))""",
    },
    "a fit and its standard errors": {
        "jit(jacrev(fit))": """jax.jit(jax.jacrev(lambda w: parameters(
            vbmix.fit(model, key, x, weights=w, start=centres, tol=1e-10)
        )))(np.ones(len(x)))""",
        "standard_errors": "vbmix.fit(model, key, x, start=centres, tol=1e-10).standard_errors(x)",
    },
}
KEPT = ("fit_many", "cross_fit, K = 1 to 6")


def cpu_seconds(checkout: Path, expression: str, tables: Path, programs: Path) -> float:
    """Of a whole new process, imports included, that may use every core."""
    script = f"{_SET_UP}jax.block_until_ready({expression})"
    settings = os.environ | {"VBMIX_CACHE_DIR": str(programs), "PYTHONPATH": str(checkout)}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-c", script, tables], cwd=checkout, env=settings, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def measure(config: dict[str, Any], folder: Path) -> list[Row]:
    shape, rows = (config["rows"], config["columns"]), list[Row]()
    whole = (datasets.t_mixture(seed, *shape, 3, apart=5)[0] for seed in range(config["tables"]))
    spoiled = [
        datasets.spoil(x, seed, missing=config["missing"])[0] for seed, x in enumerate(whole)
    ]
    np.save(tables := folder / "tables.npy", spoiled)
    other = Path(os.environ.get("OTHER_RELEASE", _ROOT)).absolute()
    for task, ways in TASKS.items():
        first = len(rows)
        for way, expression in ways.items():
            checkout, programs = _ROOT if rows[first:] else other, folder / str(len(rows))
            for run in ("first", "second")[: 1 + (way in KEPT)]:
                took = cpu_seconds(checkout, expression, tables, programs)
                rows.append({"task": task, "way": way, "process": run, "CPU s": took})
                rows[-1]["ratio"] = took / rows[first]["CPU s"]
                harness.say(str(rows[-1]))
    return rows


SETTINGS = {"tables": int, "rows": int, "columns": int, "missing": float}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS)
    with tempfile.TemporaryDirectory() as folder:
        harness.report({harness.machine(): measure(config, Path(folder))}, options)


if __name__ == "__main__":
    main()
