"""The fits that jobs are made of: one start each, so that all of them share a few programs."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from vbmix.core.data.layout import Data
from vbmix.core.fit import as_fit, resolve_settings
from vbmix.core.loop import iterate
from vbmix.core.model import pilot_of
from vbmix.core.runtime import progress
from vbmix.core.runtime.jit import few_passes
from vbmix.jobs.request import Request, is_usable
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit
from vbmix.student.search.init import starter, summarise_for_starts

_LEAST_ROWS, _LEAST_SHARE = 5, 0.1  # of a component; the smaller counts
_SLIGHT_WORK = 60_000  # cells times components, under which optimising takes longer than fitting


class MemberStart(NamedTuple):
    """Members differ only in what is data to a program, and so share their programs."""

    model: StudentMixture
    number: int  # under background="auto", even ones have a background
    n_active: np.int32 | None = None  # components; by default all


def optimised_for(request: Request, n_components: int) -> AbstractContextManager[None]:
    """Within this block, programs are optimised as far as a job's few hundred passes repay."""
    return few_passes(int(request.x.size * n_components > _SLIGHT_WORK))


def fit_members(
    request: Request, data: Data, starts: Sequence[MemberStart], passes: int | None
) -> list[StudentFit]:
    """One fit from each start, until it settles or has made this many passes."""
    data, fits = data.unnamed(), list[StudentFit]()
    pilot = pilot_of(data)
    summary = summarise_for_starts(starts[0].model, pilot)
    for model, number, n_active in starts:
        progress.say(f"Fit {len(fits) + 1} of {len(starts)}")
        budget, tol = resolve_settings(model, request.key, 1, request.max_iter, request.tol, True)
        state = starter(model, request.key, pilot, summary)(np.int32(number), n_active)
        fits.append(as_fit(model, iterate(model, state, data, tol, budget, passes), None, None))
    return fits


def component_counts(fit: StudentFit) -> np.ndarray:
    """(K + 1,) the rows that each holds, on the host. The background is last."""
    concentration = np.exp(np.asarray(fit.state.posterior.log_concentration))
    return concentration - np.asarray(fit.state.prior.concentration)


def fit_detailed(request: Request, data: Data, start: MemberStart) -> StudentFit:
    """A density with components to spare, for which one start is as good as another.

    A component of a few rows would shelter outliers, so it is switched off and the fit goes on.
    """
    start.model.check(data)
    fit = fit_members(request, data, [start], None)[0]
    counts = component_counts(fit)
    tiny = np.append(counts[:-1] < min(_LEAST_ROWS, _LEAST_SHARE * counts.sum()), False)
    if is_usable(fit) and counts[tiny].sum() > 0.5 and not tiny[:-1].all():
        budget, tol = resolve_settings(
            fit.model, request.key, 1, request.max_iter, request.tol, True
        )
        state = fit.state.replace(active=np.asarray(fit.state.active) & ~tiny)
        fit = as_fit(fit.model, iterate(fit.model, state, data.unnamed(), tol, budget), None, None)
    return fit.replace(columns=data.columns, schema=request.schema)
