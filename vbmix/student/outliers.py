"""How unusual each row is."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vbmix.core.special import t_tail_probability
from vbmix.student.predictive import Predictive, Rows


class Outliers(NamedTuple):
    """Each field is (n,).

    Attributes:
        scale: the expected latent scale u, near 1 for a typical row and near 0 for a far one.
        tail_probability: the chance that a member of the row's cluster lies further out, on the
            same observed cells. It is uniform for rows that follow the model.
        background_probability: the chance that the row belongs to no cluster.
        flag: whether the tail probability is below the level, or the background is the likelier.
    """

    scale: Array
    tail_probability: Array
    background_probability: Array
    flag: Array


def score_rows(mixture: Predictive, rows: Rows, level: Array) -> Outliers:
    """Average each cluster's verdict by the row's chance of belonging to it."""
    df, distance = mixture.df[:, None], rows.given.distance
    cells = jnp.maximum(rows.n_observed, 1).astype(df.dtype)[None]
    further = t_tail_probability(distance, cells, df)
    scale = jnp.sum(rows.cluster_share * (df + cells) / (df + distance), axis=0)
    seen = rows.n_observed > 0
    tail = jnp.where(seen, jnp.sum(rows.cluster_share * further, axis=0), 1)
    flag = rows.informed & ((tail < level) | (rows.background_share > 0.5))
    return Outliers(jnp.where(seen, scale, 1), tail, rows.background_share, flag)
