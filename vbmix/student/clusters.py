"""A fit whose clusters are groups of its components."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.pytree import is_concrete
from vbmix.student.grouping import Grouping
from vbmix.student.predictive import Predictive
from vbmix.student.result import StudentFit


class ClusterFit(StudentFit):
    """What the cluster job returns. Labels, probabilities and parameters speak of clusters.

    A cluster's mean and scale pool those of its components, and its df is that of the largest.
    Arrays keep K places, of which the first `n_clusters` have weight.
    """

    grouping: Any = None

    @staticmethod
    def of(fit: StudentFit, grouping: Grouping | None = None) -> "ClusterFit":
        """The components of `fit`, each on its own unless a `grouping` joins them."""
        grouping = grouping or Grouping.none(fit.model.n_components)
        return ClusterFit(**vars(fit) | {"grouping": grouping})

    @property
    def components(self) -> StudentFit:
        """The same density, with each component as a cluster."""
        return StudentFit(**{name: v for name, v in vars(self).items() if name != "grouping"})

    @property
    def groups(self) -> Array:
        """(K,) the cluster of each component."""
        xp: Any = np if is_concrete(self.grouping) else jnp
        return xp.asarray(self.grouping.cuts)[self.grouping.count - 1]

    @property
    def separation(self) -> np.ndarray:
        """(n_clusters,) how deep the valley to the nearest other cluster is: 0 none, 1 empty."""
        self._check_single()
        count = int(self.grouping.count)
        return np.array(self.grouping.depths)[count - 1, :count]

    @property
    def plausible_counts(self) -> tuple[int, ...]:
        """The numbers of clusters that the table leaves open. If 1 is one, it may have none."""
        self._check_single()
        return tuple((np.flatnonzero(self.grouping.plausible) + 1).tolist())

    def labels(self, x: Any) -> np.ndarray:
        """`predict` on the host, by the program of `describe`, which spares a compile."""
        return np.asarray(self.describe(x).proba).argmax(axis=1)

    def regroup(self, n_clusters: int) -> "ClusterFit":
        """The same components in another number of clusters. Nothing is fitted again."""
        checks.check_count("n_clusters", n_clusters)
        self._check_single()
        if n_clusters > (most := int(self.components.n_clusters)):
            raise ValueError(
                f"This fit has {most} components, so it cannot be cut into {n_clusters} clusters. "
                "Fit again with that number."
            )
        return self.replace(grouping=self.grouping.replace(count=np.array(n_clusters, np.int32)))

    def largest_first(self) -> "ClusterFit":
        """This fit, since its clusters are in that order already."""
        return self

    @property
    def density(self) -> Predictive:
        return super().density.replace(groups=self.groups)

    def _parameters(self) -> dict[str, Array]:
        xp: Any = np if is_concrete(self) else jnp
        own = {name: xp.asarray(value) for name, value in super()._parameters().items()}
        members = self.groups[None] == np.arange(len(own["weights"]))[:, None]
        weights = (members * own["weights"][None]).sum(axis=1)
        # An empty component keeps its parameters, and a place with none borrows them all.
        shares = xp.maximum(members * own["weights"][None], 1e-30 * members)
        shares = xp.where(members.any(axis=1, keepdims=True), shares, 1)
        shares = (shares / shares.sum(axis=1, keepdims=True)).astype(weights.dtype)
        means, largest = shares @ own["means"], shares.argmax(axis=1)
        offsets = own["means"][None] - means[:, None]
        between = xp.swapaxes(shares[:, :, None] * offsets, 1, 2) @ offsets
        pooled = {
            "weights": weights,
            "means": means,
            "scales": xp.tensordot(shares, own["scales"], 1) + between,
            "n_clusters": xp.sum(weights > 0),
            **{name: own[name][largest] for name in ("df", "effective_sample_size")},
        }
        if self.levels:
            pooled["level_probabilities"] = shares @ own["level_probabilities"]
        return own | pooled
