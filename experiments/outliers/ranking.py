"""Ranking outliers on public benchmark tables, whole and with gaps, beside the usual detectors."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.ensemble import IsolationForest
from sklearn.impute import KNNImputer
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors

from experiments.common import datasets, harness, peers, public
from vbmix.estimators import MixtureOutlierDetector


def conditions(path: Path, config: dict[str, Any]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """A suffix for the scores' names, the table, and which rows are outliers."""
    frame, truth = public.read(path)
    yield "", frame.to_numpy(float), truth
    x = datasets.spoil(frame.to_numpy(float), config["seed"], missing=config["missing"])[0]
    yield ", gaps", x, truth


def ours(path: Path, config: dict[str, Any]) -> dict[str, float]:
    scores = {}
    for suffix, x, truth in conditions(path, config):
        detector = MixtureOutlierDetector(random_state=config["seed"]).fit(x)
        scores["vbmix" + suffix] = float(roc_auc_score(truth, -detector.score_samples(x)))
    return scores


def rivals(path: Path, config: dict[str, Any]) -> dict[str, float]:
    from pyod.models.ecod import ECOD

    scores: dict[str, float] = {}
    for suffix, x, truth in conditions(path, config):
        sd = np.nanstd(x, axis=0)
        x = KNNImputer().fit_transform((x - np.nanmean(x, axis=0)) / np.where(sd > 0, sd, 1))
        with peers.quietly():
            found = {
                "IsolationForest": -IsolationForest(random_state=config["seed"])
                .fit(x)
                .score_samples(x),
                "ECOD": ECOD().fit(x).decision_scores_,
                "LocalOutlierFactor": -LocalOutlierFactor().fit(x).negative_outlier_factor_,
                "50th neighbour": NearestNeighbors(n_neighbors=50).fit(x).kneighbors()[0][:, -1],
            }
        scores |= {name + suffix: float(roc_auc_score(truth, s)) for name, s in found.items()}
    return scores


SETTINGS = {"seed": int, "missing": float, **public.SETTINGS}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS, lambda _: ["outliers"])
    rows = public.score_tables("outliers", [ours, rivals], config, options)
    harness.report({"AUC": rows}, options)


if __name__ == "__main__":
    main()
