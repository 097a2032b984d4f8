"""Where the categories of a table are, and their codes as one-hot rows.

`Levels` gives each column's number of levels, with 0 for a column of numbers. It is empty for a
table without categories. The levels of all the categories lie end to end along one axis.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbmix.core.pytree import array_module
from vbmix.core.types import ArrayT

Levels = tuple[int, ...]


def sizes(levels: Levels) -> np.ndarray:
    """The number of levels of each category."""
    return np.array([count for count in levels if count], np.int32)


def owners(levels: Levels) -> np.ndarray:
    """(all levels,) the category that each level belongs to."""
    counts = sizes(levels)
    return np.repeat(np.arange(len(counts), dtype=np.int32), counts)


def ranks(levels: Levels) -> np.ndarray:
    """(all levels,) the code of each level within its category."""
    return np.concatenate([np.arange(count, dtype=np.int32) for count in levels])


def membership(levels: Levels, dtype: np.dtype) -> np.ndarray:
    """(all levels, categories) of 0 and 1; multiplying by it sums within each category."""
    return np.eye(len(sizes(levels)), dtype=dtype)[owners(levels)]


def split(x: ArrayT, levels: Levels) -> tuple[ArrayT, ArrayT | None]:
    """The numbers and the codes of (..., columns) `x`."""
    if not levels:
        return x, None
    coded = np.array(levels) > 0
    return x[..., np.flatnonzero(~coded)], x[..., np.flatnonzero(coded)]


def join(numbers: ArrayT, codes: ArrayT | None, levels: Levels) -> ArrayT:
    """The inverse of `split`."""
    if codes is None:
        return numbers
    place = np.argsort(np.argsort(np.array(levels) > 0, kind="stable"))
    xp = array_module(isinstance(numbers, np.ndarray) and isinstance(codes, np.ndarray))
    return xp.concatenate([numbers, codes.astype(numbers.dtype)], axis=-1)[..., place]


def is_level(codes: ArrayT, levels: Levels) -> ArrayT:
    """Whether each of (..., categories) `codes` names a level."""
    limit = np.broadcast_to(sizes(levels).astype(codes.dtype), codes.shape)
    return (codes >= 0) & (codes < limit) & (codes == codes.round())


def holds_level(codes: ArrayT, levels: Levels) -> ArrayT:
    """(n, all levels) whether each row of (n, categories) `codes` has each level."""
    return codes[:, owners(levels)] == ranks(levels)[None]


def one_hot(codes: Float[Array, "categories rows"], levels: Levels) -> Float[Array, "levels rows"]:
    """A gap, or a code of no level, is all zeros."""
    return (codes[owners(levels)] == ranks(levels).astype(codes.dtype)[:, None]).astype(codes.dtype)


def likeliest(
    scores: Float[Array, "levels rows"], levels: Levels
) -> Float[Array, "categories rows"]:
    """The code of the highest score."""
    counts = sizes(levels)
    # Short categories repeat their last level, which argmax never prefers to the original.
    slots = np.minimum(np.arange(counts.max())[None], counts[:, None] - 1)
    places = (np.cumsum(counts) - counts)[:, None] + slots
    return jnp.argmax(scores[places], axis=1).astype(scores.dtype)


def by_category(per_level: Array, levels: Levels) -> tuple[Array, ...]:
    """(..., all levels) as one (..., levels) array for each category."""
    edges = np.cumsum([0, *sizes(levels)])
    return tuple(per_level[..., start:stop] for start, stop in itertools.pairwise(edges))
