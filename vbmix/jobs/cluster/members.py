"""Small Student mixtures of many sizes, fitted side by side in one compiled program.

All components share the features φ(z) = (z_i z_j for i ≤ j, z, 1). So every distance comes from
one matrix product, and so does every sufficient statistic.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbmix.core.data.planning import bucket
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import HostOrDevice
from vbmix.jobs.cluster.views import View, rounding_variance

DF = 8.0
PASSES, SHORT_RUN = 20, 5


class Member(NamedTuple):
    """One fitted mixture. Its criteria are totals over rows, less constants; higher is better."""

    responsibility: np.ndarray  # (K, n)
    log_likelihood: float
    bic: float
    tied: bool


class Inputs(NamedTuple):
    """What one call fits, with C components in all."""

    z: HostOrDevice  # (n, d)
    one_hot: HostOrDevice  # (n, levels)
    category: HostOrDevice  # (levels, categories)
    weights: HostOrDevice  # (n,)
    floor: HostOrDevice  # (d,) added to every variance
    pooling: HostOrDevice  # ν: the rows' worth of the pooled covariance that a component takes
    member: HostOrDevice  # (C,) whose each component is, in rising order
    start: HostOrDevice  # (C, n) responsibilities


@partial(quick_jit, static_argnums=(1, 2), work="short")
def run_em(inputs: Inputs, n_members: int, passes: int) -> tuple[Array, Array]:
    """EM for all the members at once: (C, n) responsibilities and each member's log likelihood."""
    z, one_hot, category, weights, floor, pooling, member, start = map(jnp.asarray, inputs)
    d, (i, j) = z.shape[1], np.triu_indices(z.shape[1])
    features = jnp.hstack([z[:, i] * z[:, j], z, jnp.ones((len(z), 1), z.dtype)])
    pair = np.zeros((d, d), np.int32)
    pair[i, j] = pair[j, i] = np.arange(len(i))
    owns = (member[None] == jnp.arange(n_members)[:, None]).astype(z.dtype)

    def one_pass(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        r, u = carry[0] * weights[None], carry[1]
        # M-step: μ = Σ r u z / Σ r u, and Σ = (scatter + ν pooled) / (N + ν).
        count, sums = r.sum(axis=1) + 1e-6, (r * u) @ features
        first = sums[:, len(i) : -1]
        mean = first / (sums[:, -1:] + 1e-6)
        scatter = sums[:, pair] - first[:, :, None] * mean[:, None]
        pooled = jnp.tensordot(owns, scatter, 1)[member] / weights.sum()
        own = scatter - count[:, None, None] * pooled  # so that ν may be infinite
        covariance = pooled + own / (count + pooling)[:, None, None]
        precision, log_det = _invert(covariance, floor)
        levels = r @ one_hot + 0.5
        log_levels = jnp.log(levels / jnp.maximum(levels @ category @ category.T, 0.5))

        # E-step: δ = (z - μ)' Σ⁻¹ (z - μ) is linear in φ, and ρ = π t(δ) Π θ.
        pull = jnp.sum(precision * mean[:, None], axis=2)
        quadratic = precision[:, i, j] * np.where(i == j, 1, 2).astype(z.dtype)[None]
        constant = jnp.sum(pull * mean, axis=1, keepdims=True)
        distance = jnp.maximum(jnp.hstack([quadratic, -2 * pull, constant]) @ features.T, 0)
        log_rho = (jnp.log(count / weights.sum()) - log_det / 2)[:, None] + log_levels @ one_hot.T
        log_rho -= (DF + d) / 2 * jnp.log(1 + distance / DF)
        peak = jax.ops.segment_max(log_rho, member, n_members, indices_are_sorted=True)
        rho = jnp.exp(jnp.maximum(log_rho - peak[member], -30))  # subnormal numbers are slow
        total = owns @ rho
        return rho / total[member], (DF + d) / (DF + distance), (jnp.log(total) + peak) @ weights

    first = (start, jnp.ones_like(start), jnp.zeros(n_members, z.dtype))
    return lax.fori_loop(0, passes, one_pass, first)[::2]


def _invert(covariance: Array, floor: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of (C, d, d) matrices, kept away from singularity."""
    identity = jnp.broadcast_to(jnp.eye(len(floor), dtype=floor.dtype), covariance.shape)
    factor = lax.linalg.cholesky(covariance + identity * (floor[None, None] + 1e-4 * covariance))
    whitener = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return whitener.mT @ whitener, 2 * jnp.log(jnp.diagonal(factor, 0, 1, 2)).sum(axis=1)


def fit_sizes(
    rng: np.random.Generator,
    view: View,
    weights: np.ndarray,
    sizes: list[int],
    whitening: float,
    tied: bool,
    widths: np.ndarray,
) -> Iterator[Member]:
    """One member of each size, started from k-means in a metric that is whitened so far.

    Rows, and the columns, levels and categories up to `widths`, are padded to share a program.
    """
    (n, d), member = view.z.shape, np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    rows, (columns, levels, categories) = bucket(max(n, 64), 4), widths

    def padded(array: np.ndarray, *shape: int) -> np.ndarray:
        return np.pad(
            array.astype(np.float32), [(0, a - b) for a, b in zip(shape, array.shape, strict=True)]
        )

    inputs = Inputs(
        padded(view.z, rows, columns),
        padded(view.one_hot, rows, levels),
        padded(view.category, levels, categories),
        padded(weights, rows),
        rounding_variance(padded(view.z, n, columns)).astype(np.float32),
        np.array(np.inf if tied else d + 2, np.float32),
        member,
        padded(
            k_means(rng, start_points(view, weights, whitening), weights, sizes), len(member), rows
        ),
    )
    responsibility, likelihoods = map(np.asarray, run_em(inputs, len(sizes), PASSES))

    each, matrix = 1 + d + len(view.category) - view.category.shape[1], d * (d + 1) / 2
    for place, size in enumerate(sizes):
        likelihood = float(likelihoods[place]) + view.log_jacobian * weights.sum()
        penalty = (size * each + (1 if tied else size) * matrix) * np.log(weights.sum()) / 2
        if np.isfinite(likelihood):
            yield Member(
                responsibility[member == place, :n], likelihood, likelihood - penalty, tied
            )


def k_means(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, sizes: list[int]
) -> np.ndarray:
    """(all components, n) memberships after a few of Lloyd's steps, for each size at once."""
    seeded, points = nearest_seeds(rng, points, max(sizes)), points.astype(np.float32)
    chosen = np.vstack([seeded[size - 1] == np.arange(size)[:, None] for size in sizes])
    for _ in range(SHORT_RUN):
        closeness = lloyd_step(points, chosen * weights)
        chosen = np.vstack([c == c.max(axis=0) for c in np.split(closeness, np.cumsum(sizes[:-1]))])
    return chosen


def lloyd_step(points: np.ndarray, held: np.ndarray) -> np.ndarray:
    """(K, n) a row's squared norm less its squared distance from each cluster's weighted mean."""
    centres = held @ points / (held.sum(axis=1, keepdims=True) + 1e-9)
    return np.asarray(2 * centres @ points.T - np.sum(centres**2, axis=1, keepdims=True))


def nearest_seeds(rng: np.random.Generator, points: np.ndarray, size: int) -> np.ndarray:
    """(size, n) each row's nearest seed after each step of greedy k-means++."""
    norms, nearest = np.sum(points**2, axis=1), np.full(len(points), 1e30)
    labels = np.zeros((size, len(points)), int)
    for step in range(size):
        odds = np.cumsum(nearest + 1e-30)
        tried = np.searchsorted(odds, rng.random(3 if step else 1) * odds[-1])
        distance = np.maximum(norms[tried, None] - 2 * points[tried] @ points.T + norms, 0)
        best = distance[np.argmin(np.minimum(distance, nearest).sum(axis=1))]
        labels[step:, best < nearest], nearest = step, np.minimum(best, nearest)
    return labels


def start_points(view: View, weights: np.ndarray, whitening: float) -> np.ndarray:
    """The rows in a start's metric: the numbers times covariance^(-whitening / 2), and levels."""
    z, share = view.z, weights / weights.sum()
    variances, axes = np.linalg.eigh((z.T * share) @ z)
    points = z @ axes * (np.maximum(variances, 0) + 1e-3) ** (-whitening / 2)
    points *= np.sqrt(z.shape[1] / (np.sum(share @ points**2) + 1e-30))
    return np.hstack([points, 2 * _predicted_levels(view, share)])


def _predicted_levels(view: View, share: np.ndarray) -> np.ndarray:
    """Each category's ridge regression on all the other columns.

    EM never leaves a split on a category, so a start must not make one that nothing else shows.
    """
    same, n_levels = view.category @ view.category.T, len(view.category)
    observed = view.one_hot @ same
    levels = view.one_hot - observed * (share @ view.one_hot) / (share @ observed + 1e-30)
    both = np.hstack([levels, view.z])
    precision = np.linalg.inv((both.T * share) @ both + 0.1 * np.eye(both.shape[1]))[:n_levels]
    return levels - np.linalg.solve(precision[:, :n_levels] * same, precision @ both.T).T
