"""From envelopes to received pulses: a carrier and white Gaussian noise."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.pytree import is_concrete
from vbmix.core.types import HostOrDevice, Key, Scalar
from vbmix.radar.pulses import Pulses, as_finite, as_pulses, batches
from vbmix.radar.waveforms import SAMPLE_RATE, standard_waveforms


def add_noise(key: Key, pulses: Pulses, snr_db: float | Array) -> Array:
    """Add white Gaussian noise to (pulses, samples) or (samples,). Works under `jit` and `vmap`.

    The ratio is set for each pulse. A real one is measured by its variance, as in the paper.
    An I/Q one is measured by its mean power, and gets circular noise.

    Args:
        key: a key from `jax.random.key`.
        pulses: (pulses, samples) or (samples,), real or complex.
        snr_db: the signal-to-noise ratio, in decibels.

    Returns:
        The noisy pulses, in the same shape.

    Examples:
        >>> pulse = vbmix.radar.lfm()
        >>> print(f"{np.var(vbmix.radar.add_noise(key, pulse, snr_db=10) - pulse):.1f}")
        0.1
    """
    _check_number("snr_db", snr_db)
    return _add_noise(key, as_finite(as_pulses(pulses, single=True)), snr_db)


def simulate(
    key: Key,
    n_per_class: int,
    snr_db: float,
    *,
    waveforms: Mapping[str, HostOrDevice] | None = None,
    carrier: float = 250e6,
    sample_rate: float = SAMPLE_RATE,
    iq: bool = False,
    random_phase: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Noisy pulses of each waveform, made in batches.

    Args:
        key: a key from `jax.random.key`.
        n_per_class: pulses of each waveform.
        snr_db: the signal-to-noise ratio of `add_noise`.
        waveforms: named complex envelopes of one length, sampled at `sample_rate`. Defaults to
            `standard_waveforms`.
        carrier: in hertz. The paper's 5 GHz, sampled at 1 GHz, aliases to 0.
        sample_rate: in hertz.
        iq: keep complex samples, where the default is their real part.
        random_phase: give each pulse a carrier phase of its own.

    Returns:
        `(classes * n_per_class, samples)` pulses in single precision, class after class, and the
            position of each one's waveform in `waveforms`.

    Examples:
        >>> pulses, labels = vbmix.radar.simulate(key, n_per_class=2, snr_db=0)
        >>> print(pulses.shape, labels[:5])
        (20, 5000) [0 0 1 1 2]
    """
    checks.check_count("n_per_class", n_per_class)
    checks.check_positive("sample_rate", sample_rate)
    _check_number("snr_db", snr_db)
    _check_number("carrier", carrier)
    if waveforms is None:
        waveforms = standard_waveforms(sample_rate=sample_rate)
    if not isinstance(waveforms, Mapping) or not waveforms:
        raise ValueError("waveforms must map names to envelopes, as in {'chirp': radar.lfm()}.")
    envelopes = as_finite(as_pulses(list(waveforms.values())))
    n_classes, n_samples = envelopes.shape
    # Whole turns go before the cast to single precision, in which they would swamp the phase.
    turns = (carrier / sample_rate % 1) * np.arange(n_samples) % 1
    clean = (envelopes * np.exp(2j * np.pi * turns)).astype(np.complex64)

    labels = np.repeat(np.arange(n_classes), n_per_class)
    pulses = np.empty((len(labels), n_samples), np.complex64 if iq else np.float32)
    for rows in batches(*pulses.shape):
        numbers = np.arange(rows.start, rows.stop, dtype=np.uint32)
        pulses[rows] = _receive(key, numbers, clean[labels[rows]], snr_db, iq, random_phase)
    return pulses, labels


@partial(jax.jit, static_argnames=("iq", "random_phase"))
def _receive(
    key: Key, numbers: Array, clean: Array, snr_db: Array, iq: bool, random_phase: bool
) -> Array:
    """Each pulse draws from a key of its own, so the size of a batch changes nothing."""

    def one(number: Array, pulse: Array) -> Array:
        phase_key, noise_key = jax.random.split(jax.random.fold_in(key, number))
        if random_phase:
            pulse *= jnp.exp(2j * np.pi * jax.random.uniform(phase_key, dtype=jnp.float32))
        return _add_noise(noise_key, pulse if iq else pulse.real, snr_db)

    return jax.vmap(one)(numbers, clean)


@jax.jit
def _add_noise(key: Key, pulses: Array, snr_db: Array) -> Array:
    signal = pulses if jnp.iscomplexobj(pulses) else pulses - pulses.mean(-1, keepdims=True)
    # Squaring relative to the peak keeps very small or large units within range.
    peak = jnp.abs(signal).max(-1, keepdims=True)
    relative = jnp.abs(signal) / jnp.where(peak > 0, peak, 1)
    level = peak * jnp.sqrt(jnp.mean(relative**2, -1, keepdims=True))
    level *= 10 ** (-jnp.asarray(snr_db, level.dtype) / 20)
    return pulses + level * jax.random.normal(key, pulses.shape, pulses.dtype)


def _check_number(name: str, value: Scalar) -> None:
    if not is_concrete(value) and not np.ndim(value):
        return
    if np.ndim(value) or (one := np.asarray(value)).dtype.kind not in "fiu" or not np.isfinite(one):
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
