"""From the consensus on a sample to a Student mixture of the whole table."""

import numpy as np

from vbmix.core.data.layout import Data
from vbmix.core.data.planning import bucket
from vbmix.core.fit import as_fit, resolve_settings
from vbmix.core.loop import iterate
from vbmix.core.runtime import progress
from vbmix.core.runtime.jit import few_passes
from vbmix.jobs.cluster.consensus import LEAST_ROWS, Partition, average_linkage, separation
from vbmix.jobs.cluster.ensemble import Members
from vbmix.jobs.cluster.members import SHORT_RUN
from vbmix.jobs.cluster.result import ClusterFit, Grouping
from vbmix.jobs.cluster.selection import CLEAR, CountChoice
from vbmix.jobs.request import WIDE, Request, is_usable
from vbmix.student.result import StudentFit
from vbmix.student.search.init import labelled_state
from vbmix.student.state import StudentState

_TOL = 1e-4  # with the labels fixed, little but the tails is left to converge
_SLIVER = 0.15  # of a component


def split_into_components(ensemble: Members, partitions: list[np.ndarray]) -> np.ndarray:
    """(n,) the component of each row, or -1. Each lies within one cluster of every partition.

    A curved or skewed cluster needs several, which the member of best BIC provides.
    """
    shape = max(ensemble.members[0], key=lambda member: member.bic).responsibility.argmax(axis=0)
    cells, which = np.unique(np.column_stack([*partitions, shape]), return_inverse=True, axis=0)
    which, weights = which.ravel(), ensemble.rows.sample.weights
    sizes = np.bincount(which, weights)
    order = np.argsort(-sizes, kind="stable")
    kept = (sizes > _SLIVER * np.bincount(cells[:, -1], sizes)[cells[:, -1]])[order]
    kept &= np.bincount(which, np.maximum(weights, 1))[order] >= LEAST_ROWS
    for clusters in cells[order].T[:-1]:  # each keeps its largest cell
        kept[np.unique(clusters, return_index=True)[1]] = True
    component = np.full(len(cells), -1)
    component[order[kept]] = np.arange(kept.sum())
    return component[which]


def fit_components(
    request: Request, pilot: Request, ensemble: Members, components: np.ndarray
) -> StudentFit:
    """Learn the components from the sample, label all the rows by them, and fit to those labels.

    Left free, the components would drift to the best density, which is what the members outvoted.
    """
    request = request.with_defaults(_TOL)
    size = bucket(max(int(components.max()) + 1, 4), 2)  # so that similar tables share a program
    model = request.model(size)
    budget, tol = resolve_settings(model, request.key, 1, request.max_iter, request.tol, True)
    sample, gross = ensemble.rows.sample, ensemble.rows.gross
    cellwise = ensemble.rows.has_many_gross and not request.is_streamed

    def fit(data: Data, state: StudentState, passes: int | None = None) -> StudentFit:
        with few_passes(int(data.n_columns > WIDE)):
            run = iterate(model, state.replace(cell_rate=None), data, tol, budget, passes)
        if cellwise:
            rate = np.asarray(gross.mean(), data.dtype)
            run = run.replace(state=run.state.replace(cell_rate=rate))
        return as_fit(model.replace(cells=cellwise), run, None, request.schema)

    x, labels = pilot.x, np.append(components, -1)[sample.place]
    if cellwise:
        x = np.where(gross[sample.place] & (sample.place >= 0)[:, None], np.nan, x)
    sampled = pilot.replace(source=x).prepared(labels).unnamed()
    with few_passes():
        start = labelled_state(model, request.key, sampled)
    first = fit(sampled, start, SHORT_RUN)
    if not is_usable(first):
        return first

    progress.say("Fitting all the rows")
    if request.is_streamed:
        return fit_stream_to_labels(request, first)
    whole = request.replace(source=np.asarray(ClusterFit.of(first).without_suspects(request.x)))
    data = whole.prepared(_labels(request, first)).unnamed()
    if data.widths[-1] <= sampled.widths[-1]:  # then the first fit's program will serve
        data = data.replace(widths=sampled.widths)
    return fit(data, first.state)


def fit_stream_to_labels(request: Request, first: StudentFit) -> StudentFit:
    """To the labels that `first` gives, and from its state, so that a checkpoint holds it."""
    request = request.with_defaults(_TOL)
    return request.fit(first.model, _labels(request, first), first.state)


def _labels(request: Request, fit: StudentFit) -> np.ndarray:
    return np.concatenate([ClusterFit.of(fit).labels(chunk) for chunk in request.chunks()])


def group_components(
    fit: StudentFit,
    components: np.ndarray,
    labels: np.ndarray,
    ensemble: Members,
    partitions: dict[int, Partition],
    choice: CountChoice,
) -> Grouping:
    """Merge the components as the partitions do: `labels` first, then the plausible ones."""
    weights, shares = ensemble.rows.sample.weights, np.asarray(fit.weights)
    used = np.flatnonzero(shares)
    held = (components == used[:, None]) * weights
    held /= held.sum(axis=1, keepdims=True) + 1e-30
    known = held.any(axis=0)

    def together(labels: np.ndarray) -> np.ndarray:
        among = held @ np.eye(labels.max() + 1)[labels]
        return among @ among.T

    similarity = 1e6 * together(labels)
    for count, partition in partitions.items():
        similarity += (1e3 if count in choice.plausible else 1) * together(partition.labels)
    grouping = Grouping.none(len(shares))
    for count, cut in average_linkage(similarity, shares[used]).items():
        cut = np.argsort(np.argsort(-np.bincount(cut, shares[used]), kind="stable"))[cut]
        grouping.cuts[count - 1, used] = cut
        grouping.cuts[count - 1, shares == 0] = count + np.arange(np.sum(shares == 0))
        if min(count, choice.n_clusters) > 1:  # one cluster has no dip, whatever the cut
            rows = cut[held.argmax(axis=0)]
            depths = separation(ensemble.trees, weights * known, rows, count)
            grouping.depths[count - 1, :count] = depths
    count = min(len(np.unique(labels[known])), len(used))
    grouping.plausible[[min(k, len(used)) - 1 for k in choice.plausible]] = True
    grouping.plausible[0] &= grouping.depths[count - 1, :count].min() < CLEAR
    if grouping.plausible[0]:  # a sparse tail has gaps by chance, so none is called clear
        grouping.depths[:] = np.minimum(grouping.depths, CLEAR - 0.01)
    evidence = np.reshape([partition[1:] for partition in partitions.values()], (-1, 2)).T
    division = np.array(choice.division, np.int32)
    return grouping.replace(count=np.array(count, np.int32), evidence=evidence, division=division)
