"""Other kinds of outlier, finding the number of clusters, and the coverage of intervals."""

from typing import Any

import numpy as np
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import vbmix
from experiments import datasets, harness
from experiments.harness import Row
from vbmix.estimators import MixtureImputer, StudentMixture


def outlier_kinds(config: dict[str, Any]) -> list[Row]:
    """Mean ARI on the sound rows of the real tables, and the shares of rows flagged."""
    rows = []
    for kind in config["kinds"]:
        runs = []
        for name in config["tables"]:
            clean, truth = datasets.load(name)
            for seed in config["seeds"]:
                x, sound = datasets.spoil(clean, seed, outliers=config["share"], kind=kind)
                fit = StudentMixture(len(set(truth)), random_state=seed).fit(x)
                flag = fit.outliers(x).flag
                ari = adjusted_rand_score(truth[sound], fit.predict(x)[sound])
                runs.append((ari, flag[~sound].mean(), flag[sound].mean()))
        names = ("ARI", "outliers flagged", "sound rows flagged")
        rows.append({"kind": kind, **dict(zip(names, np.mean(runs, axis=0), strict=True))})
    return rows


def cluster_counts(config: dict[str, Any]) -> list[Row]:
    """How often the inferred number of clusters is the true one."""
    rows, n_runs = [], config["runs_each"]
    for count in config["clusters"]:
        found = []
        for seed in range(count * n_runs, (count + 1) * n_runs):
            x = datasets.t_mixture(seed, config["rows"], config["columns"], count)[0]
            x = datasets.spoil(x, seed, missing=0.2, outliers=0.05)[0]
            found.append(StudentMixture(random_state=seed).fit(x).n_clusters_)
        rows.append({"clusters": count, "right": found.count(count), "runs": n_runs})
    return rows


def coverage(config: dict[str, Any]) -> list[Row]:
    """Two t clusters on one regression line; a third column sets the chance of a gap."""
    slope, n_rows, cells, slopes = 0.7, config["rows"], [], []
    for seed in range(config["runs"]):
        rng = np.random.default_rng(seed)
        noise = rng.normal(size=(n_rows, 3)) / np.sqrt(rng.chisquare(10, (n_rows, 1)) / 10)
        cause = noise[:, 0] + 2.5 * rng.choice([-1, 1], n_rows)
        whole = np.column_stack([cause, slope * cause + noise[:, 1], cause / 2 + noise[:, 2]])
        chance = special.expit(0.6 * whole[:, 2:] * [1, -1] - 1.2)
        gaps = np.pad(rng.random((n_rows, 2)) < chance, ((0, 0), (0, 1)))
        x = np.where(gaps, np.nan, whole)

        imputer = MixtureImputer(random_state=seed).fit(x)
        lower, upper = imputer.impute_interval(x)
        cells.append(np.mean(((lower <= whole) & (whole <= upper))[gaps]))
        lines = [stats.linregress(*table.T[:2]) for table in imputer.impute_multiple(x)]
        pooled = vbmix.pool(
            [line.slope for line in lines], [line.stderr**2 for line in lines], df=n_rows - 2
        )
        slopes.append(pooled.lower <= slope <= pooled.upper)
    return [
        {"95% interval": "missing cell", "coverage": np.mean(cells), "runs": len(cells)},
        {"95% interval": "pooled slope", "coverage": np.mean(slopes), "runs": len(slopes)},
    ]


def main() -> None:
    harness.run_sections(
        {"outliers": outlier_kinds, "counts": cluster_counts, "coverage": coverage}, __doc__
    )


if __name__ == "__main__":
    main()
