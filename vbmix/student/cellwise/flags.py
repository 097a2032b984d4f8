"""Which cells of a row do not fit the rest of it, and what was expected there.

Each cell is wrong with a small chance, and then comes from its column's background. Flagging a
cell takes it out of the row's t density, as if it were missing, and charges that log density.
The idea is from Raymaekers and Rousseeuw, "The cellwise minimum covariance determinant estimator".
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbmix.core.columns.codes import likeliest, membership, one_hot, owners
from vbmix.core.data.blocks import batch_max
from vbmix.core.data.frame import Frame
from vbmix.core.data.layout import Block
from vbmix.core.density import Widths
from vbmix.core.numerics.special import LOG_2PI, log, log1p, log_gamma_ratio
from vbmix.core.runtime.jit import full_precision
from vbmix.student import background, categorical
from vbmix.student.kernels import low_rank
from vbmix.student.predict.predictive import Predictive, log_weight

USUAL_RATE = 0.002  # assumed by a fit that has not learned a rate
_MOST_FLAGS = 8
# Beyond this many spreads a cell is surely flagged, and its square would cost the others digits.
_FARTHEST = {4: 50.0, 8: 1e4}


class Cells(NamedTuple):
    """What `cells` returns. Each field is (n, d).

    Attributes:
        flag: whether the cell is likelier wrong than right, given the rest of its row.
        expected: its conditional mean given the row's other unflagged cells, in the row's likeliest
            cluster. For a category, the code of the likeliest level.
        deviation: value less expected, in conditional scale units; NaN for a gap. For a category,
            how far out a normal density has fallen as much as from the likeliest level to this.
    """

    flag: Array
    expected: Array
    deviation: Array


class _Removal(NamedTuple):
    """Each component's view of each row, with some cells swept out. Cells are the middle axis."""

    swept: Array  # (K, d, rows)
    pull: Array  # precision times residual; where swept, the residual from the regression
    diagonal: Array  # of the precision; where swept, 2 less the conditional variance
    distance: Array  # (K, rows)
    log_det: Array
    penalty: Array
    score: Array


