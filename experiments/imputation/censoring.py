"""Cells under a detection limit: fills, pooled estimates, clusters, and the time of a pass."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import special
from sklearn.metrics import adjusted_rand_score

import vbmix
from experiments.common import harness, public
from experiments.common.harness import Row
from experiments.common.settings import Sections
from experiments.speed import passes

Config = dict[str, Any]


def under_limits(x: np.ndarray, share: float) -> vbmix.Intervals:
    """In every other column, the cells below this quantile are known only to lie below it."""
    limits = np.quantile(x, share, axis=0)
    under = (x < limits) & (np.arange(x.shape[1]) % 2 == 0)
    return vbmix.Intervals(np.where(under, np.nan, x), np.where(under, limits, x))


def half_the_limit(cells: vbmix.Intervals) -> np.ndarray:
    return np.where(cells.censored, cells.upper / 2, cells.upper)


def log_error(fills: np.ndarray, x: np.ndarray, cells: vbmix.Intervals) -> float:
    errors = np.log(fills / x) / np.log(x).std(axis=0)
    return float(np.sqrt(np.mean(errors[cells.censored] ** 2)))


def fills(path: Path, config: Config) -> dict[str, float]:
    """Of the table that was fitted; and the coverage of each half's cells by the other's fit."""
    x, key = public.read(path)[0].to_numpy(float), jax.random.key(config["seed"])
    cells = under_limits(x, config["share"])

    def covered(imputer: vbmix.ImputerFit, rows: np.ndarray) -> np.ndarray:
        lower, upper = imputer.impute_interval(cells[rows])
        return np.asarray((lower <= x[rows]) & (x[rows] <= upper))[cells.censored[rows]]

    imputer = vbmix.fit_imputer(key, cells)
    halves = np.random.default_rng(config["seed"]).permutation(len(x) // 2 * 2).reshape(2, -1)
    new = [covered(vbmix.fit_imputer(key, cells[a]), b) for a, b in (halves, halves[::-1])]
    return {
        "vbmix": log_error(np.asarray(imputer.impute(cells)), x, cells),
        "covered": float(covered(imputer, np.arange(len(x))).mean()),
        "covered, new rows": float(np.concatenate(new).mean()),
        "half the limit": log_error(half_the_limit(cells), x, cells),
    }


def censored_normal(path: Path, config: Config) -> dict[str, float]:
    """One normal for the logarithms, by Monte Carlo EM, with a ridge of one row."""
    x = public.read(path)[0].to_numpy(float)
    cells, rng = under_limits(x, config["share"]), np.random.default_rng(config["seed"])
    under, limits = (np.tile(own, (10, 1)) for own in (cells.censored, np.log(cells.upper)))
    logs, kept = limits - 0.5 * under * limits.std(axis=0), []
    for _ in range(150):
        mean, covariance = logs.mean(axis=0), np.cov(logs.T)
        precision = np.linalg.inv(covariance + np.diag(np.diag(covariance)) / len(x))
        for j in np.flatnonzero(under.any(axis=0)):
            rows, sd = under[:, j], precision[j, j] ** -0.5
            centre = logs[rows, j] - (logs[rows] - mean) @ precision[j] * sd**2
            log_p = special.log_ndtr((limits[rows, j] - centre) / sd)
            logs[rows, j] = centre + sd * special.ndtri_exp(
                log_p - rng.exponential(size=len(log_p))
            )
        kept.append(logs.reshape(-1, *x.shape).mean(axis=0))
    return {"censored normal": log_error(np.exp(np.mean(kept[50:], axis=0)), x, cells)}


def clusters(config: Config, tables: Path) -> list[Row]:
    """ARI with K given, on each labelled table of positive numbers that is short enough."""
    rows = []
    for path in sorted(p for folder in config["folders"] for p in (tables / folder).glob("*.csv")):
        frame, labels = public.read(path)
        x = frame.select_dtypes("number").to_numpy(float)
        if (
            labels is None
            or not (x > 0).all()
            or not config["rows"][0] <= len(x) <= config["rows"][1]
        ):
            continue
        cells, row = under_limits(x, config["share"]), dict[str, Any](table=path.stem)
        for name, table in (
            ("vbmix", cells),
            ("half the limit", half_the_limit(cells)),
            ("whole", x),
        ):
            keys = map(jax.random.key, range(config["seeds"]))
            found = (vbmix.fit_clusters(key, table, labels.max() + 1).labels(table) for key in keys)
            row[name] = float(np.mean([adjusted_rand_score(labels, own) for own in found]))
        harness.say(harness.markdown([row]).splitlines()[-1])
        rows.append(row)
    return [*rows, public.mean_row(rows)]


def pooled(config: Config) -> list[Row]:
    """Three lognormal columns, of which two have a limit. Each estimate comes with its variance."""
    n, correlation = config["rows"], config["correlation"]
    truth = {"mean": np.exp(0.125), "mean of logs": 0, "correlation of logs": correlation}
    limit = np.exp(0.5 * special.ndtri(config["share"]))

    def analysis(x: np.ndarray) -> np.ndarray:
        logs = np.log(x)
        estimates = x[:, 0].mean(), logs[:, 0].mean(), np.arctanh(np.corrcoef(logs.T)[0, 1])
        return np.array(
            [estimates, [x[:, 0].var() / (n - 1), logs[:, 0].var() / (n - 1), 1 / (n - 3)]]
        )

    tables: Any
    found: dict[str, list[Any]] = {"vbmix": [], "half the limit": [], "nothing censored": []}
    for run in range(config["runs"]):
        harness.say(f"Run {run + 1}")
        noise, key = np.random.default_rng(run).normal(size=(n, 4)), jax.random.key(run)
        x = np.exp(
            0.5 * (correlation**0.5 * noise[:, :1] + (1 - correlation) ** 0.5 * noise[:, 1:])
        )
        cells = vbmix.Intervals.from_limits(x, below=[limit, limit, None])
        draws = vbmix.fit_imputer(key, cells).impute_multiple(key, cells, config["imputations"])
        for name, tables in zip(found, (draws, [half_the_limit(cells)] * 2, [x] * 2), strict=True):
            estimates, variances = np.array([analysis(own) for own in tables]).swapaxes(0, 1)
            result = vbmix.pool(estimates, variances, df=n - 1)
            ends = np.array([result.estimate, result.lower, result.upper])
            found[name].append(np.column_stack([ends[:, :2], np.tanh(ends[:, 2])]))
    rows = []
    for name, runs in found.items():
        for (quantity, true), (estimate, lower, upper) in zip(
            truth.items(), np.transpose(runs), strict=True
        ):
            row = {"method": name, "of": quantity, "bias": float(estimate.mean() - true)}
            row["its error"] = float(estimate.std() / len(estimate) ** 0.5)
            rows.append(row | {"covered": float(np.mean((lower <= true) & (true <= upper)))})
    return rows


def speed(config: Config) -> list[Row]:
    """A pass with some cells censored, beside one with those cells missing."""
    rows = []
    for shape in config["shapes"]:
        x = passes.table(*shape)
        chosen = np.random.default_rng(0).random(x.shape) < config["share"]
        gaps = np.where(chosen, np.nan, x)
        missing, censored = (
            1e3 * passes.one_pass(own)[1] for own in (gaps, vbmix.Intervals(gaps, x + 0.5 * chosen))
        )
        row = {"table": "{} × {}".format(*shape), "missing ms": missing, "censored ms": censored}
        rows.append(row | {"ratio": censored / missing})
    return rows


SETTINGS = Sections(
    fills={"seed": int, "share": float, **public.SETTINGS},
    clusters={"folders": list[str], "rows": tuple[int, int], "share": float, "seeds": int},
    pooled={"rows": int, "correlation": float, "share": float, "runs": int, "imputations": int},
    speed={"shapes": list[tuple[int, int]], "share": float},
)


def folders_read(config: Config) -> list[str]:
    return ["assays"] * ("fills" in config) + config.get("clusters", {}).get("folders", [])


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS, folders_read)
    studies = {
        "fills": lambda own: public.score_tables("assays", [fills, censored_normal], own, options),
        "clusters": lambda own: clusters(own, options.tables),
        "pooled": pooled,
        "speed": speed,
    }
    harness.report({name: studies[name](own) for name, own in config.items()}, options)


if __name__ == "__main__":
    main()
