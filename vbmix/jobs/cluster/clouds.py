"""Tests of one cluster against several, where one Student t against the members will not do.

A cloud is a power exponential distribution (Gómez, Gómez-Villegas and Marín), whose density
exp(-δ^β) runs from heavy tails through the normal to a flat top. Gains are in BIC, as nats.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import gammaincinv, gammaln, logsumexp, softmax

from vbmix.jobs.cluster.ensemble import Members
from vbmix.jobs.cluster.members import DF, PASSES
from vbmix.jobs.cluster.views import logarithmic, rounding_variance
from vbmix.jobs.transforms import principal_axes

_POWERS = np.array([0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 10, 30])
_SHORT = 20  # rows for each column
_MOST_SCORES, _ROWS_FOR_A_SCORE = 5, 10


def gain_over_cloud(ensemble: Members) -> float:
    """Of the best member over one cloud, straight or bent along a column, which it would tile."""
    (z, one_hot, category, log_jacobian), weights = ensemble.view, ensemble.rows.sample.weights
    n, d = weights.sum(), z.shape[1]
    if not d:
        return np.inf
    floor, root = np.diag(rounding_variance(z)), np.sqrt(weights)[:, None]
    cloud = _cloud_bic(z, weights, floor)
    for column in z.T if d > 1 else ():
        powers = np.vander(column, 3)
        bend = np.outer(column**2, np.linalg.lstsq(root * powers, root * z)[0][0])
        cloud = max(cloud, _cloud_bic(z - bend, weights, floor) - (d - 1) * np.log(n) / 2)
    counts = weights @ one_hot
    cloud += counts @ np.log((counts + 0.5) / ((counts + 0.5) @ category @ category.T))
    single = ensemble.members[0][0]
    cloud += n * (log_jacobian + _offset_of_members(d)) + single.bic - single.log_likelihood
    return float(max(member.bic for kind in ensemble.members for member in kind) - cloud)


def gain_on_leading_scores(ensemble: Members, partitions: Iterable[np.ndarray]) -> float:
    """Of tied normal mixtures, started at `partitions`, over a cloud. Only for a short table.

    BIC charges each cluster for a mean in every column, which few rows cannot repay. Principal
    scores are chosen without the labels, so the test may be made on a few of them.
    """
    view, weights = ensemble.view, ensemble.rows.sample.weights
    n, d = weights.sum(), view.z.shape[1]
    if n > _SHORT * d or d < 2:
        return -np.inf
    z = logarithmic(view.z, weights, view).z
    axes = principal_axes(z, weights, int(min(_MOST_SCORES, n // _ROWS_FOR_A_SCORE + 1, d - 1)))[0]
    scores, floor, gains = z @ axes, (axes.T * rounding_variance(z)) @ axes, []
    for labels in partitions:
        for count in range(1, axes.shape[1] + 1):
            own = scores[:, :count], weights, floor[:count, :count]
            gains.append(_mixture_bic(*own, labels) - _cloud_bic(*own))
    return max(gains, default=-np.inf)


def _cloud_bic(z: np.ndarray, weights: np.ndarray, floor: np.ndarray) -> float:
    """The log likelihood at the best power, less the cost of a power other than the normal's."""
    n, half = weights.sum(), z.shape[1] / 2
    distance, log_det = _distances(z, weights[None], floor)
    shape = half / _POWERS
    # The floor counts as scatter, so that tied values cannot make the cloud narrow.
    distance = distance[0] + 2 * half - weights @ distance[0] / n
    log_scale = np.log(weights @ distance[:, None] ** _POWERS / (n * shape))
    height = gammaln(half + 1) - gammaln(shape + 1) - half * np.log(np.pi) - log_det / 2
    return float(np.max(n * (height - shape * (log_scale + 1)) - (_POWERS != 1) * np.log(n) / 2))


def _mixture_bic(
    z: np.ndarray, weights: np.ndarray, floor: np.ndarray, labels: np.ndarray
) -> float:
    """The log likelihood after EM, less the cost of the components beyond the first."""
    n, d, shares = weights.sum(), z.shape[1], labels == np.unique(labels)[:, None]
    for _ in range(PASSES // 2):
        held = shares * weights + 1e-12
        distance, log_det = _distances(z, held, floor)
        log_joint = np.log(held.sum(axis=1, keepdims=True) / n) - distance / 2
        shares = softmax(log_joint, axis=0)
    likelihood = weights @ logsumexp(log_joint, axis=0) - n * (log_det + d * np.log(2 * np.pi)) / 2
    return float(likelihood - (len(shares) - 1) * (d + 1) * np.log(n) / 2)


def _distances(z: np.ndarray, held: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, float]:
    """(K, n) squared distances in the pooled covariance, and its log determinant."""
    offset = z - (held @ z / held.sum(axis=1, keepdims=True))[:, None]
    pooled = np.sum((offset * held[..., None]).mT @ offset, axis=0) / held.sum() + floor
    return np.sum(offset @ np.linalg.inv(pooled) * offset, axis=2), np.linalg.slogdet(pooled)[1]


def _offset_of_members(d: int) -> float:
    """A member's log likelihood for a normal row, less the true one: its tails and constants."""
    distance = 2 * gammaincinv(d / 2, (np.arange(200) + 0.5) / 200)
    scale = np.linspace(0.7, 1, 31)[:, None]
    member = -(DF + d) / 2 * np.log1p(distance / (DF * scale)) - d / 2 * np.log(scale)
    return float(member.mean(axis=1).max() + d / 2 * (np.log(2 * np.pi) + 1))
