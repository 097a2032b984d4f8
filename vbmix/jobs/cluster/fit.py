"""The cluster job: many small mixtures vote, and a Student mixture is fitted to their consensus."""

import warnings

import numpy as np

from vbmix.core import checks
from vbmix.core.large.checkpoint import JobCheckpoint
from vbmix.core.runtime import progress
from vbmix.jobs.cluster.consensus import scan
from vbmix.jobs.cluster.ensemble import fit_all_kinds
from vbmix.jobs.cluster.members import k_means, start_points
from vbmix.jobs.cluster.mixture import fit_components, group_components, split_into_components
from vbmix.jobs.cluster.result import ClusterFit
from vbmix.jobs.cluster.resuming import resume
from vbmix.jobs.cluster.sample import draw_sample
from vbmix.jobs.cluster.selection import CountChoice, choose
from vbmix.jobs.request import Request, is_usable


def cluster(request: Request, n_clusters: int | None = None) -> ClusterFit:
    """The clusters of a table, largest first. Their number is inferred unless it is given."""
    if n_clusters is not None:
        checks.check_count("n_clusters", n_clusters)
    if request.n_init is not None:
        checks.check_count("n_init", request.n_init)
    request.model(1)  # refuses bad settings before the work
    request = request.in_memory_if_short()
    pilot, rng = request.sample(), request.generator()
    progress.say("Fitting the members")
    sample = draw_sample(pilot)
    ensemble = fit_all_kinds(rng, sample, n_clusters, request.n_init)
    weights = ensemble.rows.sample.weights
    partitions = scan(ensemble.trees, weights, n_clusters or 0)
    choice = CountChoice(1, set()) if n_clusters == 1 else choose(ensemble, partitions)

    def partition(count: int) -> np.ndarray:
        """The consensus; or k-means, if the members cannot fill that many clusters."""
        if count in partitions and len(np.unique(partitions[count].labels)) == count:
            return partitions[count].labels
        points = start_points(ensemble.view, weights, 0)
        return k_means(rng, points, weights, [min(count, len(points))]).argmax(axis=0)

    labels = components = partition(n_clusters or choice.n_clusters)
    if n_clusters != 1:
        components = split_into_components(ensemble, [labels, partition(max(choice.plausible))])
    request, fit = resume(request, pilot, n_clusters)
    if fit is None:
        fit = fit_components(request, pilot, ensemble, components)
    else:
        own = ClusterFit.of(fit).labels(ensemble.rows.sample.x)
        if not isinstance(request.checkpoint, JobCheckpoint):
            labels = components = own  # an earlier release had one component to a cluster
        elif np.mean(own == components) < 0.5:  # it was begun after another search than this one
            components = own
    if not is_usable(fit):
        return ClusterFit.of(fit)
    grouping = group_components(fit, components, labels, ensemble, partitions, choice)
    result = ClusterFit.of(fit, grouping).replace(places=n_clusters)
    if n_clusters:
        found = len(np.unique(result.labels(pilot.x)[pilot.row_weights > 0]))
        _warn_if_fewer(found, n_clusters, len(sample.x), whole=len(pilot.x) == request.n_rows)
    return result


def _warn_if_fewer(found: int, n_clusters: int, distinct: int, *, whole: bool) -> None:
    reason = "the others would be too small, or too like these, to be the likeliest for any row"
    if distinct < n_clusters:
        searched = "the table" if whole else "the sample that was searched"
        reason = f"{searched} has only {distinct} distinct rows"
    if found < n_clusters:
        warnings.warn(f"Found {found} of the {n_clusters} clusters: {reason}.", stacklevel=5)
