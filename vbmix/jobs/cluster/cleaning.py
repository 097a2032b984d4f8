"""Gross cells, outlying rows and gaps, which the members cannot take as they are.

Two detailed mixtures are fitted on the host, where they need no compiling. One has independent
cells, which makes it cheap to judge each; the other has one covariance, to condition on gaps.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gamma, softmax

from vbmix.jobs.cells import are_many
from vbmix.jobs.cluster.consensus import LEAST_ROWS, ROWS_PER_COMPONENT
from vbmix.jobs.cluster.members import DF, PASSES, SHORT_RUN, nearest_seeds
from vbmix.jobs.cluster.sample import FAR, Sample, robust_scores
from vbmix.jobs.cluster.views import dummy_coded, rounding_variance
from vbmix.jobs.skew import SkewBounds

_MOST_COMPONENTS = 16


class Cleaned(NamedTuple):
    """A sample less its outlying rows."""

    sample: Sample
    z: np.ndarray  # (n, d) its numbers as robust scores, with the gross cells blanked
    gross: np.ndarray  # (n, all columns) those cells, and the codes
    has_many_gross: bool
    responsibility: np.ndarray  # (K, n) in the detailed mixture


def clean(rng: np.random.Generator, sample: Sample) -> Cleaned:
    """Blank the gross cells, and leave out the rows that belong to no cluster."""
    z, weights = robust_scores(sample.x[:, sample.numeric], sample.weights), sample.weights
    gross, many = sample.coded.copy(), are_many(sample.coded.max(axis=1)[:, None], weights)
    if not z.size:
        return Cleaned(sample, z, gross, many, weights[None])
    one_hot = dummy_coded(sample.x[:, sample.categorical]).one_hot
    wrong, share = _fit_contaminated(rng, z, one_hot, weights)
    kept = (share[-1] < 0.5) | (share[-1].mean() > 0.5)
    # A long tail looks gross too. It is excused, unless the table has many cells that are not.
    unexcused = wrong & kept[:, None] & ~SkewBounds.of(z, weights).excuse(z)
    many |= are_many(unexcused, weights)
    wrong = wrong if many else unexcused
    gross[:, sample.numeric] |= wrong
    z = np.where(wrong, np.nan, z)[kept]
    z[:, np.isnan(z).all(axis=0)] = 0
    return Cleaned(sample.take(kept), z, gross[kept], many, share[:-1, kept])


def _fit_contaminated(
    rng: np.random.Generator, z: np.ndarray, one_hot: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, d) cells that are likelier wrong than right, and (K + 1, n) responsibilities.

    In a component, a cell is Student t with chance 1 - ε, and otherwise comes from a wide Cauchy,
    as all do in the background, which is last. So a far cell is clean if like rows share it.
    """
    seen, floor, z = ~np.isnan(z), rounding_variance(z), np.nan_to_num(z).astype(np.float32)
    size = int(np.clip(len(z) // ROWS_PER_COMPONENT, 1, _MOST_COMPONENTS))
    seeds = nearest_seeds(rng, np.hstack([np.arcsinh(z / 3) * 3, one_hot]), size)[-1]
    share = np.eye(size + 1, dtype=z.dtype)[seeds].T
    wide = 1 / (np.pi * FAR * (1 + (z / FAR) ** 2))
    height = float(gamma((DF + 1) / 2) / gamma(DF / 2) / np.sqrt(DF * np.pi))
    right, scale = seen[None].astype(z.dtype), 1 / (1 + z[None] ** 2 / DF)
    share[-1] = rate = 0.02
    for _ in range(PASSES // 2):
        held = (share * weights).astype(z.dtype)
        own, pull = held[:-1, None], right * scale
        square = (z - own @ (pull * z) / (own @ pull + 1e-9)) ** 2
        count, scatter = own @ right + 1e-9, own @ (pull * square)
        pooled = np.exp(np.average(np.log(scatter / count + floor), axis=0, weights=count))
        # No component is wider than the table, or it would shelter the gross cells.
        variance = (np.minimum((scatter + DF * pooled) / (count + DF), 1) + floor).astype(z.dtype)
        scale = 1 / (1 + square / (DF * variance))
        narrow = (1 - rate) * height / np.sqrt(variance) * scale ** ((DF + 1) / 2)
        density = narrow + rate * wide
        right, scale = narrow / density * seen, scale * ((DF + 1) / DF)
        log_share = np.sum(np.log(np.concatenate([density, wide[None]])) * seen, axis=-1)
        # A component pays for its place in rows, so that it cannot live on an outlier or two.
        sizes = held.sum(axis=1, keepdims=True)
        sizes[:-1] -= min(LEAST_ROWS - 1, sizes[:-1].max() / 2)
        log_share += np.where(sizes < 0, -np.inf, np.log(sizes.clip(1e-9)))
        share = softmax(log_share + of_levels(held, one_hot), axis=0)
        wrong = np.einsum("kn,knd->nd", share[:-1], seen - right)
        rate = float(np.clip(weights @ wrong.sum(axis=1) / (weights @ seen.sum(axis=1)), 1e-3, 0.2))
    return wrong > 0.5, share


def completions(
    rng: np.random.Generator,
    z: np.ndarray,
    one_hot: np.ndarray,
    weights: np.ndarray,
    share: np.ndarray,
) -> Iterator[np.ndarray]:
    """`z` again and again with new draws in its gaps, by stochastic EM from the (K, n) `share`."""
    gap, (n, d) = np.isnan(z), z.shape
    while not gap.any():
        yield z
    rows = np.flatnonzero(gap.any(axis=1))[:, None]
    # Each row's gaps come first among its slots, and spare slots get an identity block.
    slots = np.argsort(~gap[rows[:, 0]], axis=1, kind="stable")[:, : gap.sum(axis=1).max()]
    used, floor, held = gap[rows, slots], rounding_variance(z), share * weights + 1e-9
    full = np.where(gap, (held @ np.nan_to_num(z) / (held @ ~gap))[share.argmax(axis=0)], z)
    for sweep in itertools.count():
        sizes = held.sum(axis=1, keepdims=True)
        mean = held @ full / sizes
        covariance = ((full.T * weights) @ full - (sizes * mean).T @ mean) / weights.sum()
        ridge = floor + np.abs(np.diag(covariance)) * d / (3 * n)
        precision = np.linalg.inv(covariance + np.diag(ridge))
        residual = np.where(gap, 0, full - mean[:, None])
        distance, shift, spread = given_observed(residual, precision, rows, slots, used)
        log_share = np.log(sizes) + of_levels(held, one_hot)
        log_share -= (DF + d - gap.sum(axis=1)) / 2 * np.log1p(np.maximum(distance, 0) / DF)
        held = softmax(log_share, axis=0) * weights + 1e-9
        drawn = (log_share + rng.gumbel(size=log_share.shape)).argmax(axis=0)[rows]
        noise = np.linalg.cholesky(spread) @ rng.normal(size=(*slots.shape, 1))
        cells = mean[drawn, slots] + shift[drawn[:, 0], np.arange(len(rows))] + noise[..., 0]
        full[rows, slots] = np.where(used, cells, full[rows, slots])
        if sweep >= SHORT_RUN:
            yield np.clip(full, np.nanmin(z, axis=0), np.nanmax(z, axis=0))


def given_observed(
    residual: np.ndarray,
    precision: np.ndarray,
    rows: np.ndarray,
    slots: np.ndarray,
    used: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(K, n) distances, and the gaps' (K, rows, slots) shifts and (rows, slots, slots) covariances.

    It is `student/kernels/conditioning.py` for one shared precision, with nothing to compile.
    """
    pairs, identity = used[:, :, None] & used[:, None], np.eye(slots.shape[1])
    spread = np.linalg.inv(np.where(pairs, precision[slots[..., None], slots[:, None]], identity))
    pull = residual @ precision
    distance, pull = np.sum(pull * residual, axis=-1), pull[:, rows, slots] * used
    shift = -np.einsum("nab,knb->kna", spread, pull)
    distance[:, rows[:, 0]] += np.sum(shift * pull, axis=-1)
    return distance, shift, spread


def of_levels(held: np.ndarray, one_hot: np.ndarray) -> np.ndarray:
    """(K, n) the log probability of each row's levels, from its (K, n) weight in each component."""
    return np.log((held @ one_hot + 0.5) / (held.sum(axis=1, keepdims=True) + 1)) @ one_hot.T
