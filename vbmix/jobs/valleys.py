"""From the components of a fit to its clusters, by the valleys that the rows show between them."""

import numpy as np

from vbmix.jobs.request import Request, is_usable
from vbmix.student.clusters import ClusterFit
from vbmix.student.grouping import Grouping
from vbmix.student.result import StudentFit
from vbmix.student.scattering import with_drawn_gaps
from vbmix.student.separation import Shapes, valleys

_WILD = 1e-6
_STRAIGHT = 0.15  # half a circle bends by 0.2


def grouped(fit: StudentFit, sample: Request, least: float = 0) -> ClusterFit:
    """Measure the valleys between the components on the rows of `sample`, and cut there.

    Components with under the share `least` of the rows join their nearest neighbours.
    """
    fit = ClusterFit.of(fit)
    if not is_usable(fit):
        return fit
    fit = ClusterFit.of(fit.components.largest_first())
    proba, _, wild = map(np.asarray, fit.describe(sample.x, _WILD))
    x = np.asarray(fit.without_suspects(sample.x))
    # Means in the gaps would pile up at the centres, or between them.
    if np.isnan(x).any() and int(fit.n_clusters) > 1:
        x = with_drawn_gaps(sample.generator(), fit.components, x, proba)
    held = proba * (sample.row_weights * ~wild)[:, None]
    weights = np.asarray(fit.weights)
    found = valleys(fit.components, x, held)
    fit = ClusterFit.of(fit, Grouping.of(weights, found, held.sum(), least))
    if int(fit.n_clusters) > 1 or np.count_nonzero(weights > least) == 1:
        return fit
    if not len(fit.frame.spread):
        # Categories have no skew that would need a second component, so it is a class.
        plausible = fit.grouping.plausible | (np.arange(len(weights)) == 1)
        return ClusterFit.of(fit, fit.grouping.replace(plausible=plausible)).regroup(2)
    # A shallow valley takes all the rows to show, but a bent cloud has one when seen from its side.
    halves = fit.regroup(2)
    if _bend(halves) > _STRAIGHT:
        return fit
    whole = valleys(halves, x, held @ np.eye(len(weights))[halves.groups])
    return ClusterFit.of(fit, fit.grouping.halved_if(whole))


def _bend(halves: ClusterFit) -> float:
    """How far components lie off the line between two clusters, as a share of its length."""
    start, end = Shapes.of(halves).means[:2]
    offsets, line = Shapes.of(halves.components).means - start, end - start
    square = max(line @ line, 1e-300)
    aside = offsets - np.outer(offsets @ line / square, line)
    return float(np.sqrt(np.asarray(halves.components.weights) @ np.sum(aside**2, axis=1) / square))
