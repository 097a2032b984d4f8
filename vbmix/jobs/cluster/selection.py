"""The choice of the number of clusters."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr, softmax

from vbmix.core.crosstabs import adjusted_rand_index, crosstab
from vbmix.jobs.cluster.consensus import Partition
from vbmix.jobs.cluster.ensemble import Ensemble

CLEAR = 0.7  # a separation or an agreement that leaves no doubt
_STABLE_LEAD = 0.3
_NOISE = 0.2  # merits this close are much alike
_MISFIT = 0.25  # of what it loses in ICL, a mixture gains in BIC if one t has the wrong tails


class Verdict(NamedTuple):
    """The number of clusters, and all the numbers that the evidence leaves open."""

    n_clusters: int
    plausible: set[int]


def choose(ensemble: Ensemble, partitions: dict[int, Partition]) -> Verdict:
    """The K that best stands out from every larger K, unless one component will do."""
    support = [partition.support for partition in partitions.values()]
    leads = {k + 2: own - max(support[k + 1 :], default=own) for k, own in enumerate(support)}
    stable = {
        count
        for count, (_, *evidence) in partitions.items()
        if (max if leads[count] >= _STABLE_LEAD else min)(evidence) >= CLEAR
    }
    bic, icl = _gains_over_one(ensemble)
    if not leads or bic <= (0 if stable else -_MISFIT * icl):
        return Verdict(1, {1})
    weights, counts, merits = ensemble.rows.sample.weights, list(leads)[:-1] or [2], []
    for count in counts:
        sizes = np.bincount(partitions[count].labels, weights)
        evenness = entr(sizes / sizes.sum()).sum() / np.log(count)
        merits.append((leads[count] + partitions[count].agreement) * (evenness + 1 / 2))
    best = counts[_most_central([partitions[k].labels for k in counts], np.array(merits), weights)]
    return Verdict(best, {best, *stable, *([] if stable and icl > 0 else [1])})


def _most_central(candidates: list[np.ndarray], merits: np.ndarray, weights: np.ndarray) -> int:
    """The one of highest expected ARI, if each is the truth with a chance set by its merit."""
    chances = softmax(merits / _NOISE)
    likely = np.flatnonzero(chances > chances.max() / 100)
    tables = ([crosstab(candidates[i], candidates[j], weights) for j in likely] for i in likely)
    return likely[np.argmax([list(map(adjusted_rand_index, t)) @ chances[likely] for t in tables])]


def _gains_over_one(ensemble: Ensemble) -> tuple[float, float]:
    """By how much the best mixture beats one component: in BIC, and in ICL."""
    members = [member for kind in ensemble.members for member in kind]
    single = max(m.bic for m in members if len(m.responsibility) == 1)
    better = [m for m in members if m.bic > single]
    entropies = [entr(m.responsibility).sum(axis=0) @ ensemble.rows.sample.weights for m in better]
    gains = np.array([m.bic - single for m in better])
    return gains.max(initial=0), np.max(gains - entropies, initial=-np.inf)
