"""First states: varied robust ones, and the random one of the radar paper."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.columns.codes import Levels, one_hot
from vbmix.core.data.frame import Frame, robust_frame
from vbmix.core.data.layout import Block, Data
from vbmix.core.numerics.kmeans import (
    fill_and_trim,
    principal_loadings,
    regress_scarce,
    trimmed_kmeans,
    weighted_mean,
    whiten,
)
from vbmix.core.pytree import not_constant
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import Flag, HostOrDevice, Key
from vbmix.core.warm_start import nearest_means
from vbmix.student import background, categorical
from vbmix.student.intervals.truncated_t import truncated_t
from vbmix.student.prior import WorkingPrior, variance_floor
from vbmix.student.settings import Settings, resolve_prior
from vbmix.student.state import Factors, Posterior, Statistics, StudentState
from vbmix.student.tails import TAILS
from vbmix.student.updates import conjugate_update

# Successive starts cycle through these. The lengths are coprime, so that they meet in every mix.
_WHITENING = (0.5, 0.0, 1.0)
_SHARE_OF_LIMIT = (1.0, 0.6, 0.4, 0.8, 0.2)
_LEVEL_WEIGHT = (1.4, 1.4, 3.0, 0.7, 3.0, 0.7, 1.4)  # beside numbers of unit variance
_SCORES, _STEPS, _FAR = 16, 4, 12  # principal scores; power iterations; standard units
_REFILLS, _RIDGE = 12, 0.05


class StartSummary(NamedTuple):
    """A table's units, and one rough Gaussian in them."""

    frame: Frame
    variance_floor: Array  # (d,) the least variances
    weights: Array  # (n,) of the rows, for seeding
    filled: Array  # (d, n) the numbers, with their gaps filled
    points: Array  # the same, or under factor covariances their leading principal scores
    covariance: Array  # of the points
    fill_variance: Array  # (d,) what the fills of a seldom observed column leave out


def summarise_for_starts(model: Settings, data: Data) -> StartSummary:
    """Models that differ only in their components share its program."""
    model = model.suited_to(data)
    return _summarise(data, model.learns_scale, bool(model.background), model.rank)


@partial(quick_jit, static_argnums=(1, 2, 3), work="brief")
def _summarise(data: Data, learns_scale: bool, has_background: bool, rank: int) -> StartSummary:
    data = not_constant(data)
    frame = robust_frame(data.unblanked().as_one_block())
    (values, missing), weights = _first_values(frame, data, not rank), data.weights.reshape(-1)
    if has_background:
        # Rows with a code such as 9999 are so alike that a cluster seeded there would stay.
        weights *= jnp.where(background.is_code(frame, values).any(axis=0), 1e-9, 1)
    filled, points, fill_variance = values, values, jnp.zeros_like(frame.spread)
    if rank:
        filled = jnp.clip(values, -_FAR, _FAR)
        centred = filled - weighted_mean(filled, weights)[:, None]
        axes = principal_loadings(
            centred, weights / weights.sum(), min(_SCORES, len(values)), _STEPS
        )
        points = axes / (jnp.linalg.norm(axes, axis=1, keepdims=True) + 1e-12) @ centred
    covariance = (points * weights[None]) @ points.T / weights.sum() if rank else points @ points.T
    if len(values) and not rank:
        filled, _, covariance = fill_and_trim(values, missing, weights)
        filled, fill_variance = regress_scarce(*jax.lax.stop_gradient((filled, missing, weights)))
    points = points if rank else filled
    floor = variance_floor(frame, data.unblanked(), learns_scale, rank)
    return StartSummary(frame, floor, weights, filled, points, covariance, fill_variance)


