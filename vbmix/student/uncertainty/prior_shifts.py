"""How a pass would differ had the prior been centred elsewhere, by one of its own sds.

The prior pulls df toward about 20, and each scale matrix toward the others. An estimate that it
holds varies little between samples, and so its standard error alone would make an interval too
narrow. Each shift here counts in that interval as one more row does.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.pytree import zeros_like
from vbmix.student.settings import Settings
from vbmix.student.state import Posterior, StudentState
from vbmix.student.tails import TAILS


def prior_shifts(model: Settings, state: StudentState) -> Posterior:
    """Independent changes of the posterior, along a leading axis."""
    posterior, prior, tails = state.posterior, state.prior.tail, TAILS[model.tails]
    nothing = zeros_like(posterior)
    shifts = [jax.vmap(lambda own: nothing.replace(factor=own))(_of_scales(model, state))]
    if tails.has_free_rate:
        alpha = jnp.exp(tails.shape_density(posterior.tail, prior).peak()[0])
        tilts = jnp.diag(1 / (alpha * tails.prior_density(prior).peak()[1]))  # an sd of log α
        shifts.append(
            jax.vmap(lambda t: nothing.replace(tail=tails.tilted(posterior.tail, t)))(tilts)
        )
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *shifts)


def _of_scales(model: Settings, state: StudentState) -> Array:
    """Changes of the Cholesky factors, as the scatter of the prior's γ0 rows would vary."""
    structure, factor, prior = model.structure, state.posterior.factor, state.prior
    (size, d), counts = state.posterior.mean.shape, structure.share(state.counts[:-1])
    # A learned scale is evidence only as far as it was learned from other components.
    own = 0 if prior.scale is not None else counts / state.counts[:-1].sum()
    sd = jnp.sqrt(prior.dof * jnp.maximum(1 - own, 0)) * jnp.exp(-state.posterior.log_dof)
    if structure.isotropic:
        units = np.full((1, d), (2 * d) ** -0.5)
    elif structure.diagonal:
        units = np.eye(d) * 2**-0.5
    else:
        rows, columns = np.tril_indices(d)
        units = np.zeros((len(rows), d, d))
        units[np.arange(len(rows)), rows, columns] = np.where(rows == columns, 2**-0.5, 1)
    product = jnp.multiply if structure.diagonal else jnp.matmul
    changes = product(structure.times(sd, factor)[None], units.astype(factor.dtype)[:, None])
    moving = np.ones((1, size)) if structure.tied else np.eye(size)
    changes = jnp.einsum("mk,uk...->muk...", moving.astype(factor.dtype), changes)
    return changes.reshape(len(moving) * len(units), *factor.shape)
