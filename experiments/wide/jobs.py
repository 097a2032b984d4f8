"""Clustering, imputing and classifying wide public tables, beside the usual peers."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import KNNImputer
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.mixture import GaussianMixture

from experiments.classification.accuracy import splits
from experiments.common import datasets, harness, peers, public
from vbmix.estimators import MixtureClassifier, MixtureClusterer, MixtureImputer


def read(path: Path, most_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns that vary, in standard deviations, and the classes."""
    frame, truth = public.read(path)
    rows = np.sort(np.random.default_rng(0).permutation(len(frame))[:most_rows])
    x = public.parts(frame.iloc[rows])[0]
    return x[:, np.nanstd(x, axis=0) > 0], truth[rows]


def conditions(x: np.ndarray, config: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    yield "", x
    yield ", gaps", datasets.spoil(x, config["seed"], missing=config["missing"])[0]


def clusters(path: Path, config: dict[str, Any]) -> dict[str, float]:
    (whole, truth), scores = read(path, config["most_rows"]), {}
    for suffix, x in conditions(whole, config):
        for name, count in (("given", len(set(truth))), ("inferred", "auto")):
            labels = MixtureClusterer(count, random_state=config["seed"]).fit_predict(x)  # type: ignore[arg-type]
            scores[name + suffix] = adjusted_rand_score(truth, labels)
    return scores


def usual_clusters(path: Path, config: dict[str, Any]) -> dict[str, float]:
    (whole, truth), scores = read(path, config["most_rows"]), dict[str, float]()
    count, search = len(set(truth)), {"n_init": 3, "random_state": config["seed"]}
    for suffix, x in conditions(whole, config):
        x = PCA(10, random_state=0).fit_transform(KNNImputer().fit_transform(x))
        partitions = [KMeans(k, **search).fit_predict(x) for k in range(2, max(12, count + 5) + 1)]
        found = {
            "k-means": partitions[count - 2],
            "GaussianMixture": GaussianMixture(count, reg_covar=1e-4, **search).fit_predict(x),
            "k-means, silhouette": max(partitions, key=lambda own: silhouette_score(x, own)),
        }
        scores |= {name + suffix: adjusted_rand_score(truth, own) for name, own in found.items()}
    return scores


def hidden(path: Path, config: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    whole = read(path, config["most_imputed_rows"])[0]
    return whole, datasets.spoil(whole, config["seed"], missing=config["missing"])[0]


def error(filled: np.ndarray, whole: np.ndarray, x: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean((filled - whole)[np.isnan(x)] ** 2)))


def fills(path: Path, config: dict[str, Any]) -> dict[str, float]:
    whole, x = hidden(path, config)
    return {"vbmix": error(MixtureImputer(random_state=config["seed"]).fit_transform(x), whole, x)}


def usual_fills(path: Path, config: dict[str, Any]) -> dict[str, float]:
    whole, given = hidden(path, config)
    # The whole table's means would give away the sum of each column's hidden cells.
    centre, sd = np.nanmean(given, axis=0), np.nanstd(given, axis=0) + 1e-12
    x = (given - centre) / sd
    fewer = datasets.spoil(x, config["seed"] + 1, missing=0.1)[0]
    best = np.argmin([error(filled, x, fewer) for filled in soft_impute(fewer)])
    found = {
        "KNNImputer": KNNImputer().fit_transform(x),
        "SoftImpute": soft_impute(x, int(best) + 1)[-1],
    }
    return {name: error(centre + sd * filled, whole, x) for name, filled in found.items()}


def soft_impute(x: np.ndarray, n_penalties: int = 10) -> list[np.ndarray]:
    """Mazumder, Hastie and Tibshirani's path of fills, each penalty half the one before."""
    gap, path = np.isnan(x), [np.nan_to_num(x)]
    for penalty in np.linalg.norm(path[0], 2) / 2 ** np.arange(1, n_penalties + 1):
        filled = path[-1] if x.shape[0] >= x.shape[1] else path[-1].T
        for _ in range(25):
            squares, axes = np.linalg.eigh(filled.T @ filled)
            kept = np.maximum(1 - penalty / np.sqrt(np.maximum(squares, 1e-12)), 0)
            filled = np.where(
                gap if x.shape[0] >= x.shape[1] else gap.T,
                filled @ ((axes * kept) @ axes.T),
                filled,
            )
        path.append(filled if x.shape[0] >= x.shape[1] else filled.T)
    return path[1:]


def classes(path: Path, config: dict[str, Any]) -> dict[str, float]:
    x, truth = read(path, config["most_rows"])
    scores = [
        MixtureClassifier(random_state=seed).fit(x[train], truth[train]).score(x[test], truth[test])
        for seed, train, test in splits(truth, config)
    ]
    return {"vbmix": float(np.mean(scores))}


def usual_classes(path: Path, config: dict[str, Any]) -> dict[str, float]:
    x, truth = read(path, config["most_rows"])
    x, methods = (
        np.nan_to_num(x),
        {
            "random forest": RandomForestClassifier(random_state=config["seed"]),
            "logistic regression": LogisticRegressionCV(
                Cs=np.logspace(-3, 2, 6), cv=3, max_iter=300
            ),
        },
    )
    with peers.quietly():
        return {
            name: float(
                np.mean(
                    [
                        own.fit(x[a], truth[a]).score(x[b], truth[b])
                        for _, a, b in splits(truth, config)
                    ]
                )
            )
            for name, own in methods.items()
        }


STUDIES = {
    "ARI": [clusters, usual_clusters],
    "RMSE": [fills, usual_fills],
    "Accuracy": [classes, usual_classes],
}


_STUDY: Any = Literal[*STUDIES]
SETTINGS = {
    "studies": list[_STUDY],
    "seed": int,
    "missing": float,
    "most_rows": int,
    "most_imputed_rows": int,
    "test_share": float,
    "seeds": list[int],
    **public.SETTINGS,
}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS, lambda _: ["wide"])
    tables = {}
    for name in config.pop("studies"):
        *rows, mean = public.score_tables("wide", STUDIES[name], config, options)
        halves = {"design half": rows[::2], "other half": rows[1::2]}
        tables[name] = [
            *rows,
            *(public.mean_row(own) | {"table": k} for k, own in halves.items()),
            mean,
        ]
    harness.report(tables, options)


if __name__ == "__main__":
    main()
