"""What counts as an array of pulses, and how to walk through a large one."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from vbmix.core.pytree import is_concrete
from vbmix.core.types import HostOrDevice

# Samples, or spectrogram cells, in one batch: a few megabytes, so that temporaries stay small.
_BATCH_CELLS = 2**20

Pulses = HostOrDevice | Sequence[complex | Sequence[complex] | HostOrDevice]  # real or I/Q samples


def as_pulses(pulses: Pulses, *, single: bool = False) -> HostOrDevice:
    """Check the shape (pulses, samples), or (samples,) if `single`. A memory map is not read."""
    if isinstance(pulses, list | tuple) and len({np.shape(pulse) for pulse in pulses}) > 1:
        raise ValueError("The pulses differ in length. Cut or pad them to one number of samples.")
    array = np.asarray(pulses) if is_concrete(pulses) else jax.numpy.asarray(pulses)
    if array.dtype.kind not in "fiuc":
        raise ValueError(f"pulses must hold real or complex numbers, not {array.dtype}.")
    if array.ndim != 2 and not (single and array.ndim == 1):
        advice = ""
        if array.ndim == 1:
            advice = " For one pulse pass pulse[None]."
        elif array.ndim == 3 and array.shape[-1] == 2:
            advice = " For I/Q pairs pass pulses[..., 0] + 1j * pulses[..., 1]."
        raise ValueError(f"pulses must have shape (pulses, samples), not {array.shape}.{advice}")
    if array.size == 0:
        raise ValueError(f"pulses is empty: its shape is {array.shape}.")
    return array


def as_finite(pulses: HostOrDevice, first: int = 0) -> HostOrDevice:
    """The samples as floating-point numbers; `first` numbers the first pulse in messages."""
    if isinstance(pulses, np.ndarray) and not np.isfinite(pulses).all():
        pulse, sample = np.argwhere(~np.isfinite(np.atleast_2d(pulses)))[0]
        raise ValueError(f"Sample {sample} of pulse {first + pulse} is NaN or infinite.")
    return pulses.astype(np.result_type(pulses.dtype, np.float32), copy=False)


def batches(n_pulses: int, cells_per_pulse: int) -> Iterator[slice]:
    """Consecutive ranges of pulses that each take little memory."""
    size = max(1, _BATCH_CELLS // cells_per_pulse)
    for start in range(0, n_pulses, size):
        yield slice(start, min(start + size, n_pulses))
