"""Which two directions show the clusters."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

_CLEAR, _BETTER = 0.9, 0.05  # shares of the rows that a view puts in their own cluster


class Components(NamedTuple):
    """Those of a mixture that have weight, and the cluster of each."""

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    df: np.ndarray
    clusters: np.ndarray

    def along(self, axes: np.ndarray) -> "Components":
        """As seen along (d, 2) `axes`."""
        return self._replace(means=self.means @ axes, scales=axes.T @ self.scales @ axes)

    def scatter(self) -> tuple[np.ndarray, np.ndarray]:
        """The (d, d) scatter within the clusters, and that between them."""
        members = (self.clusters[:, None] == self.clusters) * self.weights
        centres = members @ self.means / members.sum(axis=1, keepdims=True)
        within, between = (
            (self.weights * offsets.T) @ offsets
            for offsets in (self.means - centres, centres - self.weights @ self.means)
        )
        return np.tensordot(self.weights, self.scales, 1) + within, between


def telling_pair(components: Components) -> list[int]:
    """The pair of columns in which the centres are most spread out, relative to the clusters."""
    if components.means.shape[1] == 1:
        return [0]
    within, between = components.scatter()
    first, second = np.triu_indices(len(within), 1)

    def area(matrix: np.ndarray) -> np.ndarray:
        return 1.001 * matrix[first, first] * matrix[second, second] - matrix[first, second] ** 2

    best = np.argmax(area(within + between) / area(within))
    return [int(first[best]), int(second[best])]


def better_axes(
    components: Components, pair: list[int], rows: np.ndarray, labels: np.ndarray
) -> np.ndarray | None:
    """(d, 2) Fisher's discriminants, if `pair` blurs the clusters of these rows and they do not."""
    if rows.shape[1] <= 2 or not len(rows):
        return None
    plain = _recovered(components, np.eye(rows.shape[1])[:, pair], rows, labels)
    if plain >= _CLEAR:
        return None
    within, between = components.scatter()
    sd = np.sqrt(np.diag(within))
    within, between = within / np.outer(sd, sd), between / np.outer(sd, sd)
    # Two clusters have one discriminant. The small term makes the next their main spread.
    ridge = 1e-9 * np.eye(len(sd))
    axes = eigh(between + 1e-4 * within @ within, within + ridge)[1][:, :-3:-1] / sd[:, None]
    return axes if _recovered(components, axes, rows, labels) > plain + _BETTER else None


def _recovered(
    components: Components, axes: np.ndarray, rows: np.ndarray, labels: np.ndarray
) -> float:
    seen = components.along(axes)
    offsets = (rows @ axes)[:, None] - seen.means
    distances = np.einsum("nki,kij,nkj->nk", offsets, np.linalg.inv(seen.scales), offsets)
    scores = np.log(seen.weights) - (np.linalg.slogdet(seen.scales)[1] + distances) / 2
    return float(np.mean(seen.clusters[scores.argmax(axis=1)] == labels))
