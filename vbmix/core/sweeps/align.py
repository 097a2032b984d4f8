"""`vbmix.align`: undo the switching of labels between fits."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.density import Density
from vbmix.core.pytree import is_concrete
from vbmix.core.result import Fit, FitT
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import HostOrDevice, TableLike

_EMPTY = 1e-9  # a weight


def align(fit: FitT, reference: Fit | TableLike) -> FitT:
    """The same fit, with its components in the order of another's. Works under `jit` and `vmap`.

    Components are paired so as to maximise the sum of 1 / (1 + D), where D is the Bhattacharyya
    distance of their means, scales and levels. A stray component therefore displaces no good pair.
    Those that are left over go last, and in a fit to classes each stays within its class.

    Args:
        fit: a fit of a mixture, or a batch of them.
        reference: one fit to the same columns, or (K, d) means such as the true ones of a
            simulation. It may have fewer components than `fit`.

    Returns:
        A fit with the same density and objective.

    Examples:
        >>> print(vbmix.align(fit, [[3, 3], [-3, -3]]).means[:, 0].round())
        [ 3. -3.]
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must come from vbmix.fit, not be a {type(fit).__name__}.")
    size, n_numbers = len(fit._classes_of_components()), fit.frame.spread.shape[-1]
    target: Any = reference
    if isinstance(reference, Fit):
        reference._check_single()
        shape = len(reference._classes_of_components()), len(reference.frame.spread)
        if reference.levels != fit.levels or len({fit.columns, reference.columns} - {None}) > 1:
            raise ValueError("fit and reference must have the same columns, in the same order.")
    else:
        target = np.asarray(reference, float) if is_concrete(reference) else jnp.asarray(reference)
        shape = target.shape
        if is_concrete(target) and not np.isfinite(target).all():
            raise ValueError("The means of reference must be finite.")
    if len(shape) != 2 or not 0 < shape[0] <= size or shape[1] != n_numbers:
        raise ValueError(
            f"reference must have at most {size} means of {n_numbers} columns, not shape {shape}."
        )
    return cast(FitT, _aligned(fit, target))


@partial(quick_jit, work="rowless")
def _aligned(fit: Fit, reference: Fit | HostOrDevice) -> Fit:
    from optax.assignment import hungarian_algorithm  # slow to import

    if np.ndim(fit.status):
        return jax.vmap(lambda one: _aligned(one, reference))(fit)
    ours = _Components.of(fit.density, fit)
    if isinstance(reference, Fit):
        theirs = _Components.of(reference.density, fit)
    else:
        frame = fit.frame
        means = (reference - frame.origin[None] - frame.centre[None]) / frame.spread[None]
        theirs = _Components(None, means.astype(frame.spread.dtype), None, None)
    likeness = jnp.nan_to_num(jax.lax.stop_gradient(_likeness(theirs, ours)))
    likeness = jnp.pad(likeness, ((0, likeness.shape[1] - len(likeness)), (0, 0)))
    classes = fit._classes_of_components()
    places, components = hungarian_algorithm(
        jnp.where(classes[:, None] == classes[None], -likeness, len(likeness))
    )
    return fit._reordered(components[jnp.argsort(places)])


class _Components(NamedTuple):
    """In one fit's standard units. What is None is not known."""

    weights: Array | None  # (K,)
    means: Array  # (K, d)
    scales: Array | None  # (K, d) variances, or (K, d, d)
    levels: Array | None  # (K, all levels) probabilities

    @staticmethod
    def of(density: Density, units: Fit) -> "_Components":
        shift, ratio = (part[None] for part in density.frame.map_to(units.frame))
        (weights, means), scales = density.components(), density.dispersions()
        scales *= ratio**2 if scales.ndim == 2 else ratio[:, :, None] * ratio[:, None]
        log_levels = getattr(density, "log_levels", None)
        levels = None if log_levels is None else jnp.exp(log_levels)
        return _Components(weights, shift + ratio * means, scales, levels)


def _likeness(theirs: _Components, ours: _Components) -> Array:
    """(their K, our K) from 1 for equal components, to 0 where either is empty."""
    assert ours.weights is not None and ours.scales is not None
    apart, own = theirs.means[:, None] - ours.means[None], ours.scales[None]
    other = own if theirs.scales is None else theirs.scales[:, None]
    if own.ndim == other.ndim == 4:
        pooled = jnp.broadcast_to((own + other) / 2, (*apart.shape, apart.shape[-1]))
        distance = jnp.sum(apart * jnp.linalg.solve(pooled, apart[..., None])[..., 0], axis=2)
        volumes = [jnp.linalg.slogdet(one)[1] for one in (pooled, own, other)]
    else:
        own, other = (a if a.ndim == 3 else jnp.einsum("jkii->jki", a) for a in (own, other))
        distance = jnp.sum(2 * apart**2 / (own + other), axis=2)
        volumes = [jnp.log(one).sum(axis=2) for one in ((own + other) / 2, own, other)]
    distance = distance / 8 + volumes[0] / 2 - (volumes[1] + volumes[2]) / 4
    present = (ours.weights > _EMPTY)[None]
    if theirs.weights is not None:
        present &= (theirs.weights > _EMPTY)[:, None]
        distance += _hellinger(theirs.weights[:, None], ours.weights[:, None])
    if theirs.levels is not None and ours.levels is not None:
        distance += _hellinger(theirs.levels, ours.levels)
    return jnp.where(present, 1 / (1 + distance), 0)


def _hellinger(first: Array, second: Array) -> Array:
    return jnp.sum((jnp.sqrt(first)[:, None] - jnp.sqrt(second)[None]) ** 2, axis=2) / 2
