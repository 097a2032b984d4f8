"""A pruned fit without its emptied components, whose passes cost as much as the others'."""

import jax
import numpy as np

from vbmix.core.planning import bucket
from vbmix.core.types import HostOrDevice
from vbmix.student.result import StudentFit
from vbmix.student.state import StudentState


def compacted(fit: StudentFit) -> StudentFit:
    """`fit` must have its largest components first. Sizes are rounded, to share programs."""
    whole, state = fit.model.n_components, jax.device_get(fit.state)
    size = min(bucket(int(fit.n_clusters), 2), whole)

    def cut(field: np.ndarray) -> np.ndarray:
        return np.concatenate([field[:size], field[whole:]])  # the background is last

    posterior, active = jax.tree.map(cut, (state.posterior, state.active))
    prior = state.prior.replace(concentration=cut(state.prior.concentration))
    state = state.replace(posterior=posterior, active=active, prior=prior)
    return fit.replace(model=fit.model.replace(n_components=size), state=state)


def padded(lean: StudentState, full: StudentState) -> StudentState:
    """`lean` with the components that were cut from `full` back in place, switched off."""
    size, whole = len(lean.posterior.mean), len(full.posterior.mean)

    def fill(own: HostOrDevice, spare: HostOrDevice) -> np.ndarray:
        return np.concatenate([own[:size], spare[size:whole], own[size:]])

    lean, full = jax.device_get((lean, full))
    posterior = jax.tree.map(fill, lean.posterior, full.posterior)
    active = fill(lean.active, np.zeros_like(full.active))
    return lean.replace(posterior=posterior, active=active, prior=full.prior)
