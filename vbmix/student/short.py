"""Short fits for ensembles. Those of one model and table share a program, whatever their counts."""

from functools import partial
from typing import cast

import jax
import numpy as np
from jax import Array

from vbmix.core.compiling import quick_jit
from vbmix.core.data import Data
from vbmix.core.fitting import as_fit
from vbmix.core.search import Budget, run_from
from vbmix.core.types import Key, Scalar
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit
from vbmix.student.starts import first_state
from vbmix.student.state import StudentState


def fit_shortly(
    model: StudentMixture, key: Key, data: Data, number: int, count: int, passes: int
) -> StudentFit:
    """Some `passes` from the `number`-th start, with `count` of the model's components in use."""
    sample = data if data.pilot is None else data.pilot
    state = _start(model, key, sample, np.int32(number), np.int32(count))
    return as_fit(model, run_from(model, state, data, 0.0, Budget(1, passes, True)), None, None)


@partial(quick_jit, work="brief")
def _start(
    model: StudentMixture, key: Key, data: Data, number: Scalar, count: Scalar
) -> StudentState:
    number, count = cast(Array, number), cast(Array, count)  # traced by now
    return first_state(model.suited_to(data), jax.random.fold_in(key, number), data, number, count)
