"""How far the components of a fit stand apart."""

import numpy as np

from vbmix.student.result import StudentFit

_CLEAR_DISTANCE = 3.0  # like clusters this far apart share 7% of their rows


def stands_apart(fit: StudentFit) -> bool:
    """Whether most rows are in clusters whose numbers alone set them off from all others."""
    weights = np.asarray(fit.weights)
    others = (weights > 0) & ~np.eye(len(weights), dtype=bool)
    nearest = distances(fit).min(axis=1, where=others, initial=np.inf)
    return bool(weights @ (nearest >= _CLEAR_DISTANCE) > 0.5)


def distances(fit: StudentFit) -> np.ndarray:
    """(K, K) the gap between two centres along their discriminant, in their mean spread there.

    Two like components have a valley between them from 2 upward. Components that differ only in
    spread, or that share out a skewed cloud, stay near or under that.
    """
    mixture = fit.density
    means = np.asarray(mixture.mean)
    factors = np.asarray(mixture.factor)
    if mixture.structure.diagonal:
        factors = factors[:, :, None] * np.eye(means.shape[1])
    scales = factors @ factors.swapaxes(1, 2)
    result = np.zeros((len(means),) * 2)
    for first, second in zip(*np.triu_indices(len(means), 1), strict=True):
        gap = means[first] - means[second]
        axis = np.linalg.solve(scales[first] + scales[second], gap)
        spread = np.sqrt([axis @ scales[k] @ axis for k in (first, second)]).mean()
        result[first, second] = result[second, first] = axis @ gap / max(spread, 1e-300)
    return result
