"""From the members to one partition for each K, and the evidence for each.

After Fred and Jain, "Combining multiple clusterings using evidence accumulation", and Strehl and
Ghosh, "Cluster ensembles". Rows lie on the last axis.
"""

from typing import NamedTuple

import numpy as np

from vbmix.jobs.cluster.members import SHORT_RUN, lloyd_step

LEAST_ROWS = 4  # for a component to count
ROWS_PER_COMPONENT = 12
# Of two components with no dip between them: neighbours on a plateau, and two latent classes.
_LEAST_OVERLAP, _OVERLAP_OF_CLASSES = 0.03, 0.16
_STARTS = 4
_PATIENCE = 6


class Tree(NamedTuple):
    """A member, and the order in which its components merge."""

    size: int  # its number of components as it was fitted
    weight: float
    responsibility: np.ndarray  # (components, n)
    overlap: np.ndarray  # Σ r r' for each two components, as a share of the smaller
    cuts: dict[int, np.ndarray]  # for each K, the cluster of each component
    discrete: bool = False  # whether it is of latent classes

    @staticmethod
    def of(responsibility: np.ndarray, weight: float, weights: np.ndarray) -> "Tree":
        """Leave out the components of an outlier or two, and merge the rest by their overlap."""
        rows = responsibility @ np.maximum(weights, 1)
        r = responsibility[rows >= min(LEAST_ROWS, rows.mean() - 1e-3)]
        counts, shared = r @ weights + 1e-9, (r * weights) @ r.T * ~np.eye(len(r), dtype=bool)
        cuts = average_linkage(shared / np.outer(counts, counts), counts)
        return Tree(len(responsibility), weight, r, shared / np.minimum.outer(counts, counts), cuts)


class Partition(NamedTuple):
    """The consensus for one K."""

    labels: np.ndarray  # (n,)
    agreement: float  # Cohen's κ between a cluster and its match in a member, for the worst one
    separation: float  # likewise of the worst

    @property
    def support(self) -> float:
        """From 0 to 2: what speaks for this partition."""
        return self.agreement + self.separation


def average_linkage(similarity: np.ndarray, sizes: np.ndarray) -> dict[int, np.ndarray]:
    """For each number of groups, the group of each item. Similarities must not be negative."""
    items, sizes = np.arange(len(sizes)), sizes.copy()
    link, group = np.where(items[:, None] == items, -1, similarity), items
    cuts = {len(items): group}
    for count in range(len(items) - 1, 0, -1):
        i, j = sorted(divmod(link.argmax(), len(items)))
        link[i] = link[:, i] = (sizes[i] * link[i] + sizes[j] * link[j]) / (sizes[i] + sizes[j])
        link[j] = link[:, j] = link[i, i] = -1
        sizes[i] += sizes[j]
        group = np.where(group == j, i, group)
        cuts[count] = (np.cumsum(group == items) - 1)[group]
    return cuts


def scan(trees: list[Tree], weights: np.ndarray, at_least: int) -> dict[int, Partition]:
    """The consensus for K = 2, 3 and so on, until several in a row have had little support."""
    found: dict[int, Partition] = {}
    count = 2
    while count <= max(at_least, last_worth_trying(found)):
        if not (voters := _voters(trees, weights, count)):
            break
        found[count] = consensus(voters, weights, count)
        count += 1
    return found


def last_worth_trying(partitions: dict[int, Partition]) -> int:
    """A few beyond the largest K that has had support."""
    return max((k for k, own in partitions.items() if own.support >= 1), default=2) + _PATIENCE


def consensus(voters: list[Tree], weights: np.ndarray, count: int) -> Partition:
    """The partition that is nearest to the members', by k-means on their responsibilities."""
    shares = np.array([tree.weight for tree in voters], np.float32)
    shares, identity = shares / shares.sum(), np.eye(count, dtype=np.float32)
    votes = np.array([identity[tree.cuts[count]].T @ tree.responsibility for tree in voters])
    own = votes.argmax(axis=1)
    # Plain least squares would rather halve a large cluster than keep a small one.
    scale = np.sqrt(shares[:, None] / np.sqrt(votes @ weights + 1))
    stacked = (votes * scale[..., None]).reshape(-1, len(weights))

    def k_means(labels: np.ndarray) -> tuple[float, np.ndarray]:
        for _ in range(SHORT_RUN):
            closeness = lloyd_step(stacked.T, identity[labels].T * weights)
            labels, before = closeness.argmax(axis=0), labels
            if np.array_equal(labels, before):
                break
        return closeness.max(axis=0) @ weights, labels

    starts = np.unique(np.searchsorted(np.cumsum(shares), (np.arange(_STARTS) + 0.5) / _STARTS))
    labels = max(map(k_means, own[starts]), key=lambda found: found[0])[1]
    tables = identity[labels].T * weights @ identity[own]
    ours, theirs = tables.sum(axis=2, keepdims=True), tables.sum(axis=1, keepdims=True)
    chance = ours * theirs / weights.sum()
    kappa = shares @ np.max((tables - chance) / ((ours + theirs) / 2 - chance + 1e-6), axis=2)
    depths = separation(voters, weights, labels, count)
    return Partition(labels, float(kappa.min()), float(depths.min()))


def separation(
    trees: list[Tree], weights: np.ndarray, labels: np.ndarray, count: int
) -> np.ndarray:
    """(count,) how deep the density dips at each cluster's boundary, from 0 to 1.

    The finest members tile the table. Two of their components overlap as usual across a boundary
    that cuts through the rows, and not at all across an empty gap. Categories alone cannot be
    tiled, so there the overlap of the classes themselves is measured.
    """
    discrete = all(tree.discrete for tree in trees)
    voters = [tree for tree in _voters(trees, weights, count) if tree.discrete == discrete]
    if not voters or weights.sum() < LEAST_ROWS * count:
        return np.zeros(count)
    sizes = sorted({tree.size for tree in voters})
    held, heights, shares = np.eye(count, dtype=np.float32)[labels] * weights[:, None], [], []
    for tree in (tree for tree in voters if tree.size in (sizes[:1] if discrete else sizes[-2:])):
        cluster = (tree.responsibility @ held).argmax(axis=1)
        usual = max(np.median(tree.overlap.max(axis=1)), _LEAST_OVERLAP)
        usual = _OVERLAP_OF_CLASSES if discrete else usual
        across = np.max(tree.overlap * (cluster[:, None] != cluster), axis=1) / usual
        own = cluster == np.arange(count)[:, None]
        heights.append(np.where(own.any(axis=1), np.max(own * across, axis=1), 1))
        shares.append(tree.weight)
    return 1 - np.average(np.minimum(heights, 1), axis=0, weights=shares)


def _voters(trees: list[Tree], weights: np.ndarray, count: int) -> list[Tree]:
    """The members with that many components or more, less those with too few rows for each."""
    able = [tree for tree in trees if count in tree.cuts]
    sizes = sorted({tree.size for tree in able})
    finest = max([weights.sum() / ROWS_PER_COMPONENT, *sizes[:2]])
    return [tree for tree in able if tree.size <= finest]
