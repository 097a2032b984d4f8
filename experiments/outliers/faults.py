"""Planted faults: far rows, wrong cells, and what flagging them costs on tables that have none."""

import itertools
from typing import Any

import numpy as np
from sklearn.impute import KNNImputer
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from experiments.common import datasets, harness, peers
from experiments.common.harness import Row
from vbmix.estimators import MixtureClusterer, MixtureOutlierDetector, StudentMixture


def far_rows(config: dict[str, Any]) -> list[Row]:
    """Rows of a normal table, each moved in its own direction by a distance within a band."""
    rows = []
    for low, high in config["bands"]:
        flags, clusters = [], []
        for count in config["counts"]:
            for seed in config["seeds"]:
                rng = np.random.default_rng([seed, count, low])
                x, way = rng.normal(size=(400, 4)), rng.normal(size=(count, 4))
                way /= np.linalg.norm(way, axis=1, keepdims=True)
                x[:count] += low * (high / low) ** rng.random((count, 1)) * way
                detector = MixtureOutlierDetector(random_state=seed).fit(x)
                clusterer = MixtureClusterer(random_state=seed).fit(x)
                own = clusterer.fit_.outliers(x).flag
                flags.append(np.column_stack([detector.predict(x) == -1, own])[:count])
                clusters.append(clusterer.n_clusters_)
        shares = np.concatenate(flags).mean(axis=0)
        rows.append(
            {
                "distance in sd": f"{low} to {high}",
                "flagged by the detector": shares[0],
                "by the clusterer's fit": shares[1],
                "tables with one cluster": f"{clusters.count(1)} of {len(clusters)}",
            }
        )
    return rows


def false_alarms(config: dict[str, Any]) -> list[Row]:
    """The share of rows flagged at level 0.01 in clean t mixtures, whole and with gaps."""
    rows = []
    for df in config["df"]:
        row: Row = {"df": df}
        for missing in (0.0, 0.2):
            shares = []
            for count in config["clusters"]:
                x = datasets.t_mixture(count, 1000, 4, count, df)[0]
                x = datasets.spoil(x, count, missing=missing)[0]
                shares.append(np.mean(MixtureOutlierDetector(random_state=0).fit_predict(x) == -1))
            row |= {
                f"mean, {missing:.0%} missing": np.mean(shares),
                f"most, {missing:.0%}": max(shares),
            }
        rows.append(row)
    return rows


def wrong_cells(config: dict[str, Any]) -> list[Row]:
    """Each cell moves by 3 to 8 sd with chance 5%. Also ARI on the clean table."""
    rows: list[Row] = []
    for name in config["tables"]:
        harness.say(name)
        clean, truth = datasets.load(name)
        runs = [_wrong_cells_once(clean, truth, seed) for seed in config["seeds"]]
        rows.append({"table": name, **{k: np.mean([run[k] for run in runs]) for k in runs[0]}})
    return [*rows, {"table": "mean", **{k: np.mean([row[k] for row in rows]) for k in runs[0]}}]


def _wrong_cells_once(clean: np.ndarray, truth: np.ndarray, seed: int) -> dict[str, float]:
    x, wrong = datasets.shift_cells(clean, seed, 3, 8)
    k = len(set(truth))
    ours = MixtureClusterer(k, random_state=seed).fit(x)
    flag = np.asarray(ours.fit_.cells(x).flag)
    centre, spread = peers.robust_units(x)
    scaled = (x - centre) / spread
    filled = KNNImputer().fit_transform(np.where(np.abs(scaled) * 1.349 > 3, np.nan, scaled))
    labels = {
        "vbmix": ours.labels_,
        "without cells": StudentMixture(k, random_state=seed).fit_predict(x),
        "blank, impute, fit": GaussianMixture(k, n_init=10, random_state=seed).fit_predict(filled),
        "clean": MixtureClusterer(k, random_state=seed).fit_predict(clean),
        "clean, without cells": StudentMixture(k, random_state=seed).fit_predict(clean),
    }
    scores = {method: adjusted_rand_score(truth, found) for method, found in labels.items()}
    return scores | {"wrong flagged": flag[wrong].mean(), "clean flagged": flag[~wrong].mean()}


def spoilt_tables(config: dict[str, Any]) -> list[Row]:
    """The clusterer's ARI on the clean rows of tables with gaps, outliers or both."""
    row: Row = {"method": "MixtureClusterer"}
    for condition, faults in config["conditions"].items():
        runs = []
        for name, seed in itertools.product(config["tables"], config["seeds"]):
            clean, truth = datasets.load(name)
            x, inlier = datasets.spoil(clean, seed, **faults)
            labels = MixtureClusterer(len(set(truth)), random_state=seed).fit_predict(x)
            runs.append(adjusted_rand_score(truth[inlier], labels[inlier]))
        row[condition] = float(np.mean(runs))
    return [row]


def subtle_cells(config: dict[str, Any]) -> list[Row]:
    """Cells moved by exactly 2 sd in equally correlated columns, beside a rule for each column."""
    rows = []
    for correlation in config["correlations"]:
        runs = []
        for seed in config["seeds"]:
            x, wrong = datasets.shift_cells(datasets.correlated(seed, correlation), seed, 2, 2)
            centre, spread = peers.robust_units(x)
            flags = (
                MixtureOutlierDetector(random_state=seed).fit(x).cells(x).flag,
                np.abs(x - centre) / spread * 1.349 > 3,
            )
            runs.append([flag[cells].mean() for flag in flags for cells in (wrong, ~wrong)])
        names = ("wrong flagged", "clean flagged", "over 3 sd: wrong", "over 3 sd: clean")
        rows.append(
            {"correlation": correlation, **dict(zip(names, np.mean(runs, axis=0), strict=True))}
        )
    return rows


STUDIES: dict[str, harness.Section] = {
    "far_rows": (
        far_rows,
        {"bands": list[tuple[int, float]], "counts": list[int], "seeds": list[int]},
    ),
    "false_alarms": (false_alarms, {"df": list[float], "clusters": list[int]}),
    "wrong_cells": (wrong_cells, {"tables": list[datasets.NAME], "seeds": list[int]}),
    "spoilt_tables": (
        spoilt_tables,
        {
            "tables": list[datasets.NAME],
            "seeds": list[int],
            "conditions": dict[str, datasets.FAULTS],
        },
    ),
    "subtle_cells": (subtle_cells, {"correlations": list[float], "seeds": list[int]}),
}


def main() -> None:
    harness.run_sections(STUDIES, __doc__)


if __name__ == "__main__":
    main()
