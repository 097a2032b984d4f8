"""How many programs a job compiles for a small table of numbers."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import blank, wrong_cells
from vbmix import estimators

X, LABELS, _ = wrong_cells(share=0)


def count_programs(estimator, x, method):
    compiled = []

    def listen(event, _, **details):
        # A lambda only asks XLA whether it knows an option.
        if event.endswith("jaxpr_to_mlir_module_duration") and "lambda" not in details["fun_name"]:
            compiled.append(details["fun_name"])

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    with vbmix.keep_programs(False):
        getattr(estimator.set_params(random_state=0).fit(x, LABELS), method)(x)
    jax.monitoring.unregister_event_duration_listener(listen)
    return compiled, estimator.fit_.model.cells


@pytest.fixture(scope="module")
def process():
    """Clearing the caches of this one would make the later tests trace everything again."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, import_module, ("tests.conftest",)) as pool:
        yield pool


@pytest.mark.xdist_group("programs")
@pytest.mark.parametrize(
    ("estimator", "x", "method", "most"),
    [
        (estimators.MixtureClusterer(), X, "predict", 6),
        (estimators.MixtureClusterer(2), wrong_cells()[0], "predict", 6),
        (estimators.MixtureImputer(), blank(X, 0.15), "transform", 6),
        (estimators.MixtureOutlierDetector(), X, "score_samples", 6),
        (estimators.MixtureClassifier(), X, "predict", 10),
    ],
    ids=["cluster", "cluster with wrong cells", "impute", "detect", "classify"],
)
def test_a_job_compiles_few_programs(estimator, x, method, most, process):
    compiled, minds_cells = process.submit(count_programs, estimator, x, method).result()
    assert minds_cells == (not np.allclose(np.where(x == x, x, X), X))
    assert 4 <= len(compiled) <= most, compiled
