"""What the cluster job returns: a fit whose clusters are groups of its components."""

from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.columns.intervals import CellTable
from vbmix.core.pytree import UNSET, Record, added, array_module, is_concrete, static, to_jax
from vbmix.core.runtime.jit import few_passes, full_precision
from vbmix.core.types import HostOrDevice, Key, RowValues, TableLike
from vbmix.jobs.censoring.bounds import cut_to_columns
from vbmix.jobs.cluster.boundaries import Tempered
from vbmix.jobs.separation import in_standard_units
from vbmix.student.predict.predictive import NORMAL_DF, Predictive
from vbmix.student.result import StudentFit


class Division(NamedTuple):
    """The best partition into two clusters or more, even of a table that shows none. Print it.

    Attributes:
        n_clusters: its number of clusters. Fit with that number and the same seed to get it.
        agreement: Cohen's κ between it and the members, on its worst cluster.
        separation: how far the density dips at the worst cluster's boundary, from 0 to 1.
    """

    n_clusters: int
    agreement: float
    separation: float

    def __str__(self) -> str:
        return (
            f"The best division has {self.n_clusters} clusters, with agreement "
            f"{self.agreement:.2f} and separation {self.separation:.2f}. "
            f"Fit with n_clusters={self.n_clusters} to get it."
        )


class Grouping(Record):
    """Every way to cut the tree of K components. Row c - 1 of a field is for c clusters.

    Attributes:
        cuts: (K, K) the cluster of each component; the largest is 0, and empty ones come last.
        depths: (K, K) for each cluster, the depth from 0 to 1 of the dip at its boundary.
        plausible: (K,) whether the rows leave that count open.
        count: the cut in use.
        evidence: (2, counts tried) the agreement and separation of the consensus, from 2 up.
        division: the best of those counts that was allowed, or 0.
        shrinkage: (K, K) for two components, by what share the log odds between their clusters
            are shrunk for the uncertainty of that boundary.
    """

    cuts: HostOrDevice
    depths: HostOrDevice
    plausible: HostOrDevice
    count: HostOrDevice | np.integer
    evidence: HostOrDevice | None = added(4)
    division: HostOrDevice | None = added(5)
    shrinkage: HostOrDevice | None = added(5)

    @staticmethod
    def none(size: int) -> "Grouping":
        """Each component on its own."""
        cuts = np.tile(np.arange(size, dtype=np.int32), (size, 1))
        depths, count = np.zeros((size, size)), np.array(size, np.int32)
        return Grouping(cuts, depths, np.zeros(size, bool), count, shrinkage=depths.copy())


