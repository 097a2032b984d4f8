"""Cross-validated accuracy when the training rows have gaps and outliers."""

from collections import defaultdict
from typing import Any

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import KNNImputer
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler

from experiments.common import datasets, harness, peers
from vbmix.estimators import MixtureClassifier


def fold_accuracies(
    config: dict[str, Any], x: np.ndarray, y: np.ndarray, train: Any, test: Any, seed: int
) -> dict[tuple[str, str], float]:
    """Accuracy by (method, whether the test rows are complete or have gaps too)."""
    dirty = datasets.spoil(x[train], seed, missing=config["missing"], outliers=config["outliers"])[
        0
    ]
    tests = {
        "complete": x[test],
        "with gaps": datasets.spoil(x[test], seed, missing=config["missing"])[0],
    }
    ours = MixtureClassifier(random_state=seed).fit(dirty, y[train])
    scores = {("vbmix", kind): ours.score(rows, y[test]) for kind, rows in tests.items()}

    centre, spread = peers.robust_units(dirty)
    imputer = peers.imputer("KNNImputer", seed).fit((dirty - centre) / spread)
    filled = {
        k: imputer.transform((v - centre) / spread) for k, v in {**tests, "train": dirty}.items()
    }
    rivals = {"LDA": LinearDiscriminantAnalysis()} | {
        f"QDA {amount}": QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=amount)
        for amount in config["qda_shrinkage"]
    }
    for name, rival in rivals.items():
        with peers.quietly():
            rival.fit(filled["train"], y[train])
        scores |= {(name, kind): rival.score(filled[kind], y[test]) for kind in tests}

    forest = RandomForestClassifier(random_state=seed).fit(dirty, y[train])
    kept = peers.inliers((dirty - centre) / spread)
    filtered = make_pipeline(RobustScaler(), KNNImputer(), LinearDiscriminantAnalysis())
    filtered.fit(dirty[kept], y[train][kept])
    for name, rival in {"random forest": forest, "filtered LDA": filtered}.items():
        scores |= {(name, kind): rival.score(rows, y[test]) for kind, rows in tests.items()}
    return scores


SETTINGS = {
    "tables": list[datasets.NAME],
    "folds": int,
    "missing": float,
    "outliers": float,
    "qda_shrinkage": list[float],
}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS)
    tables: dict[str, list[harness.Row]] = defaultdict(list)
    for name in config["tables"]:
        harness.say(name)
        x, y = datasets.load(name)
        folds = StratifiedKFold(config["folds"], shuffle=True, random_state=0).split(x, y)
        runs = [
            fold_accuracies(config, x, y, train, test, seed)
            for seed, (train, test) in enumerate(folds)
        ]
        for kind in ("complete", "with gaps"):
            means = {
                key[0]: float(np.mean([run[key] for run in runs]))
                for key in runs[0]
                if key[1] == kind
            }
            tables[f"Accuracy, test rows {kind}"].append({"table": name, **means})
    for rows in tables.values():
        means = {m: float(np.mean([row[m] for row in rows])) for m in rows[0] if m != "table"}
        rows.append({"table": "mean", **means})
    harness.report(dict(tables), options)


if __name__ == "__main__":
    main()
