"""Filling the gaps of public tables, beside forests and scikit-learn's imputers."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from experiments.common import datasets, harness, public
from experiments.imputation import imputers
from experiments.imputation.imputers import Filled, Imputer
from vbmix.estimators import MixtureImputer

CONDITIONS = ("at random", "by other columns", "with outliers")


class Trial(NamedTuple):
    """A table as numbers beside codes, and a copy with gaps."""

    whole: np.ndarray
    spoilt: np.ndarray
    scored: np.ndarray  # the cells that were hidden, in rows that are clean
    n_numbers: int

    def errors(self, filled: np.ndarray) -> dict[str, float]:
        """Means over the hidden cells, with numbers in their column's standard deviations."""
        edge = self.n_numbers
        sd = np.nanstd(self.whole[:, :edge], axis=0)
        misses = ((filled - self.whole)[:, :edge] / np.where(sd > 0, sd, 1))[self.scored[:, :edge]]
        found = {"RMSE": np.sqrt(np.mean(misses**2)), "MAE": np.mean(np.abs(misses))}
        if edge < filled.shape[1]:
            found["wrong"] = np.mean((filled != self.whole)[:, edge:][self.scored[:, edge:]])
        return {name: float(value) for name, value in found.items()}


def trials(path: Path, config: dict[str, Any]) -> Iterator[tuple[str, Trial]]:
    frame, seed, share = public.read(path)[0], config["seed"], config["missing"]
    numbers, codes = frame.select_dtypes("number").to_numpy(float), public.parts(frame)[1]
    whole, edge = np.hstack([numbers, codes]), numbers.shape[1]
    blank = np.isnan(datasets.spoil(whole, seed, missing=share)[0])
    wild, inlier = datasets.spoil(numbers, seed, outliers=config["outliers"])
    spoilt = (
        np.where(blank, np.nan, whole),
        np.where(gaps_by_other_columns(whole, edge, seed, share), np.nan, whole),
        np.where(blank, np.nan, np.hstack([wild, codes])),
    )
    for name, x, rows in zip(CONDITIONS, spoilt, (True, True, inlier[:, None]), strict=True):
        yield name, Trial(whole, x, np.isnan(x) & ~np.isnan(whole) & rows, edge)


def gaps_by_other_columns(x: np.ndarray, n_numbers: int, seed: int, share: float) -> np.ndarray:
    """A third of the numbers stay whole, and the rank in one of them sets each cell's chance."""
    rng = np.random.default_rng([seed, 3])
    causes = rng.choice(n_numbers, -(-n_numbers // 3), replace=False)
    ranks = np.argsort(np.argsort(x + rng.random(x.shape) * 1e-9, axis=0), axis=0) / len(x)
    slopes = rng.choice([-5, 5], x.shape[1])
    chance = expit(slopes * (ranks[:, rng.choice(causes, x.shape[1])] - 0.5) - 1)
    chance[:, causes] = 0
    return rng.random(x.shape) < chance * share / chance.mean()


def ours(path: Path, config: dict[str, Any]) -> dict[str, float]:
    scores: dict[str, float] = {}
    for condition, trial in trials(path, config):
        categorical = list(range(trial.n_numbers, trial.whole.shape[1]))
        imputer = MixtureImputer(categorical=categorical, random_state=config["seed"])
        errors = trial.errors(imputer.fit_transform(trial.spoilt))
        typical = imputer.set_params(fill="typical").transform(trial.spoilt)
        errors["MAE"] = trial.errors(typical)["MAE"]
        scores |= {f"{name} {condition}: vbmix": value for name, value in errors.items()}
    return scores


def rivals(path: Path, config: dict[str, Any]) -> dict[str, float]:
    scores: dict[str, float] = {}
    for condition, trial in trials(path, config):
        methods: dict[str, Imputer] = {
            "forest": imputers.forest,
            "miceforest": imputers.mice_forest,
            "IterativeImputer": imputers.on_one_hot("IterativeImputer"),
            "KNNImputer": imputers.on_one_hot("KNNImputer"),
        }
        if condition == "with outliers":
            methods["filtered forest"] = imputers.filtered_forest
        for peer, fill in methods.items():
            errors = trial.errors(np.hstack(on_scaled(fill, trial, config["seed"])))
            scores |= {f"{name} {condition}: {peer}": value for name, value in errors.items()}
    return scores


def on_scaled(fill: Imputer, trial: Trial, seed: int) -> Filled:
    numbers, codes = np.split(trial.spoilt, [trial.n_numbers], axis=1)
    mean, sd = np.nanmean(numbers, axis=0), np.nanstd(numbers, axis=0)
    sd = np.where(sd > 0, sd, 1)
    numbers, codes = fill((numbers - mean) / sd, codes, seed)
    return mean + sd * numbers, codes


SETTINGS = {"seed": int, "missing": float, "outliers": float, **public.SETTINGS}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS, lambda _: ["impute"])
    rows = public.score_tables("impute", [ours, rivals], config, options)
    tables: dict[str, dict[str, harness.Row]] = {}
    for row in rows:
        for name in list(row)[1:]:
            title, method = name.split(": ")
            line = tables.setdefault(title, {}).setdefault(row["table"], {"table": row["table"]})
            line[method] = row[name]
    harness.report({title: list(lines.values()) for title, lines in tables.items()}, options)


if __name__ == "__main__":
    main()
