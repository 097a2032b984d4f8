"""Clustering of a table as it comes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from vbmix.core import checks
from vbmix.core.columns.intervals import HostCells, Intervals, exact
from vbmix.core.runtime.jit import in_float64
from vbmix.core.types import RowValues, TableLike, Targets
from vbmix.estimators.base import count_or_auto
from vbmix.estimators.tables import JobEstimator
from vbmix.jobs.cluster.fit import allowed_counts, cluster
from vbmix.jobs.cluster.result import ClusterFit, Division
from vbmix.jobs.profiles import profile


@dataclass(eq=False, repr=False)
class MixtureClusterer(ClusterMixin, JobEstimator):
    """Cluster rows that have numbers, categories, gaps and outliers.

    Many small mixtures, the members, vote on a partition, and a Student mixture is fitted to their
    consensus. `covariance_type`, `max_iter` and `tol` apply to that last fit.

    Args:
        n_clusters: the number of clusters, or several such as `range(2, 13)` to infer it among.
            "auto" infers it from 1 to about 50.
        categorical: names or positions of categories that are coded as numbers. Text, categorical
            and boolean columns always are categories.
        schema: a whole `vbmix.Schema`, or a dict with a kind or `vbmix.Column` for some of the
            columns. None infers it.
        weight_type: "survey" scales `sample_weight` to Kish's effective sample size, and
            "frequency" leaves it. None leaves it too, but warns if it averages over 10.
        covariance_type: "full", "tied", "diag", "spherical" or "factor". "auto" is "factor" for
            over 40 columns of numbers, and otherwise "full".
        n_init: the starts for each size and kind of member. None means 3.
        max_iter: the most passes. None means 1000.
        tol: stop when a pass changes the bound by less than this per row. None means 1e-4, or more
            on a wide table.
        random_state: an integer, which gives the fit of `jax.random.key` with that seed; a
            `RandomState`; or None for NumPy's global one.

    Attributes:
        labels_: (n,) the cluster of each row of the table that was fitted; the largest is 0.
        n_clusters_: the number of clusters.
        profile_: a `Profile` of each cluster's size and typical values, with the most telling
            column first. Print it, or give it to `pandas.DataFrame`.
        separation_: (clusters,) how far the density dips at each cluster's boundary, from 0 (not at
            all) to 1 (a gap).
        agreement_: a dict. For each number of clusters that was tried, Cohen's κ between the
            consensus and the members, on the cluster where it is lowest. See
            `vbmix.plots.agreement`.
        plausible_counts_: the numbers of clusters that the table leaves open. If 1 is among them,
            it may have none.
        best_division_: the best number above 1 that was allowed, as `n_clusters`, with its
            `agreement` and `separation`; or None. If one cluster is reported, print it.
        schema_: the `vbmix.Schema` that says how each column was taken.
        result_: the `vbmix.ClusterFit`, to save or to use under `jax.jit`.
        fit_: the same.
        objective_: the objective of `fit_`, a total over the rows.
        converged_: whether it settled within `max_iter` passes.
        n_iter_: the number of passes taken.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if the table had any.

    Examples:
        >>> clusterer = vbmix.estimators.MixtureClusterer(random_state=0).fit(x)
        >>> print(clusterer.n_clusters_, np.bincount(clusterer.labels_).round(-1))
        2 [200 200]
    """

    n_clusters: int | Sequence[int] | str = "auto"
    fit_: ClusterFit = field(init=False)

    @property
    def result_(self) -> ClusterFit:
        """All that was fitted, as `vbmix.fit_clusters` returns it. It is `fit_`."""
        check_is_fitted(self)
        return self.fit_

    @in_float64
    def fit(
        self,
        X: TableLike,
        y: Targets | None = None,
        sample_weight: RowValues | None = None,
        groups: Targets | None = None,
    ) -> Self:
        """Fit to (n, d) `X`, a frame or an array. `y` is ignored, and `groups` change nothing."""
        asked = self.n_clusters
        several = np.iterable(asked) and not isinstance(asked, str)
        count = allowed_counts(asked) if several else count_or_auto("n_clusters", asked)  # type: ignore[arg-type]
        X = self._validate(X, reset=True)
        request = self._job_request(X, sample_weight, groups)
        return self._adopt(cluster(request, count))._label(X, request.weights)

    @in_float64
    def regroup(
        self, n_clusters: int, X: TableLike, sample_weight: RowValues | None = None
    ) -> Self:
        """Change the number of clusters with no new fit. `labels_` and `profile_` describe `X`."""
        X = self._validate(X)
        if not isinstance(self.fit_, ClusterFit):
            raise ValueError("This clusterer was fitted before regroup existed. Fit it again.")
        weights = (
            None if sample_weight is None else np.asarray(checks.as_weights(sample_weight, len(X)))
        )
        return self._adopt(self.fit_.regroup(n_clusters))._label(X, weights)

    @in_float64
    def predict_proba(self, X: TableLike) -> np.ndarray:
        """(n, n_clusters_) probability of each cluster."""
        return self._proba(self._validate(X))

    def predict(self, X: TableLike) -> np.ndarray:
        """(n,) most probable cluster of each row."""
        return self.predict_proba(X).argmax(axis=1)

    @in_float64
    def score(
        self, X: TableLike, y: Targets | None = None, sample_weight: RowValues | None = None
    ) -> float:
        """Mean classification log likelihood of the rows, each cluster taken as one Student t.

        Higher is better. On held-out rows it peaks at the number of convex clusters.
        """
        X, fit = self._validate(X), self.fit_
        fit = fit if isinstance(fit, ClusterFit) else ClusterFit.of(fit)  # as early pickles have
        weights = None if sample_weight is None else checks.as_weights(sample_weight, len(X))
        return float(np.average(fit.classification_log_prob(X), weights=weights))

    @property
    def agreement_(self) -> dict[int, float]:
        """For each number of clusters that was tried, how well the members agreed."""
        return getattr(self.fit_, "agreement", {})

    @property
    def best_division_(self) -> Division | None:
        """The best partition into two clusters or more, even if one is reported."""
        return getattr(self.fit_, "best_division", None)

    def _label(self, X: HostCells, weights: np.ndarray | None) -> Self:
        self.labels_ = self._proba(X).argmax(axis=1)
        if isinstance(X, Intervals):
            X = np.where(X.censored, self.fit_.describe(X).imputed, exact(X))
        self.profile_ = profile(X, self.labels_, self.schema_, self._names(), weights=weights)
        return self

    def _proba(self, X: HostCells) -> np.ndarray:
        return np.array(self.fit_.shares(X))[:, : self.n_clusters_]

    def _publish(self) -> None:
        result = self.fit_
        self.n_clusters_ = int(result.n_clusters)
        self.separation_, self.plausible_counts_ = result.separation, result.plausible_counts
