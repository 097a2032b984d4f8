"""Other kinds of outlier, the number of clusters, their probabilities, and intervals' coverage."""

import itertools
from typing import Any, Literal

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

from experiments.common import datasets, harness, public
from experiments.common.harness import Row
from vbmix.estimators import MixtureClusterer, MixtureImputer, StudentMixture


def outlier_kinds(config: dict[str, Any]) -> list[Row]:
    """Mean ARI on the clean rows of the real tables, and the shares of rows flagged."""
    rows = []
    for kind in config["kinds"]:
        runs = []
        for name in config["tables"]:
            clean, truth = datasets.load(name)
            for seed in config["seeds"]:
                x, inlier = datasets.spoil(clean, seed, outliers=config["share"], kind=kind)
                fit = StudentMixture(len(set(truth)), random_state=seed).fit(x)
                flag = fit.outliers(x).flag
                ari = adjusted_rand_score(truth[inlier], fit.predict(x)[inlier])
                runs.append((ari, flag[~inlier].mean(), flag[inlier].mean()))
        names = ("ARI", "outliers flagged", "clean rows flagged")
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
            found.append(MixtureClusterer(random_state=seed).fit(x).n_clusters_)
        rows.append({"clusters": count, "right": found.count(count), "runs": n_runs})
    return rows


def shapes(config: dict[str, Any]) -> list[Row]:
    """The number of clusters that is found in tables of awkward shape, for each seed."""

    def lognormal(n_rows: int, seed: int) -> np.ndarray:
        return np.exp(np.random.default_rng(seed).normal(size=(n_rows, 4)))

    def moons(n_rows: int, seed: int) -> np.ndarray:
        return make_moons(n_rows, noise=0.08, random_state=seed)[0]

    def one_in_a_hundred(n_rows: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        labels = np.where(np.arange(n_rows) % 100, rng.integers(2, size=n_rows), 2)
        return rng.normal(size=(n_rows, 4)) + 8 * np.eye(4)[labels]

    rows = []
    for make, count in ((lognormal, 1), (moons, 2), (one_in_a_hundred, 3)):
        for n_rows in config[make.__name__]:
            found = [
                MixtureClusterer(random_state=seed).fit(make(n_rows, seed)).n_clusters_
                for seed in config["seeds"]
            ]
            rows.append({"table": make.__name__, "rows": n_rows, "clusters": count, "found": found})
    return rows


def no_clusters(config: dict[str, Any]) -> list[Row]:
    """How often a table without clusters is reported as one, and lists 1 as plausible."""

    def draw(name: str, rng: np.random.Generator, n: int, d: int) -> np.ndarray:
        z = rng.normal(size=(n, d))
        return {
            "normal": z @ (np.eye(d) + 0.4 * rng.normal(size=(d, d))),
            "Student, 3 df": z / np.sqrt(rng.chisquare(3, (n, 1)) / 3),
            "lognormal": np.exp(z),
            "uniform": rng.random((n, d)),
            "gamma": rng.gamma(rng.uniform(0.5, 4, d), size=(n, d)),
            "bent": z + np.outer(z[:, 0] ** 2, np.arange(d) == 1),
            "ring or sphere": z / np.linalg.norm(z, axis=1)[:, None] + rng.normal(0, 0.1, (n, d)),
        }[name]

    rows = []
    for name in config["kinds"]:
        fits = [
            MixtureClusterer(random_state=seed).fit(draw(name, np.random.default_rng(seed), n, d))
            for n, d in config["sizes"]
            for seed in config["seeds"]
        ]
        one, listed = zip(
            *((f.n_clusters_ == 1, 1 in f.plausible_counts_) for f in fits), strict=True
        )
        rows.append({"table": name, "runs": len(fits), "one": sum(one), "1 listed": sum(listed)})
    return rows


def probabilities(config: dict[str, Any]) -> list[Row]:
    """A new row's largest probability less the share that is right, for three normal clusters."""
    rows = []
    for n_rows, apart in itertools.product(config["rows"], config["apart"]):
        runs = []
        for seed in range(config["runs"]):
            rng = np.random.default_rng([seed, n_rows, round(10 * apart), 1])
            truth = rng.integers(3, size=n_rows + config["new_rows"])
            x = rng.normal(size=(len(truth), 6)) + apart * np.eye(3, 6)[truth]
            fit = MixtureClusterer(3, random_state=seed).fit(x[:n_rows]).fit_
            plain = fit.replace(grouping=fit.grouping.replace(shrinkage=None))
            proba, plug_in = fit.shares(x[n_rows:]), plain.shares(x[n_rows:])
            table = np.eye(3)[proba.argmax(axis=1)].T @ np.eye(3)[truth[n_rows:]]
            right = table[linear_sum_assignment(-table)].sum() / table.sum()
            excess = [own.max(axis=1).mean() - right for own in (proba, plug_in)]
            runs.append([right, *excess, abs(excess[0])])
        means = zip(("right", "excess", "unshrunk", "absolute"), np.mean(runs, 0), strict=True)
        rows.append({"table": f"{n_rows} rows, means {apart}", **dict(means)})
    return [*rows, public.mean_row(rows)]


def coverage(config: dict[str, Any]) -> list[Row]:
    """Two t clusters on one regression line; a third column sets the chance of a gap."""
    slope, n_rows, cells = 0.7, config["rows"], []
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
    return [{"95% interval": "missing cell", "coverage": np.mean(cells), "runs": len(cells)}]


_CLOUD: Any = Literal[
    "normal", "Student, 3 df", "lognormal", "uniform", "gamma", "bent", "ring or sphere"
]
STUDIES: dict[str, harness.Section] = {
    "outliers": (
        outlier_kinds,
        {
            "tables": list[datasets.NAME],
            "kinds": list[datasets.OUTLIER_KIND],
            "share": float,
            "seeds": list[int],
        },
    ),
    "counts": (
        cluster_counts,
        {"clusters": list[int], "runs_each": int, "rows": int, "columns": int},
    ),
    "shapes": (
        shapes,
        {
            "seeds": list[int],
            "lognormal": list[int],
            "moons": list[int],
            "one_in_a_hundred": list[int],
        },
    ),
    "no_clusters": (
        no_clusters,
        {"kinds": list[_CLOUD], "sizes": list[tuple[int, int]], "seeds": list[int]},
    ),
    "probabilities": (
        probabilities,
        {"rows": list[int], "apart": list[float], "runs": int, "new_rows": int},
    ),
    "coverage": (coverage, {"runs": int, "rows": int}),
}


def main() -> None:
    harness.run_sections(STUDIES, __doc__)


if __name__ == "__main__":
    main()
