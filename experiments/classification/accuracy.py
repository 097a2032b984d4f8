"""The classifier beside a random forest, on public tables as they come."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split

from experiments.common import harness, peers, public
from vbmix.estimators import MixtureClassifier


def splits(truth: np.ndarray, config: dict[str, Any]) -> Iterator[tuple[int, Any, Any]]:
    """Each seed, with its training and test rows."""
    rows, strata = np.arange(len(truth)), truth if np.bincount(truth).min() > 1 else None
    for seed in config["seeds"]:
        share = config["test_share"]
        yield seed, *train_test_split(rows, test_size=share, stratify=strata, random_state=seed)


def ours(path: Path, config: dict[str, Any]) -> dict[str, float]:
    frame, truth = public.read(path)
    scores = []
    for seed, train, test in splits(truth, config):
        with peers.quietly():  # a test row may hold a level that no training row has
            model = MixtureClassifier(random_state=seed).fit(frame.iloc[train], truth[train])
            scores.append(model.score(frame.iloc[test], truth[test]))
    return {"vbmix": float(np.mean(scores))}


def forest(path: Path, config: dict[str, Any]) -> dict[str, float]:
    frame, truth = public.read(path)
    numbers, codes = public.parts(frame)
    x = np.column_stack([numbers, peers.one_hot(numbers[:, :0], codes)])  # it takes NaN itself
    scores = [
        RandomForestClassifier(random_state=seed)
        .fit(x[train], truth[train])
        .score(x[test], truth[test])
        for seed, train, test in splits(truth, config)
    ]
    return {"random forest": float(np.mean(scores))}


SETTINGS = {"folders": list[str], "test_share": float, "seeds": list[int], **public.SETTINGS}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS, lambda config: config["folders"])
    tables = {
        f"Accuracy, {folder} tables": public.score_tables(folder, [ours, forest], config, options)
        for folder in config["folders"]
    }
    harness.report(tables, options)


if __name__ == "__main__":
    main()
