"""Components joined into clusters, across the shallowest valley first."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from vbmix.core.pytree import Record
from vbmix.core.types import HostOrDevice
from vbmix.student.separation import Valleys

# A valley divides if it is this deep even after so many standard errors are taken off.
_LEAST_DEPTH, _ERRORS = 0.05, 1.3
_RIPPLE = 0.25  # among many pairs, some show nearly this depth along an even curve
# Fewer rows cannot show a valley that is not an empty gap, so there the fitted one counts too.
_FEW_ROWS, _LEAST_FITTED_DEPTH = 100, 0.3
_FAINT_DEPTH, _UNDOUBTED_DEPTH = 0.1, 0.5
# A component this much thinner than two others is a haze between them, and no bridge.
_THIN = 3.0

Group = tuple[int, ...]


class Grouping(Record):
    """Every way to cut the tree of K components. Row c - 1 of a field is for c clusters.

    Attributes:
        cuts: (K, K) the cluster of each component; the largest is 0, and empty ones come last.
        depths: (K, K) for each cluster, the depth from 0 to 1 of the valley to its nearest other.
        plausible: (K,) whether the rows leave that count open.
        count: the cut in use.
    """

    cuts: HostOrDevice
    depths: HostOrDevice
    plausible: HostOrDevice
    count: HostOrDevice | np.integer

    @staticmethod
    def none(size: int) -> "Grouping":
        """Each component on its own, until the valleys are measured."""
        cuts = np.tile(np.arange(size, dtype=np.int32), (size, 1))
        return Grouping(
            cuts, np.zeros((size, size)), np.zeros(size, bool), np.array(size, np.int32)
        )

    @staticmethod
    def of(weights: np.ndarray, valleys: Valleys, n_rows: float, least: float = 0) -> "Grouping":
        """Cut where the valleys are clearly there. No cluster has less weight than `least`."""
        result = Grouping.none(len(weights))
        groups: list[Group] = [(k,) for k in np.flatnonzero(weights).tolist()]
        empty: list[Group] = [(k,) for k in np.flatnonzero(weights == 0).tolist()]
        taken: list[_Pass] = []  # from the last merge to the first

        @functools.cache
        def between(first: Group, second: Group) -> _Pass:
            found = _pass(valleys, first, second, short=n_rows < _FEW_ROWS)
            if min(weights[list(first)].sum(), weights[list(second)].sum()) >= least:
                return found
            return found._replace(divides=False, rank=-valleys.fitted[np.ix_(first, second)].max())

        while True:
            groups.sort(key=lambda group: -weights[list(group)].sum())
            for label, group in enumerate(groups + empty):
                result.cuts[len(groups) - 1, group] = label
            if len(groups) == 1:
                break
            pairs = list(itertools.combinations(range(len(groups)), 2))
            passes = [between(groups[i], groups[j]) for i, j in pairs]
            depths = np.ones((len(groups),) * 2)
            depths[np.triu_indices(len(groups), 1)] = [found.depth for found in passes]
            result.depths[len(groups) - 1, : len(groups)] = np.minimum(depths, depths.T).min(axis=1)
            taken.insert(0, min(passes))
            i, j = pairs[passes.index(taken[0])]
            groups[i] += groups.pop(j)

        count = 1 + len(list(itertools.takewhile(lambda found: found.divides, taken)))
        fewer = itertools.takewhile(lambda p: p.sure < _UNDOUBTED_DEPTH, taken[: count - 1][::-1])
        more = itertools.takewhile(lambda p: p.depth > _FAINT_DEPTH, taken[count - 1 :])
        result.plausible[count - 1 - len(list(fewer)) : count + len(list(more))] = True
        return result.replace(count=np.array(count, np.int32))

    def largest_first(self, weights: np.ndarray) -> "Grouping":
        """Numbered anew, for components whose weights have changed."""
        cuts, depths = np.array(self.cuts), np.array(self.depths)
        for cut, depth in zip(cuts, depths, strict=True):
            order = np.argsort(-np.bincount(cut, weights, len(cut)), kind="stable")
            cut[:], depth[:] = np.argsort(order)[cut], depth[order]
        return self.replace(cuts=cuts, depths=depths)

    def halved_if(self, whole: Valleys) -> "Grouping":
        """Two clusters in place of one, if the tree's halves have a valley when taken `whole`."""
        found = _pass(whole, (0,), (1,), short=False)
        if found.sure <= _LEAST_DEPTH:
            return self
        depths, plausible = np.array(self.depths), np.array(self.plausible)
        depths[1, :2], plausible[:2] = found.depth, (found.sure < _UNDOUBTED_DEPTH, True)
        return Grouping(self.cuts, depths, plausible, np.array(2, np.int32))


class _Pass(NamedTuple):
    """The easiest way from one group to another. Passes sort in the order of merging."""

    divides: bool
    rank: float  # the fitted valley orders those that the rows cannot tell apart
    depth: float
    sure: float


def _pass(valleys: Valleys, first: Group, second: Group, *, short: bool) -> _Pass:
    seen, error, fitted = (field[np.ix_(first, second)] for field in valleys[:3])
    peaks = valleys.log_peaks[list(first)], valleys.log_peaks[list(second)]
    drop = np.minimum.outer(*peaks) - min(peaks[0].max(), peaks[1].max())
    bridge = np.minimum(_THIN * np.exp(drop), 1)

    def depth(heights: np.ndarray) -> float:
        return float(1 - np.max(bridge * np.minimum(heights, 1)))

    sure = depth(seen + _ERRORS * error)
    divides = sure > _LEAST_DEPTH and depth(seen) > _RIPPLE
    divides |= short and depth(fitted) > _LEAST_FITTED_DEPTH
    return _Pass(divides, depth((seen + fitted) / 2), depth(seen), sure)
