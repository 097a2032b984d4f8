"""Clustering: components describe the density, and clusters are what stands apart in it."""

import warnings

import numpy as np

from vbmix.jobs.bisecting import bisected
from vbmix.jobs.cells import minding_cells
from vbmix.jobs.components import complete, detailed_sketch, sketch
from vbmix.jobs.latent_classes import latent_classes
from vbmix.jobs.request import Request, is_usable
from vbmix.jobs.valleys import grouped
from vbmix.student.clusters import ClusterFit
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit

# Depths of the shallowest valley: one that needs no second opinion, and what that must add.
_DEEP_ENOUGH, _DEEPER = 0.5, 0.3
_NO_VALLEY, _CLEAR = 0.1, 0.7
_LEAST_SHARE = 0.004  # in a long table, the wisps of a tail earn components of their own


def cluster(request: Request, n_clusters: int | None = None) -> ClusterFit:
    """The clusters of a table, largest first. Their number is inferred unless it is given."""
    request = request.in_memory_if_short()
    sample = request.sample()
    mixed = request.schema and any(len(column.levels) > 1 for column in request.schema)
    if n_clusters == 1:
        whole = _find(request, sample, 1)  # which shows nothing of other counts
        return whole.replace(grouping=whole.grouping.replace(plausible=np.zeros(1, bool)))
    fit = (_of_mixed if mixed else _of_numbers)(request, sample, n_clusters)
    if n_clusters is None or not is_usable(fit):
        return fit
    fit = _as_many(request, sample, fit, n_clusters)
    return fit.replace(places=n_clusters) if fit.model.n_components > n_clusters else fit


def _find(request: Request, sample: Request, n_clusters: int | None) -> ClusterFit:
    if n_clusters is None:
        return grouped(complete(request, sketch(request)), sample, _LEAST_SHARE)
    plain = request.fit(StudentMixture(n_clusters, covariance=request.covariance))
    return _one_each(minding_cells(request, ClusterFit.of(plain)), sample)


def _one_each(fit: StudentFit, sample: Request) -> ClusterFit:
    found = grouped(fit, sample)
    return found.regroup(int(found.components.n_clusters)) if is_usable(found) else found


def _of_numbers(request: Request, sample: Request, n_clusters: int | None) -> ClusterFit:
    """If K components cut through the rows, more of them grouped into K may follow the valleys."""
    direct = _find(request, sample, n_clusters)
    if n_clusters is None or not is_usable(direct) or direct.separation.min() >= _DEEP_ENOUGH:
        return direct

    def if_better(fit: StudentFit) -> ClusterFit:
        if not is_usable(fit) or int(fit.n_clusters) <= n_clusters:
            return direct
        cut = grouped(fit, sample).regroup(n_clusters)
        own, other = direct.separation.min(), cut.separation.min()
        # A shallow valley is still evidence, which only a clear one overrules.
        convincing = own < _NO_VALLEY or other >= _CLEAR
        return cut if convincing and other >= own + _DEEPER else direct

    found = detailed_sketch(request, n_clusters, direct.model.cells)
    return direct if if_better(found) is direct else if_better(complete(request, found))


def _of_mixed(request: Request, sample: Request, n_clusters: int | None) -> ClusterFit:
    direct = _find(sample, sample, n_clusters)
    second = latent_classes(request, sample, direct, lambda view: _find(view, view, n_clusters))
    if second is None:
        return direct if sample is request else _find(request, sample, n_clusters)
    labels, grouping = second
    fit = ClusterFit.of(_to_labels(request, labels, len(grouping.cuts)))
    return ClusterFit.of(fit, grouping.largest_first(np.asarray(fit.weights)))


def _to_labels(request: Request, labels: np.ndarray, size: int) -> StudentFit:
    request = request.but(n_init=1)
    fit = request.fit(StudentMixture(size, covariance=request.covariance), labels)
    return minding_cells(request, ClusterFit.of(fit), labels)


def _as_many(request: Request, sample: Request, fit: ClusterFit, n_clusters: int) -> ClusterFit:
    """`fit`; or, if some of the clusters that were asked for have no rows, a fit to a partition."""

    def count(fit: ClusterFit) -> int:
        return len(np.unique(fit.labels(sample.x)[sample.row_weights > 0]))

    if (found := count(fit)) == n_clusters:
        return fit
    if (distinct := len(sample.distinct().x)) > found:
        forced = ClusterFit.of(_to_labels(sample, bisected(fit, sample, n_clusters), n_clusters))
        if sample is not request and is_usable(forced):
            labels = np.concatenate([forced.labels(chunk) for chunk in request.chunks()])
            forced = ClusterFit.of(_to_labels(request.further("halved"), labels, n_clusters))
        forced = _one_each(forced, sample)
        if is_usable(forced) and count(forced) > found:
            fit, found = forced, count(forced)
    if found < n_clusters:
        reason = "the others would be too small, or too like these, to be the likeliest for any row"
        if distinct < n_clusters:
            searched = "the table" if sample is request else "the sample that was searched"
            reason = f"{searched} has only {distinct} distinct rows"
        warnings.warn(f"Found {found} of the {n_clusters} clusters: {reason}.", stacklevel=5)
    return fit
