"""Probabilities that allow for the uncertainty of the boundaries between clusters.

A mixture that is fitted to its own labels is too sure of them. Stochastic EM on half-samples shows
how many rows might lie across each boundary, and the log odds there are shrunk until as many do.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, softmax

from vbmix.core.pytree import UNSET
from vbmix.core.types import HostOrDevice
from vbmix.jobs.cluster.cleaning import of_levels
from vbmix.jobs.cluster.ensemble import Members
from vbmix.jobs.cluster.views import View, rounding_variance
from vbmix.student.predict.predictive import ConditionedRows, Predictive

_BURN_IN, _SWEEPS = 30, 50
_DF = 16.0
_SLOPES = np.geomspace(1, 0.05, 40)


class Tempered(Predictive):
    """The same density, with the log odds between its clusters shrunk. The likeliest stays so."""

    shrinkage: HostOrDevice = UNSET  # (K, K) for two components of different clusters

    def cluster_proba(self, rows: ConditionedRows) -> Array:
        shares = super().cluster_proba(rows)
        member = jax.nn.one_hot(self.groups, self.n_classes, dtype=shares.dtype)
        member /= jnp.maximum(member.sum(axis=0, keepdims=True), 1)
        others = 1 - jnp.eye(self.n_classes, dtype=shares.dtype)
        pairs = member.T @ jnp.asarray(self.shrinkage, shares.dtype) @ member * others
        # Each cluster takes the shrinkage of its boundary with the row's likely ones.
        slope = 1 - pairs @ shares / (others @ shares + 1e-6)
        held = shares > jnp.finfo(shares.dtype).tiny
        odds = held * jnp.where(held, shares / shares.max(axis=0, keepdims=True), 1) ** slope
        return odds / odds.sum(axis=0, keepdims=True)


def shrinkages(
    rng: np.random.Generator, ensemble: Members, components: np.ndarray, cuts: HostOrDevice
) -> np.ndarray:
    """(K, K) from the rows' (n,) components. Each fork of the tree of `cuts` has one value."""
    found, used = np.zeros(cuts.shape), np.unique(components[components >= 0])
    if len(used) < 2:
        return found
    weights, start = ensemble.rows.sample.weights, components == used[:, None]
    best = max((m for kind in ensemble.members for m in kind), key=lambda m: m.bic)
    tied = best.tied or len(best.responsibility) == 1  # own covariances need evidence
    stated, right = stated_and_held_out(rng, ensemble.view, weights, start, tied)
    cuts = np.asarray(cuts)[:, used]
    for before, after in itertools.pairwise(cuts):
        fork = (before[:, None] == before) & (after[:, None] != after)
        if not fork.any():
            continue
        sides = np.array([fork[first := fork.any(axis=1).argmax()], after == after[first]])
        own = weights * sides.max(axis=0)[stated.argmax(axis=0)]
        odds, chance = np.log(sides @ stated + 1e-300), sides @ right + 1e-12
        crossing = own @ np.choose(odds.argmin(axis=0), chance / chance.sum(axis=0))
        expected = expit(-np.outer(_SLOPES, np.ptp(odds, axis=0))) @ own
        found[np.ix_(used, used)] += fork * (1 - np.interp(crossing, expected, _SLOPES))
    return found


def stated_and_held_out(
    rng: np.random.Generator, view: View, weights: np.ndarray, start: np.ndarray, tied: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(K, n) responsibilities under a fit to `start`, and their mean under fits to other rows.

    Each sweep fits a random half of the rows, which varies as a bootstrap does, and draws all the
    labels anew.
    """
    z, d = view.z, view.z.shape[1]
    floor, copies = np.diag(rounding_variance(z)), np.ceil(weights).astype(int)

    def responsibility(held: np.ndarray, pooling: float, scale: np.ndarray) -> np.ndarray:
        """One step of EM, which updates the rows' latent `scale` in place."""
        count, pull = held.sum(axis=1)[:, None, None] + 1e-6, held * scale
        offset = z - (pull @ z / (pull.sum(axis=1, keepdims=True) + 1e-6))[:, None]
        scatter = (offset * pull[..., None]).mT @ offset
        pooled = scatter.sum(axis=0) / count.sum()
        factor = np.linalg.cholesky(pooled + (scatter - count * pooled) / (count + pooling) + floor)
        distance = np.sum((offset @ np.linalg.inv(factor).mT) ** 2, axis=2)
        scale[:] = (_DF + d) / (_DF + distance)
        log_height = np.log(count[:, 0]) - np.log(factor.diagonal(0, 1, 2)).sum(1, keepdims=True)
        return softmax(
            log_height + (_DF + d) / 2 * np.log(scale) + of_levels(held, view.one_hot), 0
        )

    scale, labels = np.ones(start.shape), start * 1.0
    stated = responsibility(labels * weights, d + 2, scale)
    total, times = 1e-9 * stated, np.full(len(z), 1e-9)
    for sweep in range(_BURN_IN + _SWEEPS):
        half = rng.binomial(copies, 0.5) / copies
        shares = responsibility(2 * labels * half * weights, np.inf if tied else d + 2, scale)
        labels = rng.multinomial(copies, shares.T).T / copies
        left_out = (1 - half) * (sweep >= _BURN_IN)
        total, times = total + shares * left_out, times + left_out
    return stated, total / times
