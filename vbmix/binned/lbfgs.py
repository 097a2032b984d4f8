"""L-BFGS on the composite likelihood, each parameter measured in its own standard error.

EM crawls when classes overlap, and so does plain L-BFGS when one class is ten thousand times the
size of another. Rescaled, it takes a few dozen evaluations.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from vbmix.binned.em import MIN_VARIANCE, REACH, Mixture, e_step
from vbmix.core.pytree import select

if TYPE_CHECKING:
    import optax

_MAX_STEPS = 200
_MAX_TRIALS = 20  # in one line search
_MIN_GAIN = 1e-7  # in the objective, not per row: a tiny class changes little per row
_MEMORY = 10


class Point(NamedTuple):
    """A place in the rescaled space, and the shortfall there."""

    position: Array
    loss: Array
    gradient: Array


def polish(mixture: Mixture, counts: Array) -> tuple[Mixture, Array]:
    """A nearby optimum, and its shortfall."""
    reach = REACH * counts.shape[1]
    cells = jnp.exp(mixture.log_weight)[:, None] * counts.sum(axis=1)[None]
    pooled = jnp.maximum(mixture.pool(cells), 1)
    errors, unflatten = ravel_pytree(
        (
            lax.rsqrt(jnp.maximum(cells.sum(axis=1), len(counts))),
            mixture.sd * lax.rsqrt(pooled),
            lax.rsqrt(2 * pooled),
        )
    )
    # The variance is its floor plus a positive surplus, so the floor is no kink.
    surplus = jnp.maximum(mixture.sd**2 - MIN_VARIANCE, 1e-4)

    def at(position: Array) -> Mixture:
        logit, *changes = unflatten(position * errors)
        shift, stretch = (jnp.take_along_axis(a, mixture.group, axis=0) for a in changes)
        return mixture._replace(
            log_weight=jax.nn.log_softmax(mixture.log_weight + logit),
            mean=jnp.clip(mixture.mean + shift, -reach, reach),
            sd=jnp.minimum(jnp.sqrt(MIN_VARIANCE + surplus * jnp.exp(2 * stretch)), reach),
        )

    def evaluate(position: Array) -> Point:
        moved = at(position)
        loss, excess, _ = e_step(moved, counts, excess=True)
        by_mean = jnp.where(jnp.abs(moved.mean) < reach, excess.first / moved.sd, 0)
        by_stretch = (excess.second - excess.mass) * (1 - MIN_VARIANCE / moved.sd**2)
        by_stretch = jnp.where(moved.sd < reach, by_stretch, 0)
        shared = (jnp.where(moved.leads, moved.pool(a), 0) for a in (by_mean, by_stretch))
        ascent = ravel_pytree((excess.mass.sum(axis=1), *shared))[0]
        return Point(position, loss.sum(), -ascent * errors)

    best = minimise(evaluate, jnp.zeros_like(errors))
    return at(best.position), best.loss


_Descent = tuple[Point, Array, "optax.OptState", Array, Array]
_Bracket = tuple[Point, Array, Array, Array, Array, Array]


def minimise(evaluate: Callable[[Array], Point], position: Array) -> Point:
    """Descend until a step gains next to nothing. `evaluate` is compiled once."""
    import optax  # slow to import, and needless for counting or predicting

    preconditioner = optax.scale_by_lbfgs(_MEMORY)

    def step(carry: _Descent) -> _Descent:
        point, direction, memory, number, _ = carry
        reached = _line_search(evaluate, point, direction)
        scaled, memory = preconditioner.update(reached.gradient, memory, reached.position)
        gaining = point.loss - reached.loss > _MIN_GAIN
        return reached, -scaled.astype(position.dtype), memory, number + 1, gaining

    # A first step of length zero from an infinite loss evaluates the start.
    zero = jnp.zeros_like(position)
    unknown = Point(position, jnp.asarray(jnp.inf, position.dtype), zero)
    first = unknown, zero, preconditioner.init(position), jnp.asarray(0), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[4] & (carry[3] < _MAX_STEPS), step, first)[0]


def _line_search(evaluate: Callable[[Array], Point], start: Point, direction: Array) -> Point:
    """Bracket a step that meets the weak Wolfe conditions, or else the last one that descended.

    optax's zoom search compiles the objective several times over.
    """
    slope = start.gradient @ direction

    def trial(carry: _Bracket) -> _Bracket:
        best, length, short, long, number, _ = carry
        point = evaluate(start.position + length * direction)
        descends = point.loss < start.loss + 1e-4 * length * jnp.minimum(slope, 0)
        flattens = point.gradient @ direction >= 0.9 * slope
        short, long = jnp.where(descends, length, short), jnp.where(descends, long, length)
        length = jnp.where(jnp.isinf(long), 4 * length, short + (long - short) / 3)
        return select(descends, point, best), length, short, long, number + 1, descends & flattens

    length, short, long = jnp.asarray([1, 0, jnp.inf], slope.dtype)
    first = start, length, short, long, jnp.asarray(0), jnp.asarray(False)
    return lax.while_loop(lambda carry: ~carry[5] & (carry[4] < _MAX_TRIALS), trial, first)[0]
