"""The time of one pass over the data, beside one iteration of each peer."""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from sklearn.mixture import BayesianGaussianMixture

import vbmix
from experiments.common import datasets, harness, peers
from experiments.common.harness import Row

N_COMPONENTS = 10
MODEL = vbmix.StudentMixture(N_COMPONENTS)


def table(n_rows: int, n_columns: int, missing: float = 0.0) -> np.ndarray:
    x = datasets.t_mixture(0, n_rows, n_columns, N_COMPONENTS, apart=4)[0]
    return datasets.spoil(x, 0, missing=missing)[0]


def per_iteration(fit: Callable[[int], Any]) -> float:
    """A peer's time for one iteration: the difference between two runs cancels its start."""
    with peers.quietly():
        short, long = (harness.seconds(partial(fit, count), repeats=2) for count in (1, 7))
    return (long - short) / 6


@cache
def scikit_learn(n_rows: int, n_columns: int) -> float:
    x = table(n_rows, n_columns)
    peer = partial(BayesianGaussianMixture, n_components=N_COMPONENTS, tol=0, random_state=0)
    return per_iteration(lambda count: peer(max_iter=count, init_params="k-means++").fit(x))


def studenttmixture(x: np.ndarray) -> float:
    from studenttmixture import EMStudentMixture

    peer = partial(EMStudentMixture, N_COMPONENTS, tol=1e-300, fixed_df=False, init_type="k++")
    return per_iteration(lambda count: peer(max_iter=count).fit(x))


def gmmx(x: np.ndarray) -> float:
    import gmmx

    with jax.enable_x64(False):
        rows = jax.numpy.asarray(x)
        start = gmmx.GaussianMixtureModelJax.from_k_means(x[:4096], N_COMPONENTS)
        return per_iteration(lambda count: gmmx.EMFitter(max_iter=count, tol=0).fit(rows, start))


def one_pass(x: np.ndarray | vbmix.Intervals, traced: bool = False) -> tuple[float, float]:
    """Cold and warm seconds for `model.step`; if `traced`, with `prepare` inside the same jit."""
    data = vbmix.prepare(x)
    state = MODEL.init(jax.random.key(0), data)
    if traced:
        step = partial(
            jax.jit(lambda s, x: MODEL.step(s, vbmix.prepare(x))), state, jax.device_put(x)
        )
    else:
        step = partial(MODEL.step, state, data)
    return harness.seconds(step), harness.seconds(step, repeats=15)


def sharded_pass(x: np.ndarray) -> tuple[float, float]:
    """The same with each core as a device, which must be set before JAX starts."""
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    jax.config.update("jax_enable_x64", True)
    data = vbmix.shard(x)
    step = partial(MODEL.step, MODEL.init(jax.random.key(0), data), data)
    return harness.seconds(step), harness.seconds(step, repeats=15)


def passes(config: dict[str, Any]) -> list[Row]:
    """Each case as a ratio to BayesianGaussianMixture on the complete table."""
    rows = []
    for case in config["cases"]:
        shape = case["rows"], case["columns"]
        x, baseline = table(*shape, case["missing"]), scikit_learn(*shape)
        timings: dict[str, tuple[float | None, float]] = {"vbmix": one_pass(x)}
        timings["vbmix, sharded"] = harness.in_new_process(sharded_pass, x)
        if case.get("traced"):
            timings["vbmix, traced"] = one_pass(x, traced=True)
        if not case["missing"]:
            timings["BayesianGaussianMixture"] = None, baseline
            timings["studenttmixture"] = None, studenttmixture(x)
            timings["vbmix, float32"] = one_pass(x.astype(np.float32))
            timings["gmmx, float32"] = None, gmmx(x.astype(np.float32))
        for method, (cold, warm) in timings.items():
            row = {
                "table": "{} × {}".format(*shape),
                "missing": f"{case['missing']:.0%}",
                "method": method,
            }
            rows.append(
                row | {"cold s": cold, "warm ms": 1e3 * warm, "times faster": baseline / warm}
            )
    return rows


def scaling(config: dict[str, Any]) -> list[Row]:
    """Time, and XLA's own count of scratch memory, as the rows grow tenfold."""
    rows = []
    for n_rows in (config["rows"], 10 * config["rows"]):
        x = table(n_rows, config["columns"])
        data = vbmix.prepare(x)
        program = jax.jit(MODEL.step).lower(MODEL.init(jax.random.key(0), data), data).compile()
        memory: Any = program.memory_analysis()
        rows.append(
            {
                "rows": n_rows,
                "warm ms": 1e3 * one_pass(x)[1],
                "scratch MB": memory.temp_size_in_bytes / 1e6,
            }
        )
    return [row | {"time ratio": row["warm ms"] / rows[0]["warm ms"]} for row in rows]
