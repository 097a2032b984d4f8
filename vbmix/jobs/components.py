"""The components that clusters are made of: enough to follow their shapes, and no finer.

A long table always has detail worth another component, and a short one can seldom pay for a
second. So every table is searched as if it had the same number of rows: a long one is weighted
down (Miller and Dunson's coarsened posterior), and a short one pays less for each component.
"""

from collections.abc import Sequence

import jax
import numpy as np

from vbmix.core import progress
from vbmix.core.fitting import as_fit, resolve_settings
from vbmix.core.levels import split
from vbmix.core.planning import needs_pilot
from vbmix.core.schema import unused
from vbmix.core.search import run_from
from vbmix.jobs.cells import minding_cells
from vbmix.jobs.request import Request, is_usable
from vbmix.student import cellwise
from vbmix.student.clusters import ClusterFit
from vbmix.student.compacting import compacted, padded
from vbmix.student.model import StudentMixture
from vbmix.student.prior import Prior, component_price, n_informative
from vbmix.student.result import StudentFit
from vbmix.student.separation import Shapes, hides_a_gap, in_standard_units

# The most components, and the rows' worth of evidence; the next is tried if they are too few.
LADDER = ((12, 400), (24, 800), (48, 1600))
_DETAIL, _DISCOUNT = 4000, 0.15
_SEARCH_ROWS, _SEARCH_TOL = 1024, 1e-5
_FRINGE = 0.05
_LEAST_SHARE, _LEAST_ROWS, _FAR = 0.005, 10, 6.0


def sketch(
    request: Request, ladder: Sequence[tuple[int, int]] = LADDER, cells: bool = True
) -> StudentFit:
    """The result of the search, which for a long table is a start for `complete`."""
    sample, total = request.sample(), request.total_weight
    part = sample.but(pilot_rows=min(_SEARCH_ROWS, sample.pilot_rows)).sample()
    levels = request.schema.levels if request.schema else ()
    n_numbers = split(part.x, levels)[0].shape[1]
    price, share = component_price(n_informative(n_numbers, levels)), min(total / LADDER[0][1], 1)
    prior = Prior(concentration=np.exp(-price * share))
    for limit, evidence in ladder:
        progress.say(f"Searching among up to {limit} components")
        model = StudentMixture(limit, covariance=request.covariance, prune=True, prior=prior)
        as_it_is = total <= evidence and part.source is request.source
        coarse = part if as_it_is else _worth(part, evidence, total)
        plain = coarse.fit(model)
        if limit == ladder[-1][0] or not _needs_more(plain, sample):
            break
    if int(plain.n_clusters) == 1 and share > _DISCOUNT and not levels:
        # The price is meant for mild structure, and must not hide a valley.
        plain = coarse.fit(model.replace(prior=Prior(concentration=np.exp(-price * _DISCOUNT))))
    if int(plain.n_clusters) == limit:
        request.say(f"The search stops at {limit} components. Give a number for more clusters.")
    if not is_usable(plain):
        return plain
    cells &= not request.is_streamed
    found = minding_cells(coarse, ClusterFit.of(plain)) if cells else plain
    found = ClusterFit.of(found).components
    return _with_clumps(found, plain, sample, coarse) if total > evidence else found


def detailed_sketch(request: Request, n_clusters: int, cells: bool) -> StudentFit:
    """With components to spare for a given number of clusters."""
    limit = next((limit for limit, _ in LADDER if limit > n_clusters + 1), n_clusters + 2)
    return sketch(request.but(say=lambda message: None), [(limit, _DETAIL)], cells)


def complete(request: Request, found: StudentFit) -> StudentFit:
    """Run a `sketch` to convergence on all the rows at their own weight. No component is added."""
    short = request.total_weight <= LADDER[0][1] and not request.is_streamed
    if not is_usable(found) or (short and len(request.x) <= _SEARCH_ROWS):
        return found
    progress.say("Fitting all the rows")
    if request.is_streamed:
        return request.further("grouped").fit(found.model, start=found.state)
    budget, tol = resolve_settings(
        found.model, request.key, request.n_init, request.max_iter, request.tol, True
    )
    # A table that was searched whole has its program already. A longer one may as well be lean.
    found = found.largest_first()
    lean = compacted(found) if needs_pilot(len(request.x), _SEARCH_ROWS) else found
    carry_on = cellwise.carry_on if found.model.cells else run_from
    run = carry_on(lean.model, lean.state, request.prepared().unnamed(), tol, budget)
    run = run.replace(state=padded(run.state, found.state))
    return as_fit(found.model, run, found.columns, found.schema)


