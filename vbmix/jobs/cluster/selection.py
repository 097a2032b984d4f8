"""The choice of the number of clusters."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from vbmix.jobs.cluster.clouds import gain_on_leading_scores, gain_over_cloud
from vbmix.jobs.cluster.consensus import Partition
from vbmix.jobs.cluster.ensemble import Members

CLEAR = 0.7  # a separation or an agreement that leaves no doubt
_FIRM_AGREEMENT, _STABLE_MARGIN = 0.85, 0.3
_MISFIT = 0.25  # of what it loses in ICL, a mixture gains in BIC if one t has the wrong tails
_ROWS_FOR_BIC = 3  # for each column; with fewer, a plane parts the rows of any cloud by a wide gap
_STRONG = 3.0  # nats of BIC: odds of 20 to 1
_NEARLY = 0.75  # of the best merit; the seed alone moves it that much


class CountChoice(NamedTuple):
    """The number of clusters, and all the numbers that the evidence leaves open."""

    n_clusters: int
    plausible: set[int]
    division: int = 0  # the best number above 1 of those allowed; 0 if the members reach none


def choose(
    ensemble: Members, partitions: dict[int, Partition], allowed: Collection[int] = ()
) -> CountChoice:
    """The K that best stands out from every larger K, unless one component will do."""
    support = [partition.support for partition in partitions.values()]
    margins = {k + 2: own - max(support[k + 1 :], default=own) for k, own in enumerate(support)}
    apart = {k for k, own in partitions.items() if own.separation >= CLEAR / 2}
    firm = {k for k in apart if partitions[k].agreement >= _FIRM_AGREEMENT}
    stable = firm | {
        k for k, own in partitions.items() if margins[k] >= _STABLE_MARGIN and max(own[1:]) >= CLEAR
    }

    def merit(count: int) -> float:
        """Setting a few rows apart says less of a table than an even division does."""
        sizes = np.bincount(partitions[count].labels, ensemble.rows.sample.weights)
        evenness = entr(sizes / sizes.sum()).sum() / np.log(count)
        return (margins[count] + partitions[count].agreement) * (evenness + 1 / 2)

    def best_of(counts: list[int]) -> int:
        judged = [k for k in counts if k + 1 in margins]  # the last has nothing to stand out from
        best = max(judged or counts, key=merit, default=0)
        return max([best, *(k for k in counts if k in firm and margins[k] > 0)])  # the finest level

    if not margins:
        return CountChoice(1, {1})
    best, (bic, icl) = best_of(list(margins)), _gains_over_one(ensemble)
    division = best_of([k for k in margins if k in allowed]) if allowed else best
    plausible = {best, *(stable & apart)}
    plausible |= {k for k in margins if k + 1 in margins and merit(k) >= _NEARLY * merit(best) > 0}
    plausible |= {k for k, p in partitions.items() if p.separation >= CLEAR and p.agreement >= 0.5}
    if stable and icl > 0:
        return CountChoice(best, plausible, division)
    gain = bic if stable else bic + _MISFIT * icl
    if not firm or ensemble.view.z.shape[1] == 1:  # one column has firm cuts by chance
        gain = min(gain, gain_over_cloud(ensemble))
    coarse = (partitions[k].labels for k in partitions if k <= 4)
    second = gain_on_leading_scores(ensemble, coarse) if gain <= 0 else -np.inf
    if max(gain, second) < -_STRONG:
        return CountChoice(1, {1}, division)
    return CountChoice(best if gain > 0 or second > _STRONG else 1, {1, *plausible}, division)


def _gains_over_one(ensemble: Members) -> tuple[float, float]:
    """By how much the best mixture beats one component: in BIC, and in ICL."""
    if ensemble.rows.sample.weights.sum() < _ROWS_FOR_BIC * ensemble.view.z.shape[1]:
        return -np.inf, -np.inf
    members = [member for kind in ensemble.members for member in kind]
    single = max(m.bic for m in members if len(m.responsibility) == 1)
    better = [m for m in members if m.bic > single]
    entropies = [entr(m.responsibility).sum(axis=0) @ ensemble.rows.sample.weights for m in better]
    gains = np.array([m.bic - single for m in better])
    bic = max(m.bic for m in members if len(m.responsibility) > 1) - single
    return bic, np.max(gains - entropies, initial=-np.inf)
