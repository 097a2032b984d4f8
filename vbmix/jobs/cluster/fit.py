"""The cluster job: many small mixtures vote, and a Student mixture is fitted to their consensus."""

import warnings
from collections.abc import Sequence
from typing import cast

import numpy as np

from vbmix.core import checks
from vbmix.core.large.checkpoint import JobCheckpoint
from vbmix.core.runtime import progress
from vbmix.jobs.censoring.fit import completed
from vbmix.jobs.cluster.boundaries import shrinkages
from vbmix.jobs.cluster.consensus import last_worth_trying, scan
from vbmix.jobs.cluster.ensemble import fit_all_kinds
from vbmix.jobs.cluster.members import k_means, start_points
from vbmix.jobs.cluster.mixture import fit_components, group_components, split_into_components
from vbmix.jobs.cluster.result import ClusterFit
from vbmix.jobs.cluster.resuming import resume
from vbmix.jobs.cluster.sample import draw_sample
from vbmix.jobs.cluster.selection import CountChoice, choose
from vbmix.jobs.request import Request, is_usable


def allowed_counts(n_clusters: int | Sequence[int] | None) -> tuple[int, ...]:
    """The numbers of clusters that are allowed, in rising order. Empty if any is."""
    if n_clusters is None:
        return ()
    several = np.iterable(n_clusters) and not isinstance(n_clusters, str | bytes)
    counts = list(cast(Sequence[int], n_clusters)) if several else [cast(int, n_clusters)]
    if not counts:
        raise ValueError(f"n_clusters is the empty {n_clusters!r}. Give at least one number.")
    for count in counts:
        checks.check_count("each of n_clusters" if several else "n_clusters", count)
    return tuple(sorted(set(map(int, counts))))


def cluster(request: Request, n_clusters: int | Sequence[int] | None = None) -> ClusterFit:
    """The clusters of a table, largest first. Their number is given, or inferred among several."""
    allowed = allowed_counts(n_clusters)
    given = allowed[0] if len(allowed) == 1 else None
    if request.n_init is not None:
        checks.check_count("n_init", request.n_init)
    request.model(1)  # refuses bad settings before the work
    request, pilot, _ = completed(request.in_memory_if_short(), drawn=True)
    rng = request.generator()
    progress.say("Fitting the members")
    sample = draw_sample(pilot)
    ensemble = fit_all_kinds(rng, sample, min(allowed, default=0), request.n_init)
    weights = ensemble.rows.sample.weights
    partitions = scan(ensemble.trees, weights, given or max(allowed, default=0) + 1)
    # A range looks further than inference does. Chance agreement out there must not sway it.
    last = max(last_worth_trying(partitions), given or min(allowed, default=0) + 1)
    rivals = {k: own for k, own in partitions.items() if k <= last}
    choice = CountChoice(1, set()) if given == 1 else choose(ensemble, rivals, allowed)
    count = choice.n_clusters
    if allowed and (count > 1 or 1 not in allowed):
        count = choice.division or allowed[0]
    if given and 1 in choice.plausible:  # cutting for doubtful finer numbers would blur this one
        kept = {k for k in choice.plausible if k <= max(given, choice.n_clusters)}
        choice = choice._replace(plausible=kept)

    def partition(count: int) -> np.ndarray:
        """The consensus; or k-means, if the members cannot fill that many clusters."""
        if count in partitions and len(np.unique(partitions[count].labels)) == count:
            return partitions[count].labels
        points = start_points(ensemble.view, weights, 0)
        return k_means(rng, points, weights, [min(count, len(points))]).argmax(axis=0)

    labels = components = partition(count)
    if given != 1:
        components = split_into_components(ensemble, [labels, partition(max(choice.plausible))])
    request, fit = resume(request, pilot, allowed)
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
    grouping = grouping.replace(shrinkage=shrinkages(rng, ensemble, components, grouping.cuts))
    result = ClusterFit.of(fit, grouping).replace(places=given)
    if allowed:
        found = len(np.unique(result.labels(pilot.x)[pilot.row_weights > 0]))
        _warn_if_fewer(found, allowed[0], len(sample.x), whole=len(pilot.x) == request.n_rows)
    return result


def _warn_if_fewer(found: int, n_clusters: int, distinct: int, *, whole: bool) -> None:
    reason = "the others would be too small, or too like these, to be the likeliest for any row"
    if distinct < n_clusters:
        searched = "the table" if whole else "the sample that was searched"
        reason = f"{searched} has only {distinct} distinct rows"
    if found < n_clusters:
        warnings.warn(f"Found {found} of the {n_clusters} clusters: {reason}.", stacklevel=5)