class ClusterFit(StudentFit):
    """What `fit_clusters` returns. Labels, probabilities and parameters speak of clusters.

    A cluster's mean and scale pool those of its components, and its df is that of the largest.
    They summarise it: the density is that of `components`, and so are `n_factors` and the scores.
    Probabilities allow for the uncertainty of the boundaries, so they are less extreme than its.

    Attributes:
        grouping: for each number of clusters, which components form each. `groups`, `separation`,
            `agreement`, `plausible_counts` and `best_division` read it.
        places: how many clusters the arrays have room for; by default one for each component.
            The first `n_clusters` have weight.

    Examples:
        >>> clusters = vbmix.fit_clusters(key, x)
        >>> print(2 in clusters.plausible_counts, clusters.separation > 0.7)
        True [ True  True]
    """

    grouping: Grouping = UNSET
    places: int | None = static(default=None)

    @staticmethod
    def of(fit: StudentFit, grouping: Grouping | None = None) -> "ClusterFit":
        """The components of `fit`, each on its own unless a `grouping` joins them."""
        plain = fit.components if isinstance(fit, ClusterFit) else fit
        return ClusterFit(**vars(plain), grouping=grouping or Grouping.none(fit.model.n_components))

    @property
    def components(self) -> StudentFit:
        """The same density, with each component as a cluster."""
        own = ("grouping", "places")
        return StudentFit(**{name: v for name, v in vars(self).items() if name not in own})

    @property
    def groups(self) -> Array:
        """(K,) the cluster of each component."""
        xp = array_module(is_concrete(self.grouping))
        return xp.asarray(self.grouping.cuts)[self.grouping.count - 1]

    @property
    def separation(self) -> np.ndarray:
        """(n_clusters,) how far the density dips at each one's boundary: 0 none, 1 a gap."""
        checks.check_on_host("separation", self, "Read it outside.")
        self._check_single()
        return np.array(self.grouping.depths)[int(self.grouping.count) - 1, : int(self.n_clusters)]

    @property
    def plausible_counts(self) -> tuple[int, ...]:
        """The numbers of clusters that the table leaves open, up to that of the components.

        If 1 is among them, it may have none.
        """
        self._check_single()
        return tuple((np.flatnonzero(self.grouping.plausible) + 1).tolist())

    @property
    def agreement(self) -> dict[int, float]:
        """For each number of clusters that was tried, how well the members agreed on the worst."""
        self._check_single()
        evidence = self.grouping.evidence
        return {} if evidence is None else dict(enumerate(np.asarray(evidence)[0].tolist(), 2))

    @property
    def best_division(self) -> Division | None:
        """The best number above 1 that was allowed, and its evidence, even if one is reported.

        None if no such number was tried, and in a fit by vbmix 0.3 or earlier.
        """
        self._check_single()
        count, evidence = int(self.grouping.division or 0), np.asarray(self.grouping.evidence)
        return Division(count, *evidence[:, count - 2].clip(0, 1).tolist()) if count else None

    def labels(self, x: TableLike) -> np.ndarray:
        """(n,) `predict` in NumPy, by the program of `describe`, which spares a compile."""
        checks.check_on_host("labels", (self, x), "Use predict.")
        return self.shares(x).argmax(axis=1)

    def shares(self, x: TableLike) -> np.ndarray:
        """(n, K) `predict_proba` in NumPy, by the program of `describe`, to spare a compile."""
        # One program then serves every number of clusters.
        shares = StudentFit.shares(self.replace(places=None), x)
        return np.pad(shares, [(0, 0), (0, self.places or 0)])[:, : self.places]

    def classification_log_prob(self, x: TableLike) -> np.ndarray:
        """(n,) log of weight times density in the likeliest cluster, each taken as one Student t.

        Unlike `log_prob`, it falls when two clusters are joined and when one is cut in two.
        """
        checks.check_on_host("classification_log_prob", (self, x), "Use log_prob.")
        whole = self.replace(places=None)
        own, tables = in_standard_units(whole), whole.level_probabilities
        means = np.asarray(own.means)
        if self.has_factors:
            shape: dict[str, Any] = {
                "factor": np.sqrt(own.noise_variances),
                "loadings": own.loadings,
            }
        elif means.size:
            shape = {"factor": np.linalg.cholesky(own.scales), "covariance": "full"}
        else:
            shape = {"factor": means, "covariance": "diag"}
        pooled = whole.components.density.replace(
            weights=whole.weights,
            mean=means,
            df=np.minimum(np.asarray(whole.df), NORMAL_DF),
            log_levels=np.log(np.hstack(tables)) if tables else None,
            **shape,
        )
        x = whole.without_suspects(x)
        log_prob, proba = (
            whole._per_row(name, x, density=pooled) for name in ("log_prob", "proba")
        )
        return np.asarray(log_prob) + np.log(np.asarray(proba).max(axis=1))

    def regroup(self, n_clusters: int) -> "ClusterFit":
        """The same components in another number of clusters. Nothing is fitted again."""
        checks.check_count("n_clusters", n_clusters)
        self._check_single()
        if n_clusters > (most := int(self.components.n_clusters)):
            raise ValueError(
                f"This fit has {most} components, so it cannot be cut into {n_clusters} clusters. "
                "Fit again with that number."
            )
        grouping = self.grouping.replace(count=np.array(n_clusters, np.int32))
        return self.replace(grouping=grouping, places=self.places and max(self.places, n_clusters))

    def partial_fit(  # type: ignore[override]
        self, x: TableLike, *, labels: RowValues | None = None, **options: Any
    ) -> StudentFit:
        """A new fit that has taken in new rows. (n,) `labels` are clusters; the grouping stays."""
        if labels is not None:
            proba = ClusterFit.of(self).predict_proba(x)
            labels = jnp.asarray(checks.as_labels(labels, len(proba)))
            likeliest = jnp.where(self.groups[None] == labels[:, None], proba, -1).argmax(axis=1)
            labels = jnp.where(jnp.isin(labels, self.groups), likeliest, labels)
        return super().partial_fit(x, labels=labels, **options)

    def largest_first(self) -> "ClusterFit":
        """This fit, since its clusters are in that order already."""
        return self

    @property
    def density(self) -> Predictive:
        """The density of `components` in standard units, with the cluster of each."""
        mixture = super().density
        mixture = mixture.replace(groups=self.groups, n_classes=self.places or mixture.n_classes)
        shrinkage = self.grouping.shrinkage
        return mixture if shrinkage is None else Tempered(**vars(mixture), shrinkage=shrinkage)

    @property
    def effective_sample_size(self) -> Array:
        """That of each cluster's largest component."""
        own = super().effective_sample_size
        return jnp.take_along_axis(own, self._summary("largest"), axis=-1)

    def sample_posterior(self, key: Key, n: int) -> NoReturn:
        """Raise, since q describes the `components`, and not the clusters that they form."""
        raise TypeError("A cluster may join several components. Draw from fit.components.")

    def _classes_of_components(self) -> NoReturn:
        raise TypeError("A cluster may join several components. Align fit.components.")

    def _cells(self, x: TableLike) -> CellTable:
        return cut_to_columns(self.schema, super()._cells(x))

    @few_passes()
    def _per_row(self, *arguments: Any, **options: Any) -> Any:
        return super()._per_row(*arguments, **options)

    @full_precision
    def _parameters(self) -> dict[str, Array]:
        own = super()._parameters()
        xp = array_module(is_concrete((own, self.grouping)))
        own = {name: xp.asarray(value) for name, value in own.items()}
        members = self.groups[None] == np.arange(self.places or len(own["weights"]))[:, None]
        weights = (members * own["weights"][None]).sum(axis=1)
        # An empty component keeps its parameters, and a place with none borrows them all.
        shares = xp.maximum(members * own["weights"][None], 1e-30 * members)
        shares = xp.where(members.any(axis=1, keepdims=True), shares, 1)
        shares = (shares / shares.sum(axis=1, keepdims=True)).astype(weights.dtype)
        means, largest = shares @ own["means"], shares.argmax(axis=1)
        offsets = own["means"][None] - means[:, None]
        pooled = {
            "weights": weights,
            "means": means,
            "n_clusters": xp.sum(weights > 0),
            "df": own["df"][largest],
            "largest": largest,
        }
        if self.has_factors:  # those of all its components, and their offsets, side by side
            loadings = xp.broadcast_to(own["loadings"][None], (len(shares), *own["loadings"].shape))
            roots = xp.sqrt(shares)[..., None, None] * xp.concatenate(
                [loadings, offsets[..., None]], axis=3
            )
            pooled["loadings"] = xp.swapaxes(roots, 1, 2).reshape(*means.shape, -1)
            pooled["noise_variances"] = shares @ own["noise_variances"]
        else:
            between = xp.swapaxes(shares[:, :, None] * offsets, 1, 2) @ offsets
            pooled["scales"] = xp.tensordot(shares, own["scales"], 1) + between
        if self.levels:
            pooled["level_probabilities"] = shares @ own["level_probabilities"]
        return to_jax(own | pooled)
