"""Fit while some cells are wrong, by turns flagging them and fitting as if they were missing.

The objective is the bound on the cells that are kept, plus what the flags cost: see flags.py. A
round is kept only if it raises that objective, so it never falls.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlog1py, xlogy

from vbmix.core.data.blocks import map_blocks
from vbmix.core.data.frame import Frame
from vbmix.core.data.layout import Block, Data, with_blanks
from vbmix.core.data.planning import bucket
from vbmix.core.loop import iterate
from vbmix.core.numerics.kmeans import fill_and_trim, weighted_mean
from vbmix.core.pytree import select
from vbmix.core.run import Budget, Run, Status
from vbmix.core.runtime.jit import is_eager, quick_jit
from vbmix.core.search import beats, optimise
from vbmix.core.types import Flag, HostOrDevice, Key, Scalar
from vbmix.student import background
from vbmix.student.cellwise import flags
from vbmix.student.predict.predictive import NORMAL_DF, predictive
from vbmix.student.state import StudentState
from vbmix.student.tails import TAILS

if TYPE_CHECKING:
    from vbmix.student.model import StudentMixture

_ROUNDS = 6
_ROUND_TOL = 1e-4
FIRST_RATE = 0.02
_FAR = 3.0  # robust standard deviations, for the first flags of all


class Flagged(NamedTuple):
    """A table with some cells blanked."""

    data: Data
    penalty: Array  # what the flags add to the objective, at the best rate
    rate: Array


def fit_cellwise(
    model: "StudentMixture",
    key: Key,
    data: Data,
    plain: Run[StudentState],
    tol: Scalar,
    budget: Budget,
) -> Run[StudentState]:
    """The best of `plain`, which flags nothing, and two ways to go on from there.

    Many wrong cells can mislead a plain search, so one way searches again with the far cells
    blanked. That can erase a small distant cluster, so the other starts from the plain fit.
    """
    model = model.replace(cells=False)  # the rounds are plain fits, and can share their programs
    plain = _with_rate(plain, np.zeros((), data.dtype))
    sample = data if data.pilot is None else data.pilot
    rough = max(tol, _ROUND_TOL) if isinstance(tol, float) else jnp.maximum(tol, _ROUND_TOL)
    blanked = _blank_far_cells(plain.state.frame, sample, not model.rank)
    fresh = _penalised(optimise(model, key, blanked.data, None, rough, budget), blanked)
    # The plain fit's tails have grown to hold the wrong cells, so they are set aside at first.
    blanked = _flag(model, plain.state, sample, plain.state.cell_rate, np.True_)
    own = iterate(model, _with_rate(plain, None).state, blanked.data, rough, budget)
    own = _penalised(own, blanked)
    own, fresh = (_alternate(model, run, sample, rough, budget) for run in (own, fresh))
    best = _pick(beats(model, fresh, own, sample.total_weight), fresh, own)
    # The rounds make no moves, and with the right cells blanked another optimum may be the best.
    blanked = _flag(model, best.state, sample, best.state.cell_rate, np.False_)
    fresh = _penalised(optimise(model, key, blanked.data, None, rough, budget), blanked)
    best = _pick(beats(model, fresh, best, sample.total_weight), fresh, best)
    if data.pilot is not None:
        best = _alternate(model, _unscored(best), data, rough, budget)
    best = _round(model, best, data, tol, budget)[0]
    return _pick(beats(model, best, plain, data.total_weight), best, plain)


def _with_rate(run: Run[StudentState], rate: HostOrDevice | None) -> Run[StudentState]:
    return run.replace(state=run.state.replace(cell_rate=rate))


def _alternate(
    model: "StudentMixture", run: Run[StudentState], data: Data, tol: Scalar, budget: Budget
) -> Run[StudentState]:
    if is_eager((model, run, data, tol)):
        for _ in range(_ROUNDS):
            run, gained = _round(model, run, data, tol, budget)
            if not gained:
                break
        return run

    def one_round(carry: tuple[Array, Run, Array]) -> tuple[Array, Run, Array]:
        return carry[0] + 1, *_round(model, carry[1], data, tol, budget)

    start = (jnp.zeros((), jnp.int32), run, jnp.asarray(True))
    return lax.while_loop(lambda carry: (carry[0] < _ROUNDS) & carry[2], one_round, start)[1]


def _round(
    model: "StudentMixture", run: Run[StudentState], data: Data, tol: Scalar, budget: Budget
) -> tuple[Run[StudentState], Array]:
    """Flag anew and converge; and whether that gained enough to go on."""
    flagged = _flag(model, run.state, data, run.state.cell_rate, np.False_)
    attempt = iterate(model, _with_rate(run, None).state, flagged.data, tol, budget)
    return _joined(run, attempt, flagged.penalty, flagged.rate, _ROUND_TOL * data.total_weight)


@partial(quick_jit, work="rowless")
def _joined(
    run: Run[StudentState], attempt: Run[StudentState], penalty: Array, rate: Array, least: Array
) -> tuple[Run[StudentState], Array]:
    """`run` followed by `attempt`, if that ends higher. Until then the trace stays level."""
    objective, places = attempt.objective + penalty, jnp.arange(len(run.trace), dtype=jnp.int32)
    later = jnp.maximum(attempt.trace[places - run.n_iter] + penalty, run.objective)
    n_iter = jnp.minimum(run.n_iter + attempt.n_iter, len(places))
    trace = jnp.where(places < run.n_iter, run.trace, jnp.where(places < n_iter, later, jnp.nan))
    state = attempt.state.replace(cell_rate=rate)
    joined = Run(state, objective, trace.at[n_iter - 1].set(objective), n_iter, attempt.status)
    gain = jnp.where(attempt.status <= Status.MAX_ITER.value, objective - run.objective, -jnp.inf)
    return select(gain >= 0, joined, run), gain > 10 * least


@partial(quick_jit, work="rowless")
def _penalised(run: Run[StudentState], flagged: Flagged) -> Run[StudentState]:
    return run.replace(
        state=run.state.replace(cell_rate=flagged.rate),
        objective=run.objective + flagged.penalty,
        trace=run.trace + flagged.penalty,
    )


def _unscored(run: Run[StudentState]) -> Run[StudentState]:
    return run.replace(objective=run.objective - jnp.inf, n_iter=run.n_iter * 0)


def _pick(
    condition: Flag, first: Run[StudentState], second: Run[StudentState]
) -> Run[StudentState]:
    return (
        (first if condition else second)
        if is_eager(condition)
        else select(condition, first, second)
    )


@quick_jit
def _flag(
    model: "StudentMixture", state: StudentState, data: Data, rate: Array | None, as_normal: Flag
) -> Flagged:
    assert rate is not None
    tail = TAILS[model.tails].moments(state.posterior.tail, state.prior.tail, model.shape_method)
    mixture, rate = predictive(model, state, tail), jnp.where(rate > 0, rate, FIRST_RATE)
    mixture = mixture.replace(df=jnp.where(as_normal, NORMAL_DF, mixture.df))
    numeric = np.flatnonzero(np.array(data.levels or [0] * data.n_columns) == 0)

    def of_block(block: Block, number: Array) -> Array:
        return flags.flag_cells(mixture, block, data.widths, rate).flag[numeric]

    flat = map_blocks(of_block, data)
    return _blank(state.frame, data, jnp.swapaxes(flat.reshape(*data.weights.shape, -1), 1, 2))


@partial(quick_jit, static_argnums=2, work="brief")
def _blank_far_cells(frame: Frame, data: Data, jointly: bool) -> Flagged:
    """First flags: cells far out in their column, and `jointly` a row's worst under a Gaussian."""
    block = data.as_one_block()
    values, missing = frame.standardise(block)
    free = ~missing & ~flags.is_ordinary(frame, values)
    far = free & (jnp.abs(values) > _FAR)
    odd = jnp.zeros_like(far)
    if jointly:
        filled, _, covariance = fill_and_trim(
            jnp.where(far, 0, values), missing | far, block.weights
        )
        precision = jnp.linalg.inv(covariance + 1e-3 * jnp.eye(len(values), dtype=values.dtype))
        pull = precision @ (filled - weighted_mean(filled, block.weights)[:, None])
        deviation = jnp.where(
            free & ~far, jnp.abs(pull) / jnp.sqrt(jnp.diag(precision))[:, None], 0
        )
        odd = (deviation > _FAR) & (deviation == deviation.max(axis=0, keepdims=True))
    room = jnp.minimum(jnp.sum(~missing, axis=0) // 2, flags.most_flags(len(values)))[None]
    n_far = far.sum(axis=0, keepdims=True)
    flag = (far & (n_far <= room)) | (odd & (n_far < room))
    return _blank(frame, data, jnp.swapaxes(flag.reshape(-1, *data.weights.shape), 0, 1))


def _blank(frame: Frame, data: Data, flag: Array) -> Flagged:
    """Blank the (blocks, d, rows) cells. The kernels are fixed, so all rounds share a program."""
    weights, limit = data.weights[:, None], flags.most_flags(data.n_columns)
    flag &= weights > 0
    values = jnp.where(flag, jnp.nan, data.values)
    n_flags, n_cells = jnp.sum(weights * flag), jnp.sum(weights * ~jnp.isnan(data.values))
    rate = n_flags / n_cells

    def density(block_values: Array) -> Array:
        standard = frame.standardise(data.as_one_block()._replace(values=block_values))[0]
        return background.cell_log_density(frame, standard) - jnp.log(frame.spread)[:, None]

    penalty = jnp.sum(weights * jax.vmap(density)(data.values), where=flag)
    penalty += xlogy(n_flags, rate) + xlog1py(n_cells - n_flags, -rate)
    top = min(data.n_columns, data.widths[-1] + limit)
    widths = (0, top) if top <= 6 else (0, bucket(top // 2, 1), top)
    return Flagged(with_blanks(data, values, widths), penalty, rate)
