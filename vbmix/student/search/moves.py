"""Split, merge and delete moves. They only propose: a short run and the bound then judge them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.pytree import select
from vbmix.student import categorical
from vbmix.student.covariance import Structure
from vbmix.student.settings import Settings
from vbmix.student.state import Posterior, StudentState

# A move is (merge, delete, split, flip the background). A number picks the candidate of that
# rank, and -1 leaves the step out. After any success the list is tried again from its top.
_REMOVALS = [(0, -1, -1, 0), (-1, 0, -1, 0), (1, -1, -1, 0), (-1, 1, -1, 0)]
_SPLITS = [(-1, -1, 0, 0), (-1, -1, 1, 0)]
_RELOCATIONS = [(0, -1, 0, 0), (-1, 0, 0, 0), (0, -1, 1, 0), (1, -1, 0, 0), (-1, 1, 0, 0)]
_FLIP = [(-1, -1, -1, 1)]


def schedule(model: Settings) -> list[tuple[int, int, int, int]]:
    """The moves worth trying for this model, in order."""
    flip = _FLIP if model.background == "auto" else []
    if model.n_components == 1:
        return flip
    if model.n_components == 2 and not model.prune:
        return [*_REMOVALS[:1], *_RELOCATIONS[1:2], *flip]
    if model.prune:
        return _REMOVALS[:2] + _SPLITS + flip + _REMOVALS[2:] + _RELOCATIONS[:2]
    return _REMOVALS[:2] + _RELOCATIONS[:2] + flip + _RELOCATIONS[2:] + _REMOVALS[2:]


def propose(
    model: Settings, key: Array, state: StudentState, attempt: Array, labelled: bool
) -> StudentState:
    """Apply the `attempt`-th move of the schedule. A step with no candidate does nothing."""
    merge, delete, split, flip = jnp.asarray(schedule(model), jnp.int32)[attempt]
    classes = np.arange(model.n_components) // model.components_per_class
    # Under labels a component may only trade places with those of its own class.
    related = (classes[:, None] == classes[None]) | (not labelled)
    structure = model.structure

    state = state.replace(active=state.active.at[:-1].set(state.occupied[:-1]))
    # An emptied slot can take a split as it is, with no need to free another.
    spare = (split >= 0) & model.spare(state.active[:-1]).any() & (not model.prune)
    state, merged = _merge(structure, state, related, jnp.where(spare, -1, merge))
    state = _delete(state, related, jnp.where(spare, -1, delete))
    state = _split(model, key, state, related, merged, jnp.where(spare, attempt, split))
    flips = (flip > 0) & jnp.all(state.frame.code == 0)
    # A deleted component may have held outliers. A background that is not needed empties itself.
    flips |= (delete >= 0) & (split < 0) & ~state.active[-1] & (model.background == "auto")
    return select(flips, flip_background(state), state)


def refilled(model: Settings, key: Array, state: StudentState) -> StudentState:
    """Split components until none is empty."""
    related, first = np.ones((model.n_components,) * 2, bool), jnp.int32(0)

    def split(_: Array, state: StudentState) -> StudentState:
        return _split(model, key, state, related, first - 1, first)

    state = state.replace(active=state.active.at[:-1].set(state.occupied[:-1]))
    return jax.lax.fori_loop(1, model.n_components, split, state)


def _ranked(scores: Array, rank: Array) -> tuple[Array, Array]:
    """The position of the `rank`-th highest score, and whether there is one."""
    position = jnp.argsort(-scores)[rank]
    return position, (rank >= 0) & (rank < len(scores)) & jnp.isfinite(scores[position])


def _merge(
    structure: Structure, state: StudentState, related: np.ndarray, rank: Array
) -> tuple[StudentState, Array]:
    """Replace the two components that overlap most by one with their joint moments."""
    posterior, active, counts = state.posterior, state.active[:-1], state.counts[:-1]
    apart = posterior.mean[:, None] - posterior.mean[None]
    if structure.diagonal:
        distance = jnp.sum(
            apart**2 / (posterior.factor**2 + posterior.common_variance())[None], axis=2
        )
    else:
        distance = jnp.einsum(
            "jki,kil,jkl->jk", apart, structure.invert(posterior.factor)[0], apart
        )
    if posterior.log_levels is not None:
        distance += categorical.separation(posterior.log_levels, state.levels)
    closeness = 1 / (distance + 1e-9) + 1 / (distance.T + 1e-9)
    eligible = np.triu(related, 1) & active[:, None] & active[None]
    pair, possible = _ranked(jnp.where(eligible, closeness, -jnp.inf).reshape(-1), rank)
    both = jnp.stack(jnp.divmod(pair, len(counts)))
    keep = both[jnp.argmax(counts[both])]

    share = counts[both] / counts[both].sum()
    mean = share @ posterior.mean[both]
    offset = posterior.mean[both] - mean[None]
    spread = structure.square(posterior.factor[both]) + structure.outer(offset, offset)
    spread = structure.restrict(structure.times(share, spread).sum(axis=0))
    merged = _reshaped(structure, posterior, keep, mean, spread, -jnp.log(share.max()))
    if posterior.log_levels is not None:
        pooled = categorical.posterior(categorical.counts(posterior.log_levels[both]).sum(axis=0))
        merged = merged.replace(log_levels=posterior.log_levels.at[keep].set(pooled))
    active = state.active.at[both].set(False).at[keep].set(True)
    changed = state.replace(posterior=merged, active=active)
    return select(possible, changed, state), jnp.where(possible, keep, -1)


def _delete(state: StudentState, related: np.ndarray, rank: Array) -> StudentState:
    """Switch off the smallest component that has a neighbour to take its rows."""
    active = state.active[:-1]
    eligible = active & (jnp.sum(related & active[None], axis=1) > 1)
    victim, possible = _ranked(jnp.where(eligible, -state.counts[:-1], -jnp.inf), rank)
    return state.replace(active=state.active.at[victim].set(state.active[victim] & ~possible))


def _split(
    model: Settings,
    key: Array,
    state: StudentState,
    related: np.ndarray,
    merged: Array,
    rank: Array,
) -> StudentState:
    """Cut the most stretched component in two along its long axis, into a free slot.

    The tables of its categories are tilted apart at random, and the short run finds the division.
    """
    structure, posterior, active = model.structure, state.posterior, state.active[:-1]
    stretch, long_axes = _long_axes(structure, key, state)
    if posterior.log_levels is not None:
        stretch += categorical.entropy(posterior.log_levels, state.levels)

    free = related & model.spare(active)[None]
    eligible = active & free.any(axis=1) & (np.arange(len(active)) != merged)
    rank = jnp.where(rank < 0, rank, rank % jnp.maximum(eligible.sum(dtype=rank.dtype), 1))
    parent, possible = _ranked(jnp.where(eligible, state.counts[:-1] * stretch, -jnp.inf), rank)
    child = jnp.argmax(free[parent])

    offset = 0.9 * long_axes[parent]
    spread = structure.square(posterior.factor[parent])
    if (own := posterior.factors) is None:
        spread -= structure.restrict(structure.outer(offset, offset))
    else:
        loadings = own.loadings.at[parent, :, _strengths(posterior)[parent].argmax()].multiply(0.44)
        posterior = posterior.replace(factors=own.replace(loadings=loadings))
    mean, halving = posterior.mean[parent], jnp.asarray(-np.log(2), offset.dtype)
    halved = _reshaped(structure, posterior, parent, mean - offset, spread, halving)
    twins = jax.tree.map(lambda field: field.at[child].set(field[parent]), halved)
    twins = twins.replace(mean=twins.mean.at[child].set(mean + offset))
    if posterior.log_levels is not None:
        held = categorical.counts(posterior.log_levels[parent])
        share = jax.random.uniform(jax.random.fold_in(key, 1), held.shape, held.dtype, 0.2, 0.8)
        halves = categorical.posterior(jnp.stack([share * held, (1 - share) * held]))
        twins = twins.replace(
            log_levels=twins.log_levels.at[jnp.stack([parent, child])].set(halves)
        )
    changed = state.replace(posterior=twins, active=state.active.at[child].set(True))
    return select(possible, changed, state)


def _long_axes(structure: Structure, key: Array, state: StudentState) -> tuple[Array, Array]:
    """(K,) how stretched each component is, and (K, d) one standard deviation along that axis."""
    posterior, active = state.posterior, state.active[:-1]
    if not posterior.mean.size:
        return jnp.zeros_like(posterior.log_dof), posterior.mean
    if posterior.factors is not None:
        strengths = _strengths(posterior)
        axes = posterior.factors.loadings[np.arange(len(active)), :, strengths.argmax(axis=1)]
        return jnp.log1p(strengths.max(axis=1)), axes
    factor = structure.dense(posterior.factor)
    precision = structure.dense(structure.invert(posterior.factor)[0])
    # Length is measured against the other clusters, blended at random with the columns' spreads.
    pooled = jnp.einsum("k,kij->ij", active.astype(factor.dtype), precision) / active.sum()
    blend = jax.random.uniform(key, (), factor.dtype) ** 2 * jnp.trace(pooled) / len(pooled)
    metric = pooled + blend * jnp.eye(len(pooled), dtype=factor.dtype)
    lengths, axes = jnp.linalg.eigh(jnp.swapaxes(factor, 1, 2) @ metric[None] @ factor)
    return jnp.log1p(lengths[:, -1]), (factor @ axes[:, :, -1:])[:, :, 0]


def _strengths(posterior: Posterior) -> Array:
    """(K, q) each factor's variance, in units of the noise."""
    assert posterior.factors is not None
    return jnp.sum((posterior.factors.loadings / posterior.factor[..., None]) ** 2, axis=1)


def _reshaped(
    structure: Structure,
    posterior: Posterior,
    slot: Array,
    mean: Array,
    spread: Array,
    growth: Array,
) -> Posterior:
    """Give one component new moments and exp(growth) times its rows."""
    factor = posterior.factor.at[slot].set(structure.factor(spread))
    return posterior.replace(
        log_concentration=posterior.log_concentration.at[slot].add(growth),
        log_mean_precision=posterior.log_mean_precision.at[slot].add(growth),
        mean=posterior.mean.at[slot].set(mean),
        factor=posterior.factor if structure.tied else factor,
    )


def flip_background(state: StudentState) -> StudentState:
    held = jnp.log(state.prior.concentration[-1] + 0.02 * state.counts.sum())
    concentration = state.posterior.log_concentration.at[-1].set(held)
    return state.replace(
        posterior=state.posterior.replace(log_concentration=concentration),
        active=state.active.at[-1].set(~state.active[-1]),
    )
