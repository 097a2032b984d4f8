"""What the histograms cannot tell: a class hidden in a column, and classes of the same size."""

import jax.numpy as jnp
from jax import Array, lax

from vbmix.binned.em import Mixture, em_steps

_EM_STEPS = 6
# Of a pair's best column. Without this, a faint class would be erased from every column.
_NEGLIGIBLE_SHARE = 0.05
# Two weights are close within this fraction of the larger, or this many standard errors.
_CLOSE_FRACTION, _CLOSE_ERRORS = 0.1, 3.0


def share_indistinct(mixture: Mixture, counts: Array) -> Mixture:
    """Give two components one Gaussian in each column that barely tells them apart.

    Otherwise the smaller one is fitted to noise there, which ruins predictions for whole rows.
    """
    numbers = jnp.arange(len(mixture.log_weight))
    ceiling = jnp.log1p(counts.sum(axis=1))

    def absorb(mixture: Mixture, guest: Array) -> tuple[Mixture, None]:
        joined, loss = lax.map(lambda host: _join(mixture, guest, host, counts), numbers)
        cost = loss - loss[guest][None]  # (hosts, d); joining itself changes nothing
        allowed = jnp.minimum(ceiling[None], _NEGLIGIBLE_SHARE * cost.max(axis=1, keepdims=True))
        possible = (cost < allowed) & (allowed > 0) & (mixture.group != mixture.group[guest][None])
        host = jnp.argmin(jnp.where(possible, cost, jnp.inf), axis=0)
        host = jnp.where(possible.any(axis=0), host, guest)[None, None]
        mean, sd, group = (jnp.take_along_axis(field, host, axis=0)[0] for field in joined[1:])
        return Mixture(mixture.log_weight, mean, sd, group), None

    return lax.scan(absorb, mixture, jnp.argsort(mixture.log_weight))[0]


def _join(mixture: Mixture, guest: Array, host: Array, counts: Array) -> tuple[Mixture, Array]:
    """The mixture with two groups made one in every column, and each column's shortfall."""
    moving = mixture.group == mixture.group[guest][None]
    mean, sd, group = (jnp.where(moving, field[host][None], field) for field in mixture[1:])
    joined = Mixture(mixture.log_weight, mean, sd, group)
    return em_steps(joined, counts, _EM_STEPS, hold_weights=True)


def is_ambiguous(mixture: Mixture, n_rows: Array) -> Array:
    """Whether two components of about the same weight differ in more than one column."""
    rows = n_rows * jnp.exp(mixture.log_weight)
    one, other = rows[:, None], rows[None]
    margin = jnp.maximum(
        _CLOSE_FRACTION * jnp.maximum(one, other), _CLOSE_ERRORS * jnp.sqrt(one + other)
    )
    n_differing = jnp.sum(mixture.group[:, None] != mixture.group[None], axis=2)
    return jnp.any((jnp.abs(one - other) < margin) & (n_differing > 1))
