"""Clustering with the number of clusters inferred, beside scikit-learn's ways to choose it."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from sklearn.neighbors import KNeighborsClassifier

from experiments import datasets, harness, peers, public
from experiments.harness import Row
from vbmix.estimators import MixtureClusterer

_MOST_CLUSTERS = 12


def ours(path: Path, config: dict[str, Any]) -> dict[str, float]:
    frame, truth = public.read(path)
    seed, count = config["seed"], int(truth.max()) + 1
    first = MixtureClusterer(random_state=seed).fit(frame)
    scores = {"columns": frame.shape[1], "classes": count, "found": first.n_clusters_}
    scores["vbmix"] = adjusted_rand_score(truth, first.labels_)
    if path.parent.name == "numeric":
        second = MixtureClusterer(random_state=seed + 1).fit_predict(frame)
        given = MixtureClusterer(count, random_state=seed).fit_predict(frame)
        scores["two seeds agree"] = adjusted_rand_score(first.labels_, second)
        scores["vbmix, K given"] = adjusted_rand_score(truth, given)
    return scores


def rivals(path: Path, config: dict[str, Any]) -> dict[str, float]:
    frame, truth = public.read(path)
    if frame.shape[1] > config["most_columns"]:
        return {}
    numbers, codes = public.parts(frame)
    x, counts = peers.one_hot(numbers, codes), range(1, _MOST_CLUSTERS + 1)
    search = {"n_init": config["peer_n_init"], "random_state": config["seed"]}
    # One-hot columns are collinear, and constant within many a cluster.
    shape = {"covariance_type": "diag", "reg_covar": 1e-2} if codes.size else {"reg_covar": 1e-4}
    with peers.quietly():
        bayesian = BayesianGaussianMixture(
            n_components=_MOST_CLUSTERS, max_iter=500, **shape, **search
        )
        mixtures = (GaussianMixture(k, **shape, **search).fit(x) for k in counts)
        partitions = (KMeans(k, **search).fit_predict(x) for k in counts[1:])
        found = {
            "BayesianGaussianMixture": bayesian.fit_predict(x),
            "GaussianMixture, BIC": min(mixtures, key=lambda fit: fit.bic(x)).predict(x),
            "HDBSCAN": hdbscan(x),
            "k-means, silhouette": max(partitions, key=lambda own: silhouette_score(x, own)),
        }
    return {name: adjusted_rand_score(truth, labels) for name, labels in found.items()}


def hdbscan(x: np.ndarray) -> np.ndarray:
    """With clusters of at least 2% of the rows, and noise given to its nearest clustered row."""
    labels = HDBSCAN(max(5, len(x) // 50), min_samples=5).fit_predict(x)
    held = labels >= 0
    return KNeighborsClassifier(1).fit(x[held], labels[held]).predict(x) if held.any() else labels


def textbook(config: dict[str, Any], options: argparse.Namespace) -> list[Row]:
    folder = options.out / "textbook"
    folder.mkdir(exist_ok=True)
    for name in config["textbook"]:
        x, truth = datasets.load(name)
        pd.DataFrame(x).assign(label=truth).to_csv(folder / f"{name}.csv", index=False)
    own = argparse.Namespace(tables=options.out, out=options.out)
    return public.score_tables(folder.name, [ours, rivals], config, own)


def main() -> None:
    config, options = harness.read_command_line(__doc__)
    numeric = public.score_tables("numeric", [ours, rivals], config, options)
    narrow = [row for row in numeric[:-1] if row["columns"] <= config["most_columns"]]
    numeric.append({**public.mean_row(narrow), "table": "mean of the narrow ones"})
    tables = {
        "ARI on numeric tables": numeric,
        "ARI on mixed tables": public.score_tables("mixed", [ours, rivals], config, options),
        "ARI on textbook tables": textbook(config, options),
    }
    harness.report(tables, options.json)


if __name__ == "__main__":
    main()
