"""Robust first partitions. Rows lie on the last axis, in standard units, and have weights.

Nothing here depends on the order of the rows, or on whether a row is repeated or weighted.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from vbmix.core.types import Missing, PerComponent, PerRow, Values

_FILL_STEPS = 30
_LLOYD_STEPS = _REWEIGHTINGS = 8
_SEED_CANDIDATES = 4
_SCARCE_SHARE, _REACH = 0.15, 12  # of a column's cells; standard units
_SUBSPACE, _POWER_STEPS = 8, 16


def weighted_mean(values: Float[Array, "*lead rows"], weights: PerRow) -> Float[Array, " *lead"]:
    """Mean along the last axis; zero if nothing has weight."""
    return values @ weights / jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)


def fill_and_trim(
    values: Values, missing: Missing, weights: PerRow
) -> tuple[Values, PerRow, Float[Array, "d d"]]:
    """Fit one robust Gaussian, roughly.

    Returns the table with its gaps filled, shares that fall from 1 to 0 for outlying rows, and the
    covariance.
    """
    n_columns = len(values)
    identity = jnp.eye(n_columns, dtype=values.dtype)
    values = jnp.clip(values, -1e6, 1e6)

    def trust_in(distance: Array) -> Array:
        cutoff = (2.5 + 12 / n_columns) * _typical(distance, weights)
        return 1 / (1 + jnp.minimum(distance / cutoff, 1e3) ** 8)

    def refine(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        filled, trust = carry[:2]
        trusted = weights * trust
        residual = filled - weighted_mean(filled, trusted)[:, None]
        covariance = (residual * trusted[None]) @ residual.T / trusted.sum()
        ridge = 0.05 * jnp.diag(covariance) + 1e-4
        factor = jnp.linalg.cholesky(covariance + ridge[:, None] * identity)
        whitener = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
        pull = (whitener.T @ whitener) @ residual
        # A gradient step toward the conditional mean; the ridge bounds the curvature.
        filled = jnp.where(missing, filled - 1.9 * ridge[:, None] * pull, values)
        return filled, trust_in(jnp.sum(residual * pull, axis=0)), covariance

    start = (values, trust_in(jnp.sum(values**2, axis=0)), identity)
    return lax.fori_loop(0, _FILL_STEPS, refine, start)


def regress_scarce(
    filled: Values, missing: Missing, weights: PerRow
) -> tuple[Values, Float[Array, " d"]]:
    """Fill each seldom observed column from its robust ridge regression on the others.

    EM learns that regression at a rate of the share that is observed, so it must start there.
    Also returns the residual variances, which are zero for the other columns.
    """
    scarce = weighted_mean((~missing).astype(filled.dtype), weights) < _SCARCE_SHARE
    identity, places = jnp.eye(len(filled), dtype=filled.dtype), jnp.argsort(~scarce)
    others = jnp.where(scarce[:, None], 0, jnp.clip(filled, -_REACH, _REACH))

    def regress(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        column = places[turn]
        seen, y = weights * ~missing[column], jnp.clip(filled[column], -_REACH, _REACH)

        def reweight(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            held = seen * 5 / (4 + (y - last[0]) ** 2 / last[1])  # Student errors
            x, centre = others - weighted_mean(others, held)[:, None], weighted_mean(y, held)
            gram = (x * held[None]) @ x.T
            inverse = jnp.linalg.inv(gram + (len(x) * last[1] + 1e-3) * identity)
            guess = centre + (inverse @ (x @ (held * (y - centre)))) @ x
            freedom = jnp.maximum(seen.sum() - 1 - jnp.sum(inverse * gram), 0)
            return guess, (held @ (y - guess) ** 2 + 0.1) / (freedom + 0.1)

        first = jnp.zeros_like(y), jnp.ones((), y.dtype)
        guess, variance = lax.fori_loop(0, _REWEIGHTINGS, reweight, first)
        cells = jnp.where(missing[column], guess, filled[column])
        return carry[0].at[column].set(cells), carry[1].at[column].set(variance)

    return lax.fori_loop(0, scarce.sum(), regress, (filled, jnp.zeros_like(filled[:, 0])))


def whiten(values: Values, covariance: Float[Array, "d d"], power: Array) -> Values:
    """Multiply by covariance^(-power / 2): 0 leaves the table alone, 1 whitens it."""
    variances, axes = jnp.linalg.eigh(covariance)
    variances = jnp.maximum(variances, 0) + 1e-3 * jnp.mean(variances) + 1e-12
    return (axes * variances[None] ** (-power / 2)) @ axes.T @ values


def trimmed_kmeans(
    key: Array,
    values: Values,
    weights: PerRow,
    allowed: Bool[Array, "K rows"],
    seed_rows: Bool[Array, "K rows"] | None = None,
) -> tuple[PerComponent, Float[Array, "K d"]]:
    """k-means that neither seeds on far rows nor lets them pull a centre.

    Args:
        key: a key from `jax.random.key`.
        values: (d, rows) cells in standard units, with no NaN.
        weights: (rows,) row weights.
        allowed: (K, rows) whether each row may join each cluster.
        seed_rows: (K, rows) whether it may seed that cluster. None means `allowed`.

    Returns:
        The (K, rows) memberships, 0 or 1 and all 0 for a trimmed row, and the (K, d) centres.

    Examples:
        >>> arguments = x[:, :1].T, np.ones(400), np.ones((2, 400), bool)
        >>> members, centres = jax.jit(vbmix.extend.trimmed_kmeans)(key, *arguments)
        >>> print(np.sort(centres[:, 0]).round())
        [-3.  3.]
    """
    n_clusters, n_columns = len(allowed), len(values)
    norms = jnp.sum(values**2, axis=0)
    slack = 3 + 12 / n_columns

    def distances(centres: Array) -> Array:
        squared = jnp.sum(centres**2, axis=1)[:, None] - 2 * centres @ values + norms[None]
        return jnp.maximum(squared, 0)

    # Drawing along a fixed projection, not down the table, makes the order of rows irrelevant.
    direction = np.random.default_rng(0).normal(size=n_columns).astype(values.dtype)
    order = jnp.argsort(direction @ values)
    draws = jax.random.uniform(key, (n_clusters, _SEED_CANDIDATES), values.dtype)

    def seed(nearest: Array, slot: tuple[Array, ...]) -> tuple[Array, Array]:
        members, eligible, uniform = slot
        # Capping the distance stops one far row from outbidding a whole cluster.
        cap = 4 * slack * _typical(nearest, weights)
        odds = jnp.cumsum((weights * eligible * (jnp.minimum(nearest, cap) + 1e-12))[order])
        picks = jnp.sum(odds[None] < uniform[:, None] * odds[-1], axis=1)
        candidates = values[:, order[picks]].T
        options = jnp.where(
            members[None], jnp.minimum(distances(candidates), nearest[None]), nearest[None]
        )
        best = jnp.argmin(jnp.minimum(options, cap) @ weights)
        return options[best], candidates[best]

    far = jnp.full_like(norms, 4 * slack * _typical(norms, weights))
    _, seeds = lax.scan(seed, far, (allowed, allowed if seed_rows is None else seed_rows, draws))

    def lloyd(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centres = carry[1]
        distance = jnp.where(allowed, distances(centres), jnp.inf)
        nearest = distance.min(axis=0)
        kept = nearest <= 2 * slack * _typical(nearest, weights)
        chosen = jnp.arange(n_clusters)[:, None] == jnp.argmin(distance, axis=0)[None]
        membership = (chosen & kept[None]).astype(values.dtype)
        sizes = (membership @ weights)[:, None]
        means = (membership * weights[None]) @ values.T / jnp.where(sizes > 0, sizes, 1)
        return membership, jnp.where(sizes > 0, means, centres)

    return lax.fori_loop(0, _LLOYD_STEPS, lloyd, (jnp.zeros(allowed.shape, values.dtype), seeds))


def _typical(distance: Array, weights: Array) -> Array:
    """A robust middle of squared distances that needs no sort: their geometric mean."""
    return jnp.exp(weighted_mean(jnp.log(jnp.clip(distance, 0, 1e12) + 1e-3), weights))


def principal_loadings(
    residual: Array, shares: Array, count: int, steps: int = _POWER_STEPS
) -> Array:
    """(count, d) leading principal axes times their standard deviations; zero past the d-th.

    Subspace iteration never forms the d × d covariance, which a wide table could not afford.
    """
    n_columns, size = len(residual), max(count, _SUBSPACE)

    def times_covariance(vectors: Array) -> Array:
        return residual @ (shares[:, None] * (residual.T @ vectors))

    guess = np.random.default_rng(0).normal(size=(n_columns, min(n_columns, size)))
    subspace = jnp.asarray(np.linalg.qr(guess)[0], residual.dtype)
    if n_columns > size:
        subspace = lax.fori_loop(
            0, steps, lambda _, last: jnp.linalg.qr(times_covariance(last))[0], subspace
        )
    variances, rotation = jnp.linalg.eigh(subspace.T @ times_covariance(subspace))
    axes = (subspace @ rotation).T
    # An eigenvector's sign is arbitrary, and would mirror the map from one machine to the next.
    signs = jnp.where(axes @ np.abs(guess[:, 0]).astype(axes.dtype) < 0, -1, 1)
    loadings = (axes * (signs * jnp.sqrt(jnp.maximum(variances, 0)))[:, None])[::-1][:count]
    return jnp.pad(loadings, ((0, count - len(loadings)), (0, 0)))
