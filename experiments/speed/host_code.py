"""What each NumPy twin of JAX code saves at start-up: the seconds of a first call to each."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import vbmix
from experiments.common import datasets, harness
from experiments.common.harness import Row
from vbmix.core.numerics.kmeans import trimmed_kmeans
from vbmix.core.numerics.special import t_tail_on_host, t_tail_probability
from vbmix.core.runtime.jit import quick_jit
from vbmix.jobs.cluster.cleaning import completions
from vbmix.jobs.cluster.members import k_means
from vbmix.jobs.detect.result import ordinary_rows
from vbmix.jobs.latent_classes import LatentClasses
from vbmix.student.shape import ShapeDensity, log_normaliser


def host_code(config: dict[str, Any]) -> list[Row]:
    rng, key, size = np.random.default_rng(0), jax.random.key(0), config["components"]
    x = rng.normal(size=(config["rows"], config["columns"]))
    fit, ones = vbmix.fit(vbmix.StudentMixture(size), key, x, n_init=1), np.ones(len(x))
    tail: Any = (rng.chisquare(4, (len(x), size)), 4 * ones[:, None], np.full((1, size), 8.0))
    prior: Any = np.array([[0.2], [0], [1], [1]])
    allowed = np.ones((size, len(x)), bool)
    gappy, shares = datasets.spoil(x, 0, missing=0.2)[0], rng.dirichlet(ones, size)
    codes, levels = rng.integers(8, size=x.shape).astype(float), (8,) * x.shape[1]
    labels, schema = rng.integers(size, size=len(x)), vbmix.Schema.from_levels(levels)
    twins: dict[str, tuple[Callable[[], object], Callable[[], object]]] = {
        "draws for the detector": (
            lambda: ordinary_rows(rng, fit, 4096),
            lambda: fit.sample(key, 4096),
        ),
        "tail of a t": (
            lambda: t_tail_on_host(*tail, where=allowed.T),  # type: ignore[misc, arg-type]
            lambda: quick_jit(t_tail_probability)(*tail),
        ),
        "normaliser of the prior of α": (
            lambda: log_normaliser(ShapeDensity(*prior)),
            lambda: quick_jit(log_normaliser, work="brief")(ShapeDensity(*prior)),
        ),
        "draws in the gaps": (
            lambda: next(completions(rng, gappy, x[:, :0], ones, shares / shares.sum(axis=0))),
            lambda: fit.impute_multiple(key, gappy, 1),
        ),
        "latent classes": (
            lambda: LatentClasses.of(rng, codes, levels, labels, ones, (size, 1), 15),
            lambda: vbmix.fit(fit.model, key, codes, labels=labels, schema=schema, n_init=1),
        ),
        "k-means, for one size": (
            lambda: k_means(rng, x, ones, [size]),
            lambda: quick_jit(trimmed_kmeans, work="brief")(key, x.T, ones, allowed),  # type: ignore[arg-type]
        ),
    }
    return [
        {"code": name, "NumPy, s": harness.seconds(host), "JAX, s": harness.seconds(compiled)}
        for name, (host, compiled) in twins.items()
    ]
