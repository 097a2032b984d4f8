"""How far each row lies from the map."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vbmix.core.data import Block
from vbmix.core.density import Widths
from vbmix.core.special import t_tail_probability
from vbmix.gtm.density import GTMDensity


class GTMOutliers(NamedTuple):
    """Each field is (n,).

    Attributes:
        scale: the expected latent scale u, near 1 for a typical row and near 0 for a far one.
            It is always 1 under Gaussian noise.
        tail_probability: the chance that a draw from the row's most probable node lies further
            from that node, on the same observed cells. It errs on the large side, since the most
            probable node tends to be nearer than the one that drew the row.
        flag: whether the tail probability is below the level.
    """

    scale: Array
    tail_probability: Array
    flag: Array


def score_rows(density: GTMDensity, block: Block, widths: Widths, level: Array) -> GTMOutliers:
    """Score a block; a row with nothing observed is as typical as can be."""
    rows = density.evaluate(block, widths)
    node = jnp.argmax(rows.responsibility, axis=0)
    distance = jnp.take_along_axis(rows.distance, node[None], axis=0)[0]
    if density.df is None:
        df = jnp.full_like(distance, jnp.inf)
    else:
        df = jnp.broadcast_to(density.df[:, 0], len(density.centres))[node]
    tail = t_tail_probability(distance, jnp.maximum(rows.n_observed, 1), df)
    scale = jnp.sum(rows.responsibility * density.latent_scale(rows), axis=0)
    return GTMOutliers(scale, tail, tail < level)
