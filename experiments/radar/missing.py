"""Radar features with missing cells and outliers: the joint model against impute-then-fit.

Every method is scored on the rows that are not outliers. The run resumes if interrupted.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning

import vbmix
from experiments.common import harness
from experiments.common.datasets import spoil
from experiments.common.harness import Row
from experiments.radar import methods
from experiments.radar.checkpoints import Arrays, checkpoint
from experiments.radar.data import STARTS, feature_table, stream
from experiments.radar.scores import score, stack
from experiments.radar.settings import Features, Pulses
from vbmix.core import checks
from vbmix.core.types import HostOrDevice

with warnings.catch_warnings(action="ignore"):  # scikit-learn 1.10 no longer needs the opt-in
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer

IMPUTERS = {"mean": SimpleImputer, "iterative": IterativeImputer, "knn": KNNImputer}


@dataclass(frozen=True)
class MissingStudy:
    """The config: the shares of cells to blank and of rows to replace, and how often."""

    snr_db: float
    missing: list[float]
    outliers: list[float]
    repeats: int
    pulses: Pulses
    features: Features

    def __post_init__(self) -> None:
        checks.check_count("repeats", self.repeats)
        for name, shares in {"missing": self.missing, "outliers": self.outliers}.items():
            if not shares or not all(0 <= s < 1 for s in shares):
                raise ValueError(f"{name} must be a list of shares from 0 to below 1: {shares!r}.")


def compare(table: Arrays, missing: float, outliers: float, seed: int, number: int) -> Arrays:
    """Each method's accuracy and imputation error on one spoiled copy of the table."""
    x, labels = table["x"], table["labels"]
    spoiled, inlier = spoil(x, number, missing=missing, outliers=outliers)
    gaps = np.isnan(spoiled) & inlier[:, None]
    model, key = vbmix.StudentMixture(methods.N_CLASSES), stream(seed, STARTS, number)

    def accuracy(probabilities: HostOrDevice) -> float:
        return score(labels[inlier], np.asarray(probabilities)[inlier])["accuracy"]

    joint = vbmix.fit(model, key, spoiled)
    filled = {"joint": np.asarray(joint.impute(spoiled))}
    if outliers and missing:  # the search as one program, as `jit` and `vmap` run it
        traced = vbmix.fit_many(model, key[None], spoiled)[0]
        filled["joint, traced"] = np.asarray(traced.impute(spoiled))
    found = {"accuracy joint": accuracy(joint.predict_proba(spoiled))}
    for name, imputer in IMPUTERS.items():
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            filled[name] = imputer().fit_transform(spoiled)
        # With nothing to impute, this would repeat the joint fit exactly.
        fit = vbmix.fit(model, key, filled[name]) if missing else joint
        found[f"accuracy {name}"] = accuracy(fit.predict_proba(filled[name]))
    gaussians = methods.gaussian_mixture(seed, number).fit(filled["knn"])
    found["accuracy knn, sklearn"] = accuracy(gaussians.predict_proba(filled["knn"]))
    if gaps.any():
        found |= {
            f"rmse {name}": np.sqrt(np.mean((v - x)[gaps] ** 2)) for name, v in filled.items()
        }
    return found


def run_study(study: MissingStudy, folder: Path) -> dict[str, list[Row]]:
    """Tables of the mean accuracy and the mean imputation error over the repeats."""
    recipe = (study.pulses, study.snr_db, study.features)
    table = checkpoint(folder, "features", recipe, lambda: feature_table(*recipe))
    tables: dict[str, list[Row]] = {"accuracy": [], "rmse": []}
    for missing, outliers in product(study.missing, study.outliers):
        name = f"missing-{missing:g}-outliers-{outliers:g}"
        run = partial(compare, table, missing, outliers, study.pulses.seed)
        found = stack(
            [
                checkpoint(folder, f"{name}-{number + 1}", recipe, partial(run, number))
                for number in range(study.repeats)
            ]
        )
        for measure, rows in tables.items():
            means = {
                name.removeprefix(f"{measure} "): float(values.mean())
                for name, values in found.items()
                if name.startswith(measure)
            }
            if means:
                rows.append({"missing": missing, "outliers": outliers, **means})
    return tables


def main() -> None:
    study, options = harness.read_command_line(__doc__, MissingStudy)
    tables = run_study(study, options.out / "checkpoints")
    harness.report({title: rows for title, rows in tables.items() if rows}, options)


if __name__ == "__main__":
    main()
