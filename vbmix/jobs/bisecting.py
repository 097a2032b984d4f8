"""As many clusters as were asked for, from a fit that found fewer."""

import numpy as np

from vbmix.jobs.request import Request
from vbmix.student.clusters import ClusterFit
from vbmix.student.separation import in_standard_units

_REACH = 4.0  # spreads; a wild cell must not decide the direction of a cut
_ALIKE = 1e-9
_ROUNDS = 10


def bisected(fit: ClusterFit, sample: Request, n_clusters: int) -> np.ndarray:
    """(n,) labels of `sample`, with the widest cluster halved until there are enough of them."""
    proba, filled, _ = map(np.asarray, fit.describe(sample.x))
    numbers, present = in_standard_units(fit, filled)
    points, weights = np.hstack([np.clip(numbers, -_REACH, _REACH), present]), sample.row_weights
    counted = weights > 0
    labels = np.full(len(points), -1)
    labels[counted] = np.unique(proba.argmax(axis=1)[counted], return_inverse=True)[1]
    for new in range(labels.max() + 1, n_clusters):
        members = [np.flatnonzero(labels == label) for label in range(new)]
        scatters = [_scatter(points[rows], weights[rows]) for rows in members]
        widest = int(np.argmax([np.trace(scatter) for scatter in scatters]))
        rows = members[widest]
        if np.ptp(points[rows], axis=0).max() < _ALIKE:
            break
        places = points[rows] @ np.linalg.eigh(scatters[widest])[1][:, -1]
        labels[rows[_upper_part(places, weights[rows])]] = new
    return labels


def _scatter(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    offsets = points - np.average(points, axis=0, weights=weights)
    return (weights * offsets.T) @ offsets


def _upper_part(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Two-means on a line."""
    upper = places > np.average(places, weights=weights)
    for _ in range(_ROUNDS):
        centres = [np.average(places[side], weights=weights[side]) for side in (upper, ~upper)]
        upper = places > np.mean(centres)
    return upper
