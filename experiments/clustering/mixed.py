"""Clustering of tables with categories, K given, beside the methods that are made for them."""

from pathlib import Path
from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from experiments.common import harness, peers, public
from vbmix.estimators import MixtureClusterer

_LONG = 2000  # rows beyond which the peers take minutes for each seed, and so get one


def ours(path: Path, config: dict[str, Any]) -> dict[str, float]:
    frame, truth = public.read(path)
    runs = [MixtureClusterer(truth.max() + 1, random_state=s).fit(frame) for s in config["seeds"]]
    return {"vbmix": float(np.mean([adjusted_rand_score(truth, run.labels_) for run in runs]))}


def rivals(path: Path, config: dict[str, Any]) -> dict[str, float]:
    frame, truth = public.read(path)
    numbers, codes = public.parts(frame)
    scores, seeds = {}, config["seeds"][: 1 if len(frame) > _LONG else None]
    for name, method in {"StepMix": stepmix, "k-prototypes": prototypes, "k-means": kmeans}.items():
        with peers.quietly():
            runs = [
                method(numbers, codes, int(truth.max()) + 1, config["peer_n_init"], seed)
                for seed in seeds
            ]
        scores[name] = float(np.mean([adjusted_rand_score(truth, labels) for labels in runs]))
    return scores


def stepmix(numbers: np.ndarray, codes: np.ndarray, k: int, n_init: int, seed: int) -> np.ndarray:
    """Latent classes with diagonal Gaussians. It takes gaps as they are."""
    from stepmix.stepmix import StepMix

    # Its variances have no floor of their own, so a column of few values goes in as a category.
    few = np.array([len(np.unique(c[~np.isnan(c)])) <= 10 for c in numbers.T], bool)
    ranks = [np.where(np.isnan(c), np.nan, np.unique(c, return_inverse=True)[1]) for c in numbers.T]
    codes = np.column_stack([codes, *(r for r, is_few in zip(ranks, few, strict=True) if is_few)])
    blocks = {"continuous_nan": numbers[:, ~few], "categorical_nan": codes}
    measurement = {
        name: {"model": name, "n_columns": block.shape[1]}
        for name, block in blocks.items()
        if block.size
    }
    model = StepMix(
        k, measurement=measurement, n_init=n_init, abs_tol=1e-6, random_state=seed, progress_bar=0
    )
    table = np.column_stack(list(blocks.values()))
    return model.fit(table).predict(table)


def prototypes(numbers: np.ndarray, codes: np.ndarray, k: int, n_init: int, seed: int) -> Any:
    """k-prototypes, or k-modes if there are no numbers. A category's gap is a level."""
    from kmodes.kmodes import KModes
    from kmodes.kprototypes import KPrototypes

    table = np.column_stack([np.nan_to_num(numbers), np.nan_to_num(codes, nan=-1)])
    if not numbers.size:
        return KModes(k, init="Huang", n_init=n_init, random_state=seed).fit_predict(table)
    categorical = list(range(numbers.shape[1], table.shape[1]))
    return KPrototypes(k, n_init=n_init, random_state=seed).fit_predict(
        table, categorical=categorical
    )


def kmeans(numbers: np.ndarray, codes: np.ndarray, k: int, n_init: int, seed: int) -> np.ndarray:
    """On scaled numbers and one-hot categories, with means in the gaps."""
    return KMeans(k, n_init=n_init, random_state=seed).fit_predict(peers.one_hot(numbers, codes))


SETTINGS = {"seeds": list[int], "peer_n_init": int, **public.SETTINGS}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS, lambda _: ["mixed"])
    rows = public.score_tables("mixed", [ours, rivals], config, options)
    harness.report({"ARI with K given": rows}, options)


if __name__ == "__main__":
    main()
