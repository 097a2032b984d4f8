"""How unusual each row is."""

from typing import NamedTuple

import jax
from jax import Array

from vbmix.core.numerics.special import t_tail_on_host, t_tail_probability
from vbmix.core.pytree import array_module, is_concrete, to_jax
from vbmix.core.types import HostOrDevice, Scalar
from vbmix.student.predict.predictive import ConditionedRows


class Outliers(NamedTuple):
    """What `outliers` returns. Each field is (n,).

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


class RowDistances(NamedTuple):
    """How far out the rows lie. A block has its rows last, and a table has them first.

    Attributes:
        shares: (n, K) the probability of each component, given that the row is in a cluster.
        distance: (n, K) squared Mahalanobis distances on the observed numbers.
        n_observed: (n,) how many numbers are observed.
        background_share: (n,) the probability of the background.
        informed: (n,) whether any cell is observed.
        log_peak: (n, K) log of weight times the highest density of the observed numbers.
    """

    shares: Array  # (n, K) of the components
    distance: Array  # (n, K)
    n_observed: Array
    background_share: Array
    informed: Array
    log_peak: Array  # (n, K) log of weight times the highest density of the observed numbers

    @staticmethod
    def of(rows: ConditionedRows) -> "RowDistances":
        """The distances of one block, with its rows last."""
        return RowDistances(
            rows.cluster_share,
            rows.given.distance,
            rows.n_observed,
            rows.background_share,
            rows.informed,
            rows.log_peak,
        )


def score_rows(df: Array, rows: RowDistances, level: Scalar) -> Outliers:
    """Average each component's verdict by the row's chance of belonging to it.

    Concrete rows are scored on the host, since XLA's incomplete beta function is slow.
    """
    xp = array_module(on_host := is_concrete((df, rows, level)))
    df, rows = xp.asarray(df)[None], jax.tree.map(xp.asarray, rows)
    cells, seen = xp.maximum(rows.n_observed, 1).astype(df.dtype)[:, None], rows.n_observed > 0
    further: HostOrDevice
    if on_host:
        further = t_tail_on_host(rows.distance, cells, df, where=rows.shares > 0)
    else:
        further = t_tail_probability(rows.distance, cells, df)
    scale = xp.sum(rows.shares * (df + cells) / (df + rows.distance), axis=1)
    tail = xp.where(seen, xp.sum(rows.shares * further, axis=1), 1)
    flag = rows.informed & ((tail < xp.asarray(level)) | (rows.background_share > 0.5))
    return to_jax(Outliers(xp.where(seen, scale, 1), tail, rows.background_share, flag))
