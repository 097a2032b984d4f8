"""The search for a good optimum: short runs from several starts and moves, the best continued."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vbmix.core.blocks import batch_max
from vbmix.core.loop import Run, converge
from vbmix.core.model import Model
from vbmix.core.pytree import select, zeros_like
from vbmix.core.status import Status

_TRIAL_TOL = 1e-4
_MIN_GAIN = 5e-4


def search(
    model: Model, key: Array, data: Any, tol: Array, n_init: int, max_iter: int, accelerate: bool
) -> Run:
    """Try `n_init` starts and the model's moves, then run the best to convergence.

    All rounds share one loop body, so a pass is compiled once however many there are.
    """
    n_moves, patience = model.move_budget()
    final = n_init + n_moves
    dtype = data.total_weight.dtype
    start = jax.jit(lambda key, number: model.start(key, data, number))  # traced once

    def one_round(carry: tuple[Array, Array, Run]) -> tuple[Array, Array, Run]:
        number, failures, best = carry
        round_key = jax.random.fold_in(key, number)
        proposals = [lambda: start(round_key, number), lambda: best.state]
        if n_moves:
            proposals.append(lambda: model.move(round_key, best.state, data, failures))
        starting, last = number < n_init, number == final
        state = lax.switch(jnp.where(starting, 0, jnp.where(last, 1, 2)), proposals)
        run = converge(
            model,
            select(last, best, Run.before(state, max_iter, dtype)),
            data,
            jnp.where(last, tol, jnp.maximum(tol, _TRIAL_TOL)),
            jnp.where(last, max_iter, min(max_iter, model.trial_iter)),
            accelerate,
        )
        # Demanding a real gain keeps rounding from choosing between two copies of one optimum.
        gain = run.objective - best.objective > _MIN_GAIN * data.total_weight
        wins = _is_sound(run) & (gain | ~_is_sound(best)) & (starting | (failures < patience))
        failures = jnp.where(starting | wins, 0, failures + 1)
        # Fits under one vmap leave the moves together, which keeps `number` unbatched.
        exhausted = (batch_max(patience - failures) <= 0) & ~starting & ~last
        best = select(last | (number == 0) | wins, run, best)
        return jnp.where(exhausted, final, number + 1), failures, best

    zero = jnp.zeros((), jnp.int32)
    nothing = Run.before(zeros_like(jax.eval_shape(start, key, zero)), max_iter, dtype)
    return lax.while_loop(lambda carry: carry[0] <= final, one_round, (zero, zero, nothing))[2]


def _is_sound(run: Run) -> Array:
    return run.status != Status.NON_FINITE.value