def _needs_more(fit: StudentFit, sample: Request) -> bool:
    """With too few components to part many clusters, the best fit lumps them in still fewer."""
    if not is_usable(fit) or int(fit.n_clusters) == fit.model.n_components:
        return is_usable(fit)
    proba, filled, _ = map(np.asarray, ClusterFit.of(fit).describe(sample.x))
    return hides_a_gap(fit, filled, proba * sample.row_weights[:, None])


def _worth(part: Request, evidence: float, total: float) -> Request:
    weights = part.row_weights * min(evidence, total) / part.row_weights.sum()
    return part.but(weights=weights, tol=max(part.tol or 0, _SEARCH_TOL))


def _with_clumps(
    found: StudentFit, plain: StudentFit, sample: Request, coarse: Request
) -> StudentFit:
    """Add the small, distant clusters that were worth too few rows, by searching the fringe."""
    weights, code = sample.row_weights, np.asarray(plain.frame.code)
    numbers = in_standard_units(plain, sample.x)[0]
    coded = (np.isclose(numbers, code, 1e-6) & (code != 0)).any(axis=1)
    fringe = np.asarray(ClusterFit.of(plain).describe(sample.x, _FRINGE).outlier) & ~coded
    least, held = max(_LEAST_SHARE * weights.sum(), _LEAST_ROWS), weights[fringe].sum()
    if held < least or not numbers.size:
        return found
    # In a table of the searched one's shape, so that nothing compiles again.
    rows = np.argsort(~(fringe & (weights > 0)), kind="stable")
    reach = max(int(np.count_nonzero(weights * fringe)), len(coarse.x))
    rows = rows[np.arange(len(coarse.x)) * reach // len(coarse.x)]
    x, weights = sample.x[rows], (weights * fringe)[rows]
    if (np.isnan(x[weights > 0]).all(axis=0) & ~unused(sample.schema, x.shape[1])).any():
        return found
    outer = _worth(coarse.but(source=x, weights=weights), LADDER[0][1], held).fit(plain.model)
    if not is_usable(outer):
        return found

    counts = np.asarray(outer.state.counts)
    sizes, own = held * counts[:-1] / counts.sum(), np.flatnonzero(found.weights).tolist()
    both = zip(Shapes.of(found), Shapes.of(outer, found), strict=True)
    shapes = Shapes(*map(np.concatenate, both))
    spare = np.flatnonzero(np.asarray(found.weights) == 0).tolist()
    for clump in np.argsort(-sizes)[: np.sum(sizes >= least)].tolist():
        if spare and all(shapes.distance(k, len(sizes) + clump) >= _FAR for k in own):
            share = sizes[clump] / sample.row_weights.sum()
            found = _seeded(found, spare.pop(0), outer, clump, share)
    return found


def _seeded(
    found: StudentFit, slot: int, outer: StudentFit, clump: int, share: float
) -> StudentFit:
    """A copy of the largest component, moved to the clump, suits every covariance family."""
    posterior, active = jax.tree.map(np.array, (found.state.posterior, found.state.active))
    largest, rows = np.argmax(found.weights), np.exp(posterior.log_concentration).sum()
    for field in jax.tree.leaves(posterior):
        if len(field) > 1:
            field[slot] = field[largest]
    posterior.mean[slot] = Shapes.of(outer, found).means[clump]
    posterior.log_concentration[slot], active[slot] = np.log(max(share * rows, 2)), True
    if posterior.log_levels is not None:
        posterior.log_levels[slot] = np.asarray(outer.state.posterior.log_levels)[clump]
    return found.replace(state=found.state.replace(posterior=posterior, active=active))
