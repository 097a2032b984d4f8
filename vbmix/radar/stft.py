"""The magnitude of the short-time Fourier transform."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.radar.pulses import Pulses, as_finite, as_pulses

WINDOW = 1024


def spectrogram(pulses: Pulses, *, window: int = WINDOW, hop: int | None = None) -> Array:
    """STFT magnitudes under a periodic Hann window, unpadded. Works under `jit` and `vmap`.

    Args:
        pulses: (pulses, samples) or (samples,), real or complex.
        window: samples in a frame.
        hop: samples from one frame to the next. Defaults to a quarter of the window.

    Returns:
        (pulses, frames, frequencies), or (frames, frequencies) for one pulse. Frequencies ascend:
            they are `rfftfreq(window)` for real pulses and `fftshift(fftfreq(window))` for I/Q.

    Examples:
        >>> pulses, _ = vbmix.radar.simulate(key, n_per_class=2, snr_db=0)
        >>> vbmix.radar.spectrogram(pulses).shape
        (20, 16, 513)
    """
    pulses = as_finite(as_pulses(pulses, single=True))
    return magnitudes(pulses, window, resolve_hop(pulses.shape[-1], window, hop))


def resolve_hop(n_samples: int, window: int, hop: int | None) -> int:
    """Check the framing of pulses of this length, and return the hop."""
    checks.check_count("window", window, minimum=2)
    if window > n_samples:
        raise ValueError(
            f"window ({window}) is longer than the pulses ({n_samples} samples). Pass a shorter "
            "window, and check that each row is one pulse."
        )
    hop = max(1, window // 4) if hop is None else hop
    checks.check_count("hop", hop)
    return hop


@partial(jax.jit, static_argnames=("window", "hop"))
def magnitudes(pulses: Array, window: int, hop: int) -> Array:
    """`spectrogram` without the checks."""
    starts = np.arange(0, pulses.shape[-1] - window + 1, hop)
    frames = jax.vmap(
        lambda start: jax.lax.dynamic_slice_in_dim(pulses, start, window, axis=-1), out_axes=-2
    )(starts)
    hann = np.sin(np.pi * np.arange(window) / window) ** 2
    frames *= jnp.broadcast_to(jnp.asarray(hann, pulses.real.dtype), frames.shape)
    if jnp.iscomplexobj(pulses):
        return jnp.fft.fftshift(jnp.abs(jnp.fft.fft(frames)), axes=-1)
    return jnp.abs(jnp.fft.rfft(frames))
