"""Short fits from given starts, which a job combines as one `Ensemble`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vbmix.core.data.layout import Data
from vbmix.core.fit import as_fit, resolve_settings
from vbmix.core.loop import iterate
from vbmix.core.model import pilot_of
from vbmix.core.result import stack
from vbmix.core.runtime import progress
from vbmix.jobs.request import Request
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit
from vbmix.student.search.init import starter, summarise_for_starts


class MemberStart(NamedTuple):
    """Members differ only in what is data to a program, and so share their programs."""

    model: StudentMixture
    number: int
    n_active: np.int32 | None = None  # components; by default all


def fit_members(
    request: Request, data: Data, starts: Sequence[MemberStart], passes: int
) -> StudentFit:
    """A batch of fits, each of this many passes."""
    data, fits = data.unnamed(), list[StudentFit]()
    pilot = pilot_of(data)
    summary = summarise_for_starts(starts[0].model, pilot)
    for model, number, n_active in starts:
        progress.say(f"Member {len(fits) + 1} of {len(starts)}")
        budget, tol = resolve_settings(model, request.key, 1, request.max_iter, 0.0, True)
        state = starter(model, request.key, pilot, summary)(np.int32(number), n_active)
        fits.append(as_fit(model, iterate(model, state, data, tol, budget, passes), None, None))
    return stack(fits)