def most_flags(n_columns: int) -> int:
    """A row that needs more than half its cells flagged is an outlier as a whole."""
    return min(n_columns // 2, _MOST_FLAGS)


def is_ordinary(frame: Frame, values: Array) -> Array:
    """(d, rows) cells one step from the median, such as the rare ones of a 0/1 column."""
    return jnp.abs(values) <= 1.5 * frame.resolution[:, None]


def flag_cells(mixture: Predictive, block: Block, widths: Widths, rate: Array) -> Cells:
    """(all columns, rows) verdicts. `expected` is in standard units."""
    rate = jnp.asarray(rate, mixture.mean.dtype)
    prior = jnp.broadcast_to(
        log_weight(mixture.weights)[:, None], (len(mixture.weights), len(block.weights))
    )
    if block.labels is not None:
        classes = np.arange(len(prior)) // (len(prior) // mixture.n_classes)
        admitted = (block.labels < 0)[None] | (classes[:, None] == block.labels[None])
        prior = jnp.where(admitted, prior, -1e30)
    if block.codes is None or mixture.log_levels is None:
        return _flag_numbers(mixture, block, widths, rate, prior)[0]

    seen = one_hot(block.codes, mixture.levels)
    uniform = categorical.log_uniform(mixture.levels, seen.dtype)[None]
    log_levels = jnp.logaddexp(mixture.log_levels + jnp.log1p(-rate), uniform + jnp.log(rate))
    score = prior + (log_levels - uniform) @ seen
    empty = jnp.zeros_like(block.values)
    numbers = Cells(empty > 0, empty, empty)
    if len(block.values):
        numbers, score = _flag_numbers(mixture, block, widths, rate, score)
    levels = _flag_levels(mixture, seen, score, log_levels, rate)
    both = (mixture.beside(a.astype(seen.dtype), b) for a, b in zip(numbers, levels, strict=True))
    return Cells(next(both) > 0, *both)


def _flag_numbers(
    mixture: Predictive, block: Block, widths: Widths, rate: Array, prior: Array
) -> tuple[Cells, Array]:
    """The verdicts of each row's best component, and (K, rows) each component's score."""
    true_values, missing = mixture.frame.standardise(block)
    reach = _FARTHEST[true_values.dtype.itemsize]
    values = jnp.clip(true_values, -reach, reach)
    flat = background.cell_log_density(mixture.frame, values)
    best, root = _best_removal(widths, mixture, block, values, flat + jnp.log(rate / (1 - rate)))
    score = best.score + prior
    winner = jnp.argmax(score, axis=0)

    def own(field: Array) -> Array:
        return jnp.take_along_axis(field, jnp.expand_dims(winner, range(field.ndim - 1)), axis=0)[0]

    row = _Removal(*map(own, best))
    root, df = root[winner].T, mixture.df[winner][None]
    n_kept = jnp.sum(~row.swept, axis=0, dtype=values.dtype)[None]
    precision = jnp.where(row.swept, 1, row.diagonal)
    residual = row.pull / precision
    variance = jnp.where(row.swept, 2 - row.diagonal, 1 / precision)
    rest = jnp.maximum(row.distance[None] - jnp.where(row.swept, 0, residual * row.pull), 0)
    scale = jnp.sqrt(variance * (df + rest) / (df + n_kept - ~row.swept)) / root
    expected = jnp.where(missing, mixture.mean[winner].T, values) - residual / root

    # If what is left is still the background's, it is the row that is wrong.
    in_background = log_weight(mixture.background_weight) + jnp.sum(flat, axis=0, where=~row.swept)
    flag = row.swept & ~missing & (own(score) - row.penalty > in_background)[None]
    return Cells(
        flag, expected, jnp.where(missing, jnp.nan, (true_values - expected) / scale)
    ), score


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _best_removal(widths: Widths, *inputs: Any) -> tuple[_Removal, Array]:
    return _remove_worst(widths, False, *inputs)


@_best_removal.defjvp
def _removal_and_change(widths: Widths, inputs: tuple, changes: tuple) -> tuple[Any, Any]:
    """A loop of a traced length would have no reverse-mode gradient."""
    return jax.jvp(partial(_remove_worst, widths, True), inputs, changes)


@full_precision
def _remove_worst(
    widths: Widths,
    every_turn: bool,
    mixture: Predictive,
    block: Block,
    values: Array,
    penalty: Array,
) -> tuple[_Removal, Array]:
    """Sweep out the gaps, then cell after cell by greatest gain; keep the best point on the way.

    Two wrong cells hide each other. So a path goes on past a loss, and a second one takes the cells
    in order of their own distance from the centre. The swept matrix is never formed: it is the
    precision, at unit diagonal, less one outer product a turn.
    """
    structure, missing, dtype = mixture.structure, jnp.isnan(block.values), values.dtype
    n_columns, limit = len(values), most_flags(len(values))
    precision, log_det_scale = structure.invert(mixture.factor)
    root = jnp.sqrt(structure.diagonal_of(precision))
    residual = root[:, :, None] * jnp.where(
        missing[None], 0, values[None] - mixture.mean[:, :, None]
    )
    times_precision, diagonal, log_det = _unit_precision(mixture, precision, root, missing)
    pull = residual if times_precision is None else times_precision(residual)
    alpha, halves = mixture.df[:, None] / 2, jnp.arange(n_columns + 1, dtype=dtype)[None] / 2
    constants = log_gamma_ratio(alpha, halves) - halves * LOG_2PI - log_det_scale[:, None] / 2
    log_root, n_observed = jnp.log(root)[:, :, None], jnp.sum(~missing, axis=0)[None]
    priority = jnp.where(is_ordinary(mixture.frame, values), -jnp.inf, penalty)
    priority = jnp.where(missing, jnp.inf, priority)

    variance = structure.diagonal_of(structure.square(mixture.factor))
    if mixture.loadings is not None:
        variance += jnp.sum(mixture.loadings**2, axis=2)
    remoteness = priority[None] + residual**2 / (2 * variance * root**2)[:, :, None]

    def scored(now: _Removal) -> _Removal:
        n_kept = jnp.sum(~now.swept, axis=1)
        shape = alpha + n_kept.astype(dtype) / 2
        score = jnp.take_along_axis(constants, n_kept, axis=1) - now.log_det / 2 + now.penalty
        score -= shape * log1p(jnp.maximum(now.distance, 0) / (2 * alpha))
        allowed = ~jnp.any(missing[None] & ~now.swept, axis=1)
        allowed &= n_observed - n_kept <= jnp.minimum(n_observed // 2, limit)
        return now._replace(score=jnp.where(allowed, score, -jnp.inf))

    def sweep(
        marginally: Array, turn: Array, carry: tuple[_Removal, _Removal, Array]
    ) -> tuple[_Removal, _Removal, Array]:
        now, best, earlier = carry
        # A turn late, when the score is stored. Else XLA would work it out again for every cell.
        best = _better(now, best)
        pivots = jnp.where(now.swept, 1, jnp.maximum(now.diagonal, jnp.finfo(dtype).eps))
        rest = jnp.maximum(now.distance[:, None] - now.pull**2 / pivots, 0)
        shape = alpha + (jnp.sum(~now.swept, axis=1) - 1).astype(dtype) / 2
        gain = priority[None] - log(pivots) / 2 - log_root
        gain -= shape[:, None] * log1p(rest / (2 * alpha[:, None]))
        gain = jnp.where(now.swept, -jnp.inf, jnp.where(marginally, remoteness, gain))
        # Gathers and argmax would keep XLA from vectorising all that they fuse with.
        most, places = gain.max(axis=1), np.arange(n_columns, dtype=dtype)[None, :, None]
        column = jnp.min(jnp.where(gain == most[:, None], places, n_columns), axis=1)
        possible = most > -jnp.inf
        chosen = (places == column[:, None]) & possible[:, None]

        def at(field: Array) -> Array:
            return jnp.sum(jnp.where(chosen, field, 0), axis=1)

        pivot, target = jnp.where(possible, at(pivots), 1), at(now.pull)
        row = jnp.zeros_like(now.pull)
        if times_precision is not None:
            taken = chosen.astype(dtype)

            def less(past: Array, row: Array) -> Array:
                return row - jnp.sum(taken * earlier[past], axis=1, keepdims=True) * earlier[past]

            row = (
                lax.fori_loop(0, room if every_turn else turn, less, times_precision(taken)) - taken
            )
            earlier = earlier.at[turn].set(row * lax.rsqrt(pivot)[:, None])
        now = scored(
            _Removal(
                swept=now.swept | chosen,
                pull=now.pull - row * (target / pivot)[:, None],
                diagonal=now.diagonal - row**2 / pivot[:, None],
                distance=now.distance - target**2 / pivot,
                log_det=now.log_det + log(pivot) + 2 * at(log_root),
                penalty=now.penalty + at(jnp.where(missing, 0, penalty)[None]),
                score=now.score,
            )
        )
        return now, best, earlier

    # Columns that are independent, given any factors, need no sweep to lose their gaps.
    gone = jnp.broadcast_to(missing[None] & structure.diagonal, residual.shape)
    distance = jnp.sum(residual * pull, axis=1)
    log_det, zero = log_det + 2 * jnp.sum(gone * log_root, axis=1), jnp.zeros_like(distance)
    first = scored(
        _Removal(gone, pull, diagonal + jnp.zeros_like(pull), distance, log_det, zero, zero)
    )
    room = max(limit, 1) if structure.diagonal else max(min(n_columns, widths[-1] + limit), 1)
    turns: int | Array = limit if structure.diagonal else room
    if not (structure.diagonal or every_turn):
        turns = jnp.minimum(batch_max(block.most_missing) + limit, room)
    earlier = jnp.zeros((room, *pull.shape), dtype)

    def follow(path: Array, best: _Removal) -> _Removal:
        ends = lax.fori_loop(0, turns, partial(sweep, path > 0), (first, best, earlier))
        return _better(*ends[:2])

    return lax.fori_loop(0, 1 if times_precision is None else 2, follow, first), root


def _unit_precision(
    mixture: Predictive, precision: Array, root: Array, missing: Array
) -> tuple[Callable[[Array], Array] | None, Array | float, Array | float]:
    """The product with the scaled precision, unless that is I; its diagonal; and any log|P|.

    Under factor covariances, with the gaps swept out already, it is I - W P⁻¹ W' in units of noise.
    """
    if mixture.loadings is None:
        unit = precision / mixture.structure.outer(root, root)
        return None if mixture.structure.diagonal else partial(jnp.matmul, unit), 1.0, 0.0
    loadings = root[..., None] * mixture.loadings
    nothing = jnp.zeros((len(root), *missing.shape), root.dtype)
    f = low_rank.scores(low_rank.at_point(loadings, jnp.ones_like(root)), nothing, missing)

    def product(cells: Array) -> Array:
        return cells - loadings @ jnp.sum(f.covariance * (loadings.mT @ cells)[:, None], axis=2)

    return product, 1 - low_rank.common_variance(loadings, f), f.log_det


def _better(one: _Removal, other: _Removal) -> _Removal:
    wins = one.score > other.score
    return jax.tree.map(
        lambda a, b: jnp.where(wins if a.ndim == 2 else wins[:, None], a, b), one, other
    )


def _flag_levels(
    mixture: Predictive, seen: Array, score: Array, log_levels: Array, rate: Array
) -> Cells:
    """(categories, rows) verdicts, each from the cluster that the row's other cells point to."""
    assert mixture.log_levels is not None
    levels, owner = mixture.levels, owners(mixture.levels)
    within = membership(levels, seen.dtype)
    own = jnp.einsum("kl,lc,lr->kcr", log_levels, within, seen)
    share = jax.nn.softmax(score[:, None] - own, axis=0)
    chance = jnp.einsum("kl,klr->lr", jnp.exp(mixture.log_levels), share[:, owner])
    expected, observed = likeliest(chance, levels), within.T @ seen > 0
    found = jnp.where(observed, within.T @ (chance * seen), 1)
    peak = within.T @ (chance * one_hot(expected, levels))
    # A wrong level is taken to be another row's, so that being rare is no ground for suspicion.
    overall = (mixture.weights @ jnp.exp(mixture.log_levels))[:, None]
    flag = observed & ((1 - rate) * found < rate * (within.T @ (overall * seen)))
    fall = 2 * jnp.log(jnp.maximum(peak / found, 1))
    deviation = (fall > 0) * jnp.sqrt(jnp.where(fall > 0, fall, 1))  # the root has no slope at 0
    return Cells(flag, expected, jnp.where(observed, deviation, jnp.nan))
