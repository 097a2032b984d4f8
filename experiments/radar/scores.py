"""The paper's three measures, and its confusion matrix."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

# Without a floor, one confident mistake would make the cross-entropy infinite.
_LEAST_PROBABILITY = 1e-15


def score(labels: np.ndarray, probabilities: Any, *, match: bool = True) -> dict[str, Any]:
    """Accuracy, cross-entropy, ARI and confusion counts of (rows, clusters) probabilities.

    With `match`, each class gets the one cluster that the most accurate pairing gives it, and a
    row in a cluster left over is an error. Without it, cluster k is class k.
    """
    # A failed fit is scored as having given the true class no probability.
    probabilities = np.nan_to_num(np.asarray(probabilities, float))
    clusters, n_classes = probabilities.argmax(axis=1), labels.max() + 1
    counts = np.zeros((n_classes, probabilities.shape[1]), int)
    np.add.at(counts, (labels, clusters), 1)
    partner = linear_sum_assignment(counts, maximize=True)[1] if match else np.arange(n_classes)
    of_truth = probabilities[np.arange(len(labels)), partner[labels]]
    return {
        "accuracy": np.trace(counts[:, partner]) / len(labels),
        "cross_entropy": np.mean(-np.log(np.clip(of_truth, _LEAST_PROBABILITY, 1))),
        "ari": adjusted_rand_score(labels, clusters),
        "confusion": counts[:, partner],
    }


def stack(scores: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """The scores of several fits, each measure as one array."""
    return {name: np.stack([one[name] for one in scores]) for name in scores[0]}


def paired_difference(first: np.ndarray, second: np.ndarray) -> tuple[float, float | None]:
    """The mean of `first - second`, and its standard error if there are two pairs or more."""
    gaps = first - second
    error = float(gaps.std(ddof=1) / np.sqrt(len(gaps))) if len(gaps) > 1 else None
    return float(gaps.mean()), error