def _first_values(frame: Frame, data: Data, linked: bool) -> tuple[Array, Array]:
    """`standardise`, with each interval cell at its mean under one rough Gaussian.

    Left at a common limit, those cells would become a cluster of their own.
    """
    block = data.as_one_block()
    values, missing = frame.standardise(data.at_points().as_one_block())
    if (bounds := frame.standardise_bounds(block)) is None:
        return values, missing
    values, bounds, weights = jax.lax.stop_gradient((values, bounds, block.weights))
    shares, placed = weights / weights.sum(), bounds.censored & ~missing

    def refill(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, unexplained = carry
        residual = (near := jnp.clip(cells, -_FAR, _FAR)) - (mean := near @ shares)[:, None]
        variance, centre = residual**2 @ shares + unexplained, mean[:, None]
        if linked:
            covariance = (residual * shares[None]) @ residual.T
            precision = jnp.linalg.inv(covariance + jnp.diag(unexplained + _RIDGE * variance))
            variance = 1 / jnp.diag(precision)
            centre = near - variance[:, None] * (precision @ residual)
        sd = jnp.sqrt(variance)[:, None]
        t = truncated_t((bounds.lower - centre) / sd, (bounds.upper - centre) / sd, 0 * sd)
        cells = jnp.where(placed, (cells + centre + sd * t.mean) / 2, cells)
        return cells, variance * (jnp.where(placed, t.variance, 0) @ shares) + 1e-3

    start = values, jnp.full_like(values[:, 0], 0.1)
    return jax.lax.fori_loop(0, _REFILLS, refill, start)[0], missing


def starter(
    model: Settings, key: Key, data: Data, summary: StartSummary | None = None
) -> Callable[..., StudentState]:
    """From a number, and perhaps a count, to that `first_state`. The table is summarised once."""
    summary = summary or summarise_for_starts(model, data)
    return partial(_numbered, model.suited_to(data), key, data, summary)


@partial(quick_jit, work="brief")
def _numbered(
    model: Settings,
    key: Key,
    data: Data,
    summary: StartSummary,
    number: Array,
    count: Array | None = None,
) -> StudentState:
    data = not_constant(data)
    return first_state(model, jax.random.fold_in(key, number), data, summary, number, count)


def first_state(
    model: Settings,
    key: Key,
    data: Data,
    summary: StartSummary,
    number: Array,
    count: Array | None = None,
) -> StudentState:
    """The `number`-th start. With `background="auto"`, every other one has a background.

    Given a `count`, only that many components are in use.
    """
    block, frame = data.as_one_block()._replace(weights=summary.weights), summary.frame
    prior = resolve_prior(model, frame, summary.variance_floor, data.levels, key)
    values = frame.standardise(data.at_points().as_one_block())[0]

    if count is None and model.prune and block.labels is None:
        share = jnp.asarray(_SHARE_OF_LIMIT)[number % len(_SHARE_OF_LIMIT)]
        count = jnp.ceil(share * model.n_usable - 1e-3).astype(np.int32)
    active = jnp.arange(model.n_components, dtype=np.int32) < (
        model.n_usable if count is None else count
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
        points = _points(summary, number)
        if seen is not None:
            points = jnp.concatenate([points, _level_points(seen, data.levels, block, number)])
        membership = _partition(model, key, block, points, active)
        posterior = _from_partition(
            model, prior, summary.filled, summary.fill_variance, membership, block.weights
        )
    active = jnp.append(active, with_background)
    return _as_state(model, data, block, frame, prior, posterior, membership, active)


@partial(quick_jit, work="brief")
def labelled_state(model: Settings, key: Key, data: Data) -> StudentState:
    """The start that the labelled rows give, with no search. Unused labels are switched off."""
    model, block = model.suited_to(data), data.as_one_block()
    assert block.labels is not None
    frame = robust_frame(block)
    floor = variance_floor(frame, data, model.learns_scale, model.rank)
    prior = resolve_prior(model, frame, floor, data.levels, key)
    values, missing = _first_values(frame, data, not model.rank)
    membership = jax.nn.one_hot(block.labels, model.n_components, dtype=data.dtype, axis=0)
    held = membership * block.weights[None]
    means = held @ values.T / jnp.maximum(held @ (~missing).T.astype(data.dtype), 1e-9)
    filled = jnp.where(missing, means.T @ membership, values) * membership.sum(axis=0)[None]
    weights, fill_variance = block.weights * (block.labels >= 0), jnp.zeros_like(frame.spread)
    if len(values) and not model.rank:
        residual, fill_variance = regress_scarce(filled - means.T @ membership, missing, weights)
        filled += jnp.where(missing, residual, 0)
    posterior = _from_partition(model, prior, filled, fill_variance, membership, weights)
    active = jnp.append(held.sum(axis=1) > 0, bool(model.background))
    return _as_state(model, data, block, frame, prior, posterior, membership, active)


def state_from_fit(model: Settings, key: Key, data: Data, old: StudentState) -> StudentState:
    """The parameters of `old`, in the units, prior, tails and structure of this model and table."""
    block, structure, posterior = data.as_one_block(), model.structure, old.posterior
    frame = robust_frame(block)
    prior = resolve_prior(
        model, frame, variance_floor(frame, data, model.learns_scale, model.rank), data.levels, key
    )
    (shift, ratio), counts = old.frame.map_to(frame), old.counts
    mean, own = shift[None] + ratio[None] * posterior.mean, posterior.factors
    if own is not None:
        own = own.replace(loadings=ratio[None, :, None] * own.loadings)
    kept = own if own is not None and own.loadings.shape[2] == model.rank else None
    # The scale matrices are root root' + diag(noise).
    root = jnp.zeros((*mean.shape, 0)) if own is None or kept else own.loadings
    noise = jnp.zeros_like(mean)
    if posterior.factor.ndim == 2:
        noise = (ratio[None] * posterior.factor) ** 2
    else:
        root = ratio[None, :, None] * posterior.factor
    scale = structure.restrict(structure.scatter(root, root) + structure.from_diagonal(noise))
    tail = TAILS[model.tails].start(prior.tail, counts[:-1])
    if tail.shape == posterior.tail.shape:  # each treatment has a width of its own
        tail = posterior.tail
    else:
        theirs = next(
            t
            for t in TAILS.values()
            if t.start(prior.tail, counts[:-1]).shape == posterior.tail.shape
        )
        moments = theirs.moments(posterior.tail, old.prior.tail, "importance")
        scale = structure.times(inflation := moments.beta / moments.alpha, scale)
        kept = kept and kept.replace(loadings=kept.loadings * jnp.sqrt(inflation)[:, None, None])
    if structure.tied:
        scale = structure.share((counts[:-1] / counts[:-1].sum())[:, None, None] * scale)
    # A background that the old search could not have chosen gets a share to grow from.
    new = bool(model.background) and data.labels is None and not old.penalises_spurious
    on = old.active[-1] | new if model.background == "auto" else jnp.asarray(model.background)
    counts = counts.at[-1].set(jnp.where(on & ~old.active[-1], 0.02 * counts.sum(), counts[-1]))
    posterior = posterior.replace(
        log_concentration=jnp.log(prior.concentration + counts),
        mean=mean,
        factor=structure.factor(scale),
        factors=kept,
        log_dof=jnp.log(prior.dof + structure.share(counts[:-1])),
        tail=tail,
    )
    posterior = jax.tree.map(lambda field: field.astype(data.dtype), posterior)
    nearest = jax.nn.one_hot(
        nearest_means(frame, data.at_points().as_one_block(), posterior.mean),
        len(mean),
        dtype=data.dtype,
    )
    active = old.active[:-1]
    if model.n_active is not None:  # its largest components stay
        active &= jnp.argsort(jnp.argsort(-counts[:-1])) < model.n_active
    return _as_state(model, data, block, frame, prior, posterior, nearest.T, jnp.append(active, on))


def _as_state(
    model: Settings,
    data: Data,
    block: Block,
    frame: Frame,
    prior: WorkingPrior,
    posterior: Posterior,
    membership: Array,
    active: Array,
) -> StudentState:
    if model.rank and posterior.factors is None:
        rough = block._replace(values=data.at_points().as_one_block().values)
        posterior = _with_factors(model, prior, posterior, frame, rough, membership)
    if block.codes is not None and posterior.log_levels is None:
        level_counts = (membership * block.weights[None]) @ one_hot(block.codes, data.levels).T
        posterior = posterior.replace(log_levels=categorical.posterior(level_counts))
    gaps = weighted_mean(jnp.isnan(block.values).astype(data.dtype), block.weights)
    return StudentState(
        frame,
        prior,
        posterior,
        active,
        weighted_mean(gaps, gaps),
        levels=data.levels,
        wide_background=True,
        penalises_spurious=bool(model.background and data.n_columns and data.labels is None),
        column_gaps=gaps,
    )


def _with_factors(
    model: Settings,
    prior: WorkingPrior,
    diagonal: Posterior,
    frame: Frame,
    block: Block,
    membership: Array,
) -> Posterior:
    """Move each component's variance along its leading principal axes into its loadings."""
    values, missing = jax.lax.stop_gradient(frame.standardise(block))
    held = membership * block.weights[None]
    cells = held @ (~missing).T.astype(held.dtype)

    def axes(own: tuple[Array, Array, Array]) -> Array:
        mean, sd, weights = own
        scores = jnp.where(missing, 0, jnp.clip((values - mean[:, None]) / sd[:, None], -6, 6))
        return principal_loadings(scores, weights / (weights.sum() + 1), model.rank, _STEPS).T

    shares = jax.lax.map(axes, jax.lax.stop_gradient((diagonal.mean, diagonal.factor, held)))
    noise = diagonal.factor * jnp.sqrt(jnp.maximum(1 - jnp.sum(shares**2, axis=2), 0.05))
    log_variance = jnp.repeat(-jnp.log1p(cells)[..., None], model.rank + 1, axis=2)
    own = Factors(diagonal.factor[..., None] * shares, log_variance, jnp.log(prior.dof + cells))
    return diagonal.replace(factor=noise, factors=own)


def _points(summary: StartSummary, number: Array) -> Array:
    """The filled numbers in the metric of this start."""
    if not len(summary.filled):
        return summary.filled
    power = jnp.asarray(_WHITENING, summary.filled.dtype)[number % len(_WHITENING)]
    return whiten(summary.points, summary.covariance, power)


def _level_points(seen: Array, levels: Levels, block: Block, number: Array) -> Array:
    """One-hot rows less the shares of the levels, so that a gap lies at the centre."""
    counts = seen @ block.weights
    shares = counts / jnp.maximum(categorical.totals(counts, levels), 1e-20)
    observed = categorical.totals(seen.T, levels).T
    weight = jnp.asarray(_LEVEL_WEIGHT, seen.dtype)[number % len(_LEVEL_WEIGHT)]
    return weight * (seen - shares[:, None] * observed)


def _partition(
    model: Settings, key: Key, block: Block, points: Array, active: HostOrDevice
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
    model: Settings,
    prior: WorkingPrior,
    filled: Array,
    fill_variance: Array,
    membership: Array,
    weights: Array,
) -> Posterior:
    structure = model.structure
    held = membership * weights[None]
    count = held.sum(axis=1)
    centres = jax.vmap(weighted_mean, (None, 0))(filled, held)
    residual = filled[None] - centres[:, :, None]
    # The extra variance keeps a start from being sharper than its rough fills can justify.
    slack = structure.from_diagonal((prior.variance_floor + 1e-3 + fill_variance)[None])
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
    model: Settings, key: Key, prior: WorkingPrior, values: Array, weights: Array
) -> Posterior:
    """Equal shares, unit covariances, and means drawn from a normal with the table's moments."""
    n_components, structure = model.n_components, model.structure
    centre = weighted_mean(values, weights)
    residual = values - centre[:, None]
    means = jnp.zeros((n_components, 0), values.dtype)
    if model.rank:
        mix = jax.random.normal(key, (n_components, len(weights)), values.dtype)
        means = centre[None] + (mix * jnp.sqrt(weights / weights.sum())[None]) @ residual.T
    elif len(values):
        covariance = (residual * weights[None]) @ residual.T / weights.sum()
        means = jax.random.multivariate_normal(
            key, centre, covariance, (n_components,), values.dtype, method="svd"
        )
    usable = jnp.arange(n_components, dtype=np.int32) < model.n_usable
    count = jnp.where(usable, weights.sum() / usable.sum(dtype=weights.dtype), 1e-9)
    return Posterior(
        log_concentration=jnp.log(prior.concentration + jnp.append(count, 0.01 * weights.sum())),
        mean=means,
        log_mean_precision=jnp.log(count),
        factor=structure.from_diagonal(jnp.ones_like(means)),
        log_dof=jnp.log(prior.dof + structure.share(count)),
        tail=TAILS[model.tails].start(prior.tail, count),
    )
