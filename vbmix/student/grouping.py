"""Components joined into clusters."""

import numpy as np

from vbmix.core.pytree import Record, added
from vbmix.core.types import HostOrDevice


class Grouping(Record):
    """Every way to cut the tree of K components. Row c - 1 of a field is for c clusters.

    Attributes:
        cuts: (K, K) the cluster of each component; the largest is 0, and empty ones come last.
        depths: (K, K) for each cluster, the depth from 0 to 1 of the dip at its boundary.
        plausible: (K,) whether the rows leave that count open.
        count: the cut in use.
        evidence: (2, counts tried) the agreement and separation of the consensus, from 2 up.
    """

    cuts: HostOrDevice
    depths: HostOrDevice
    plausible: HostOrDevice
    count: HostOrDevice | np.integer
    evidence: HostOrDevice | None = added(4)

    @staticmethod
    def none(size: int) -> "Grouping":
        """Each component on its own."""
        cuts = np.tile(np.arange(size, dtype=np.int32), (size, 1))
        return Grouping(
            cuts, np.zeros((size, size)), np.zeros(size, bool), np.array(size, np.int32)
        )
