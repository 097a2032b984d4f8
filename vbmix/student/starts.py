"""First states: varied robust ones, and the random one of the radar paper."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.compiling import quick_jit
from vbmix.core.data import Block, Data
from vbmix.core.frame import Frame, robust_frame
from vbmix.core.levels import Levels, one_hot
from vbmix.core.starts import trimmed_kmeans, weighted_mean, whiten
from vbmix.core.types import Flag, HostOrDevice, Key
from vbmix.student import categories
from vbmix.student.mstep import conjugate_update
from vbmix.student.prior import WorkingPrior, least_variance, resolve_prior
from vbmix.student.state import Posterior, Statistics, StudentState
from vbmix.student.survey import Survey, survey
from vbmix.student.tails import TAILS

if TYPE_CHECKING:
    from vbmix.student.model import StudentMixture

# Successive starts cycle through these. The lengths are coprime, so that they meet in every mix.
_WHITENING = (0.5, 0.0, 1.0)
_SHARE_OF_LIMIT = (1.0, 0.6, 0.4, 0.8, 0.2)
_LEVEL_WEIGHT = (1.4, 1.4, 3.0, 0.7, 3.0, 0.7, 1.4)  # beside numbers of unit variance


def starter(
    model: "StudentMixture", key: Key, data: Data, table: Survey | None = None
) -> Callable[..., StudentState]:
    """From a number, and perhaps a count, to that `first_state`. The table is surveyed once."""
    table = table or survey(model, data)
    return partial(_numbered, model.suited_to(data), key, data, table)


@partial(quick_jit, work="brief")
def _numbered(
    model: "StudentMixture",
    key: Key,
    data: Data,
    table: Survey,
    number: Array,
    count: Array | None = None,
) -> StudentState:
    data = jax.lax.optimization_barrier(data)  # as in `survey`
    return first_state(model, jax.random.fold_in(key, number), data, table, number, count)


def first_state(
    model: "StudentMixture",
    key: Key,
    data: Data,
    table: Survey,
    number: Array,
    count: Array | None = None,
) -> StudentState:
    """The `number`-th start. With `background="auto"`, every other one has a background.

    Given a `count`, only that many components are in use.
    """
    block, frame = data.as_one_block()._replace(weights=table.weights), table.frame
    prior = resolve_prior(model, frame, table.blur, data.levels, key)
    values = frame.standardise(block)[0]

    active: HostOrDevice = jnp.ones(model.n_components, bool)
    if count is not None:
        active = np.arange(model.n_components) < count
    elif model.prune and block.labels is None:
        share = jnp.asarray(_SHARE_OF_LIMIT)[number % len(_SHARE_OF_LIMIT)]
        active = np.arange(model.n_components) < jnp.ceil(share * model.n_components - 1e-3).astype(
            int
        )
    with_background: Flag = bool(model.background)
    if model.background == "auto":
        with_background = (number % 2 == 0) | jnp.any(frame.code != 0)

    seen = None if block.codes is None else one_hot(block.codes, data.levels)
    if model.starts == "random":
        posterior = _random_posterior(model, key, prior, values, block.weights)
        shape = (model.n_components, len(block.weights))
        membership = jax.nn.softmax(jax.random.normal(key, shape, values.dtype), axis=0)
    else:
        points = _points(table, number)
        if seen is not None:
            points = jnp.concatenate([points, _level_points(seen, data.levels, block, number)])
        membership = _partition(model, key, block, points, active)
        posterior = _from_partition(model, prior, table.filled, membership, block.weights)
    active = jnp.append(active, with_background)
    return _as_state(model, data, block, frame, prior, posterior, membership, active)


@partial(quick_jit, work="brief")
def labelled_state(model: "StudentMixture", key: Key, data: Data) -> StudentState:
    """The start that the labelled rows give, with no search. Unused labels are switched off."""
    model, block = model.suited_to(data), data.as_one_block()
    assert block.labels is not None
    frame = robust_frame(block)
    blur = least_variance(frame, data, model.learns_scale)
    prior = resolve_prior(model, frame, blur, data.levels, key)
    values, missing = frame.standardise(block)
    membership = jax.nn.one_hot(block.labels, model.n_components, dtype=data.dtype, axis=0)
    held = membership * block.weights[None]
    means = held @ values.T / jnp.maximum(held @ (~missing).T.astype(data.dtype), 1e-9)
    filled = jnp.where(missing, means.T @ membership, values) * membership.sum(axis=0)[None]
    posterior = _from_partition(
        model, prior, filled, membership, block.weights * (block.labels >= 0)
    )
    active = jnp.append(held.sum(axis=1) > 0, bool(model.background))
    return _as_state(model, data, block, frame, prior, posterior, membership, active)


def _as_state(
    model: "StudentMixture",
    data: Data,
    block: Block,
    frame: Frame,
    prior: WorkingPrior,
    posterior: Posterior,
    membership: Array,
    active: Array,
) -> StudentState:
    if block.codes is not None:
        level_counts = (membership * block.weights[None]) @ one_hot(block.codes, data.levels).T
        posterior = posterior.replace(log_levels=categories.posterior(level_counts))
    gaps = weighted_mean(jnp.isnan(block.values).astype(data.dtype), block.weights)
    return StudentState(
        frame,
        prior,
        posterior,
        active,
        weighted_mean(gaps, gaps),
        levels=data.levels,
        wide_background=True,
        shuns_strays=bool(model.background and data.n_columns and data.labels is None),
        column_gaps=gaps,
    )


def _points(table: Survey, number: Array) -> Array:
    """The filled numbers in the metric of this start."""
    if not len(table.filled):
        return table.filled
    power = jnp.asarray(_WHITENING, table.filled.dtype)[number % len(_WHITENING)]
    return whiten(table.filled, table.covariance, power)


def _level_points(seen: Array, levels: Levels, block: Block, number: Array) -> Array:
    """One-hot rows less the shares of the levels, so that a gap lies at the centre."""
    counts = seen @ block.weights
    shares = counts / jnp.maximum(categories.totals(counts, levels), 1e-20)
    observed = categories.totals(seen.T, levels).T
    weight = jnp.asarray(_LEVEL_WEIGHT, seen.dtype)[number % len(_LEVEL_WEIGHT)]
    return weight * (seen - shares[:, None] * observed)


def _partition(
    model: "StudentMixture", key: Key, block: Block, points: Array, active: HostOrDevice
) -> Array:
    allowed = jnp.broadcast_to(active[:, None], (len(active), len(block.weights)))
    if block.labels is None:
        return trimmed_kmeans(key, points, block.weights, allowed)[0]
    # A class is seeded among its own labelled rows, if it has any.
    allowed &= model.admits(block.labels)
    own = allowed & ((block.labels >= 0) & (block.weights > 0))[None]
    seed_rows = jnp.where(own.any(axis=1, keepdims=True), own, allowed)
    return trimmed_kmeans(key, points, block.weights, allowed, seed_rows)[0]


def _from_partition(
    model: "StudentMixture", prior: WorkingPrior, filled: Array, membership: Array, weights: Array
) -> Posterior:
    structure = model.structure
    held = membership * weights[None]
    count = held.sum(axis=1)
    centres = jax.vmap(weighted_mean, (None, 0))(filled, held)
    residual = filled[None] - centres[:, :, None]
    # The extra variance keeps a start from being sharper than its rough fills can justify.
    slack = structure.from_diagonal(prior.blur[None] + 1e-3)
    second = structure.scatter(held[:, None] * residual, residual) + structure.times(count, slack)
    pooled = structure.restrict(second.sum(axis=0, keepdims=True)) / count.sum()
    trimmed = jnp.maximum(weights.sum() - count.sum(), 0.01 * count.sum())
    zero = jnp.zeros_like(count)
    sums = Statistics(
        zero[0], jnp.append(count, trimmed), count, zero, jnp.zeros_like(centres), second
    )
    return conjugate_update(
        structure,
        prior,
        prior.dof * pooled if prior.scale is None else prior.scale[None],
        jnp.asarray(1e-3, count.dtype) if prior.mean_precision is None else prior.mean_precision,
        centres,
        sums,
        TAILS[model.tails].start(prior.tail, count),
    )


def _random_posterior(
    model: "StudentMixture", key: Key, prior: WorkingPrior, values: Array, weights: Array
) -> Posterior:
    """Equal shares, unit covariances, and means drawn from a normal with the table's moments."""
    n_components, structure = model.n_components, model.structure
    centre = weighted_mean(values, weights)
    residual = values - centre[:, None]
    covariance = (residual * weights[None]) @ residual.T / weights.sum()
    means = jnp.zeros((n_components, 0), values.dtype)
    if len(values):
        means = jax.random.multivariate_normal(
            key, centre, covariance, (n_components,), values.dtype, method="svd"
        )
    count = jnp.full(n_components, weights.sum() / n_components)
    return Posterior(
        log_concentration=jnp.log(prior.concentration + jnp.append(count, 0.01 * weights.sum())),
        mean=means,
        log_mean_precision=jnp.log(count),
        factor=structure.from_diagonal(jnp.ones_like(means)),
        log_dof=jnp.log(prior.dof + structure.share(count)),
        tail=TAILS[model.tails].start(prior.tail, count),
    )
