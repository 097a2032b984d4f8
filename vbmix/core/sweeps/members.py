"""One fit among many, as one program. Its key, rows, weights and size are all data to it."""

import math
import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context

import jax
import numpy as np
from jax import Array

from vbmix.core.data.layout import Data, to_device
from vbmix.core.fit import Problem, solve
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.result import FitT
from vbmix.core.run import Run
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import HostOrDevice

# Under `vmap` each member would wait for the slowest, which on a CPU takes twice as long.
fit_member = quick_jit(solve, static_argnums=5, work="hot")

_MOST_SIDE_BY_SIDE = 10_000  # K d³


def fit_members(problems: Iterable[Problem[FitT]]) -> Iterator[FitT]:
    """Their fits, in order. Small ones share the cores, which one of them cannot keep busy."""
    x64, device, n_cores = jax.enable_x64.value, jax.default_device.value, os.cpu_count() or 1

    def run(problem: Problem[FitT]) -> Run:
        with jax.enable_x64(x64), jax.default_device(device):  # a thread does not inherit them
            return jax.block_until_ready(fit_member(*problem.arguments))

    with ThreadPoolExecutor(n_cores) as pool:
        running: deque[tuple[Problem[FitT], Future[Run]]] = deque()
        for number, problem in enumerate(problems):
            running.append((problem, pool.submit(copy_context().run, run, problem)))
            # The first compiles for all.
            while len(running) > (2 * n_cores if number and _is_small(problem) else 0):
                done, future = running.popleft()
                yield done.concluded(future.result())
        yield from (done.concluded(future.result()) for done, future in running)


def _is_small(problem: Problem) -> bool:
    """jaxlib shares a batch of larger matrices among its threads, and two such programs deadlock.

    Only our own mixtures are known to factorise no more than K matrices of d × d at a time.
    """
    model, data = problem.model, problem.data
    if not (isinstance(data, Data) and type(model).__module__.startswith("vbmix.")) or data.mesh:
        return False
    return getattr(model, "n_components", math.inf) * data.n_columns**3 <= _MOST_SIDE_BY_SIDE


def without_rows(data: Data, left_out: HostOrDevice) -> Data:
    """`data` without the (n,) rows that are `left_out`, in the same layout and so the same program.

    Their cells are overwritten, so that not even an overflow can reach the fit. It is invalid if
    that leaves a column with nothing observed.
    """
    xp = array_module(is_concrete((data, left_out)))
    gone = xp.append(left_out, True)[xp.minimum(xp.asarray(data.rows), len(left_out))]
    weights = xp.where(gone, 0, data.weights)

    def seen(cells: Array, weights: HostOrDevice) -> HostOrDevice:
        return (~xp.isnan(cells) & (xp.asarray(weights) > 0)[:, None]).any(axis=(0, 2))

    values = xp.where(gone[:, None] & ~xp.isnan(data.values), 0, data.values)
    observed, bounds = seen(values, weights), data.bounds
    if bounds is not None:
        bounds = xp.where(gone[:, None, None], np.nan, bounds)
        observed |= seen(bounds[:, 0], weights) | seen(bounds[:, 1], weights)
    valid = xp.asarray(data.valid) & weights.any() & observed.all()
    return to_device(
        data.replace(
            values=values,
            bounds=bounds,
            weights=weights,
            total_weight=weights.sum(),
            valid=valid,
            pilot=data.pilot and without_rows(data.pilot, left_out),
        )
    )
