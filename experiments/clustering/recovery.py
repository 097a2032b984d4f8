"""Clustering of public tables with the number given and inferred, beside the usual peers."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import KNeighborsClassifier

from experiments.common import datasets, harness, peers, public
from experiments.common.harness import Row
from vbmix.estimators import MixtureClusterer

_PEER_SCORES = 10
_SEVERAL = range(2, 13)


def read(path: Path, config: dict[str, Any]) -> tuple[pd.DataFrame, np.ndarray, int]:
    """A table, its classes with -1 for noise, and their number. Only mixed tables stay long."""
    frame, truth = public.read(path)
    if path.parent.name == "shapes":  # where the label 0 is noise
        truth = pd.read_csv(path)["label"].to_numpy() - 1
    count = len(np.unique(truth[truth >= 0]))
    if len(frame) > config["most_rows"] and path.parent.name != "mixed":
        rows = np.sort(np.random.default_rng(0).choice(len(frame), config["most_rows"], False))
        frame, truth = frame.iloc[rows], truth[rows]
    return frame, truth, count


def score(truth: np.ndarray, labels: np.ndarray) -> float:
    """The adjusted Rand index on the rows that are no noise."""
    return adjusted_rand_score(truth[truth >= 0], labels[truth >= 0])


def ours(path: Path, config: dict[str, Any]) -> dict[str, float]:
    (frame, truth, count), seed = read(path, config), config["seed"]
    first, second = (MixtureClusterer(random_state=s).fit(frame) for s in (seed, seed + 1))
    several = MixtureClusterer(_SEVERAL, random_state=seed)
    pairs = (first, second), (second, first)
    return {
        "columns": frame.shape[1],
        "classes": count,
        "found": first.n_clusters_,
        "given": score(truth, MixtureClusterer(count, random_state=seed).fit_predict(frame)),
        "inferred": score(truth, first.labels_),
        "2 to 12": score(truth, several.fit_predict(frame)),
        "two seeds agree": adjusted_rand_score(first.labels_, second.labels_),
        "other's K plausible": sum(a.n_clusters_ in b.plausible_counts_ for a, b in pairs) / 2,
    }


def rivals(path: Path, config: dict[str, Any]) -> dict[str, float]:
    frame, truth, count = read(path, config)
    numbers, codes = public.parts(frame)
    x, counts = peers.one_hot(numbers, codes), range(1, max(12, count + 5) + 1)
    if frame.shape[1] > config["most_columns"]:
        x = PCA(_PEER_SCORES, random_state=0).fit_transform(x)
    search = {"n_init": config["peer_n_init"], "random_state": config["seed"]}
    # One-hot columns are collinear, and constant within many a cluster.
    shape = {"covariance_type": "diag", "reg_covar": 1e-2} if codes.size else {"reg_covar": 1e-4}
    with peers.quietly():
        mixtures = [GaussianMixture(k, **shape, **search).fit(x) for k in counts]
        partitions = [KMeans(k, **search).fit_predict(x) for k in counts]
        widths = {k: silhouette_score(x, partitions[k - 1]) for k in counts[1:]}
        found = {
            "k-means": partitions[count - 1],
            "GaussianMixture": mixtures[count - 1].predict(x),
            "k-means, silhouette": partitions[max(widths, key=widths.__getitem__) - 1],
            "k-means, 2 to 12": partitions[max(_SEVERAL, key=widths.__getitem__) - 1],
            "GaussianMixture, BIC": min(mixtures, key=lambda fit: fit.bic(x)).predict(x),
            "HDBSCAN": hdbscan(x),
        }
    return {name: score(truth, labels) for name, labels in found.items()}


def hdbscan(x: np.ndarray) -> np.ndarray:
    """With clusters of at least 2% of the rows, and noise given to its nearest clustered row."""
    labels = HDBSCAN(max(5, len(x) // 50), min_samples=5).fit_predict(x)
    held = labels >= 0
    return KNeighborsClassifier(1).fit(x[held], labels[held]).predict(x) if held.any() else labels


def by_half(folder: str, config: dict[str, Any], options: argparse.Namespace) -> list[Row]:
    """Each table, and means over those of few enough columns: of each half, and of all."""
    rows = public.score_tables(folder, [ours, rivals], config, options)[:-1]
    halves = {"design half": rows[::2], "other half": rows[1::2], "all": rows}
    for name, half in halves.items():
        narrow = [row for row in half if row["columns"] <= config["most_columns"]]
        rows = [*rows, public.mean_row(narrow) | {"table": f"{name} ({len(narrow)})"}]
    return rows


def textbook(config: dict[str, Any], options: argparse.Namespace) -> list[Row]:
    folder = options.out / "textbook"
    folder.mkdir(exist_ok=True)
    for name in config["textbook"]:
        x, truth = datasets.load(name)
        pd.DataFrame(x).assign(label=truth).to_csv(folder / f"{name}.csv", index=False)
    own = argparse.Namespace(tables=options.out, out=options.out)
    return public.score_tables(folder.name, [ours, rivals], config, own)


SETTINGS = {
    "seed": int,
    "peer_n_init": int,
    "most_rows": int,
    "most_columns": int,
    "folders": list[str],
    "textbook": list[datasets.NAME],
    **public.SETTINGS,
}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS, lambda config: config["folders"])
    tables = {f"ARI on {name} tables": by_half(name, config, options) for name in config["folders"]}
    harness.report(tables | {"ARI on textbook tables": textbook(config, options)}, options)


if __name__ == "__main__":
    main()
