"""Anderson acceleration: extrapolate to the fixed point of a linear model of the last passes.

SQUAREM stretches one direction at a time. Near an optimum with many slow directions, such as one
light tail for each component, this needs several times fewer passes.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from vbmix.core.pytree import Record

_DEPTH = 8


class History(Record):
    """The last accepted passes, oldest first."""

    successors: Array  # (depth + 1, coordinates) where each led
    changes: Array  # the same, less where it began
    count: Array
    trust: Array  # the share of an extrapolation that is taken


def empty(point: Array) -> History:
    nothing = jnp.zeros((_DEPTH + 1, len(point)), point.dtype)
    return History(nothing, nothing, jnp.zeros((), jnp.int32), jnp.ones((), point.dtype))


def remember(history: History, point: Array, successor: Array) -> History:
    return History(
        successors=jnp.concatenate([history.successors[1:], successor[None]]),
        changes=jnp.concatenate([history.changes[1:], (successor - point)[None]]),
        count=history.count + 1,
        trust=jnp.minimum(2 * history.trust, 1),
    )


def extrapolate(history: History) -> Array:
    """The blend of the remembered successors whose own change should be least."""
    bends, latest = jnp.diff(history.changes, axis=0), history.changes[-1]
    precision = jnp.finfo(latest.dtype)
    lengths = jnp.linalg.norm(bends, axis=1, keepdims=True) + precision.tiny
    bends /= lengths
    gram = bends @ bends.T + precision.eps**0.55 * jnp.eye(_DEPTH, dtype=latest.dtype)
    blend = cho_solve((jnp.linalg.cholesky(gram), True), bends @ latest)
    step = -blend @ (jnp.diff(history.successors, axis=0) / lengths)
    # A step against the passes' own direction is heading for a saddle.
    return history.successors[-1] + jnp.where(step @ latest < 0, -1, 1) * history.trust * step


def is_full(history: History) -> Array:
    return history.count > _DEPTH
