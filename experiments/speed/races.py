"""The time of three jobs on public tables, each beside its usual peer, with the scores of both.

Each table gets a new process with no kept programs, and both methods get one core of it.
"""

import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import IsolationForest
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import vbmix
from experiments.common import harness, peers, public
from experiments.common.harness import Row
from experiments.imputation import accuracy, imputers
from vbmix.estimators import MixtureClusterer, MixtureImputer, MixtureOutlierDetector

_SEED = 0


class Contest(NamedTuple):
    """Two ways from a table to an answer, and the score of an answer."""

    ours: Callable[[], np.ndarray]
    peer: Callable[[], np.ndarray]
    score: Callable[[np.ndarray], float]


def imputing(path: Path) -> Contest:
    """RMSE with a fifth of the cells hidden, against missForest's algorithm."""
    trial = next(accuracy.trials(path, {"seed": _SEED, "missing": 0.2, "outliers": 0}))[1]
    coded = list(range(trial.n_numbers, trial.whole.shape[1]))
    return Contest(
        lambda: MixtureImputer(categorical=coded, random_state=_SEED).fit_transform(trial.spoilt),
        lambda: np.hstack(accuracy.on_scaled(imputers.forest, trial, _SEED)),
        lambda filled: trial.errors(filled)["RMSE"],
    )


def clustering(path: Path) -> Contest:
    """ARI with K inferred, against the lowest BIC of GaussianMixture for K = 1 to 10."""
    frame, truth = public.read(path)

    def by_criterion() -> np.ndarray:
        x = peers.one_hot(*public.parts(frame))
        mixture = partial(GaussianMixture, n_init=3, reg_covar=1e-4, random_state=_SEED)
        return min((mixture(k).fit(x) for k in range(1, 11)), key=lambda f: f.bic(x)).predict(x)

    return Contest(
        lambda: MixtureClusterer(random_state=_SEED).fit_predict(frame),
        by_criterion,
        partial(adjusted_rand_score, truth),
    )


def detecting(path: Path) -> Contest:
    """AUC, against IsolationForest."""
    frame, truth = public.read(path)
    x = frame.to_numpy(float)
    return Contest(
        lambda: -MixtureOutlierDetector(random_state=_SEED).fit(x).score_samples(x),
        lambda: -IsolationForest(random_state=_SEED).fit(x).score_samples(x),
        partial(roc_auc_score, truth),
    )


def race(contest: Callable[[Path], Contest], config: dict[str, Any]) -> list[Row]:
    """CPU seconds for each table in the section's folder, and their means."""
    paths = (
        sorted((config["public_tables"] / config["folder"]).glob("*.csv"))
        if config["public_tables"]
        else []
    )
    if not paths:
        print(f"Skipped: --tables names no folder with {config['folder']}/.", file=sys.stderr)
        return []
    with ProcessPoolExecutor(
        config["workers"], get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = list(pool.map(partial(_run, contest), paths))
    rows.append(public.mean_row(rows))
    return [
        row | {f"{when} / peer": row[f"{when} s"] / row["peer s"] for when in ("cold", "warm")}
        for row in rows
    ]


def _run(contest: Callable[[Path], Contest], path: Path) -> Row:
    os.environ["NPROC"] = "1"  # XLA's threads
    ours, peer, score = contest(path)
    row: Row = {"table": path.stem}
    with vbmix.keep_programs(False), threadpool_limits(1), peers.quietly():
        for name, method in {"cold": ours, "warm": ours, "peer": peer}.items():
            start = time.process_time()
            answer = method()
            row[f"{name} s"] = time.process_time() - start
            row["peer's score" if method is peer else "score"] = float(score(answer))
    harness.say(harness.markdown([row]).splitlines()[-1])
    return row
