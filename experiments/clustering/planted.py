"""Clustering and imputation on real tables, clean and spoiled, beside impute-then-fit pipelines."""

from collections import defaultdict
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score

from experiments.common import datasets, harness, peers
from experiments.common.harness import Row
from vbmix.estimators import StudentMixture

# Scores by (method, condition, table), one for each seed.
Scores = dict[tuple[str, str, str], list[float]]


def run_case(
    config: dict[str, Any], name: str, condition: str, seed: int, ari: Scores, error: Scores
) -> None:
    """Score every method on one spoiled table, on the rows that are not outliers."""
    clean, truth = datasets.load(name)
    x, inlier = datasets.spoil(clean, seed, **config["conditions"][condition])
    n_clusters, gaps = len(set(truth)), np.isnan(x) & inlier[:, None]

    def score_labels(method: str, labels: np.ndarray | None) -> None:
        score = np.nan if labels is None else adjusted_rand_score(truth[inlier], labels[inlier])
        ari[method, condition, name].append(score)

    def score_cells(method: str, filled: np.ndarray) -> None:
        score = (np.abs(filled - clean) / clean.std(axis=0))[gaps].mean()
        if seed in config["tree_seeds"]:
            error[f"{method}, seeds {config['tree_seeds']}", condition, name].append(score)
        if method != "ExtraTrees":
            error[method, condition, name].append(score)

    ours = StudentMixture(n_clusters, random_state=seed).fit(x)
    score_labels("vbmix", ours.predict(x))
    if gaps.any():
        score_cells("vbmix StudentMixture", ours.impute(x))

    centre, spread = peers.robust_units(x)
    found: dict[str, Any] = {}
    trees = ["ExtraTrees"] * (seed in config["tree_seeds"])
    for imputer in ["KNNImputer", "IterativeImputer", *trees]:
        filled = (x - centre) / spread
        if gaps.any():
            with peers.quietly():
                filled = peers.imputer(imputer, seed).fit_transform(filled)
            score_cells(imputer, centre + spread * filled)
        for peer in peers.CLUSTERERS if imputer != "ExtraTrees" else ():
            if gaps.any() or peer not in found:
                found[peer] = peers.cluster(peer, filled, n_clusters, config["peer_n_init"], seed)
            score_labels(f"{imputer}, {peer}", found[peer])

    scaled = (x - centre) / spread
    kept = peers.inliers(scaled)
    with peers.quietly():
        filled = peers.imputer("IterativeImputer", seed).fit(scaled[kept]).transform(scaled)
    labels = peers.cluster("studenttmixture", filled, n_clusters, config["peer_n_init"], seed, kept)
    score_labels("LocalOutlierFactor, IterativeImputer, studenttmixture", labels)


def averaged(scores: Scores) -> list[Row]:
    """Each method's mean over tables. A peer's failed fits are counted, not scored."""
    rows: dict[str, Row] = {}
    for method, condition in dict.fromkeys(key[:2] for key in scores):
        runs = np.array([v for key, v in scores.items() if key[:2] == (method, condition)])
        row = rows.setdefault(method, {"method": method})
        row[condition] = float(np.ma.masked_invalid(runs).mean(axis=1).mean())
        if failures := int(np.isnan(runs).sum()):
            row["failed fits"] = row.get("failed fits", 0) + failures
    return list(rows.values())


def by_table(scores: Scores, ours: str, best: Any) -> list[Row]:
    """Our score on each table, with the best peer's in brackets."""
    rows: dict[str, Row] = {}
    for condition, name in dict.fromkeys(key[1:] for key in scores):
        means = {
            k[0]: np.ma.masked_invalid(v).mean()
            for k, v in scores.items()
            if k[1:] == (condition, name)
        }
        rivals = [
            m
            for k, m in means.items()
            if "vbmix" not in k and "seeds" not in k and m is not np.ma.masked
        ]
        rows.setdefault(name, {"table": name})[condition] = (
            f"{means[ours]:.2f} ({best(rivals):.2f})"
        )
    return list(rows.values())


SETTINGS = {
    "tables": list[datasets.NAME],
    "seeds": list[int],
    "tree_seeds": list[int],
    "peer_n_init": int,
    "conditions": dict[str, datasets.FAULTS],
}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS)
    ari: Scores = defaultdict(list)
    error: Scores = defaultdict(list)
    for name in config["tables"]:
        harness.say(name)
        for condition in config["conditions"]:
            for seed in config["seeds"]:
                run_case(config, name, condition, seed, ari, error)
    tables = {
        "Mean ARI": averaged(ari),
        "ARI by table (best peer)": by_table(ari, "vbmix", max),
        "Mean imputation error": averaged(error),
        "Imputation error by table (best peer)": by_table(error, "vbmix StudentMixture", min),
    }
    harness.report(tables, options)


if __name__ == "__main__":
    main()
