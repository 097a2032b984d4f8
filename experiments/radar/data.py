"""The pulses of the radar experiments, and their features."""

from functools import lru_cache

import jax
import numpy as np

from experiments.radar.checkpoints import Arrays
from experiments.radar.settings import Features, Pulses
from vbmix import radar

# Independent streams of random numbers under one seed.
TRAINING, HELD_OUT, STARTS = range(3)


def stream(seed: int, purpose: int, number: int = 0) -> jax.Array:
    """The key for the `number`-th use of a stream."""
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), purpose), number)


def waveforms(printed_p1: bool) -> dict[str, np.ndarray]:
    """The ten envelopes. The misprint in P1 adds a step of 2π / L to every chip."""
    envelopes = radar.standard_waveforms()
    if printed_p1:
        envelopes["P1"] = radar.phase_coded(radar.p1_phases(64) + 2 * np.pi / 8 * np.arange(64))
    return envelopes


def simulate(
    pulses: Pulses, snr_db: float, purpose: int, per_class: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pulses and labels. One seed gives every SNR the same noise, scaled."""
    return radar.simulate(
        stream(pulses.seed, purpose),
        per_class,
        snr_db,
        waveforms=waveforms(pulses.printed_p1),
        carrier=pulses.carrier,
    )


@lru_cache(maxsize=1)  # the two sets of features at one SNR come from the same pulses
def _training_pulses(pulses: Pulses, snr_db: float) -> tuple[np.ndarray, np.ndarray]:
    return simulate(pulses, snr_db, TRAINING, pulses.per_class)


def feature_table(pulses: Pulses, snr_db: float, features: Features, held_out: int = 0) -> Arrays:
    """`x` and `labels`; with `held_out` new pulses a class, also `new_x` and `new_labels`."""
    samples, labels = _training_pulses(pulses, snr_db)
    pca = radar.fit_features(samples, **vars(features))
    table = {"x": np.asarray(pca.transform(samples), float), "labels": labels}
    if held_out:
        samples, labels = simulate(pulses, snr_db, HELD_OUT, held_out)
        table |= {"new_x": np.asarray(pca.transform(samples), float), "new_labels": labels}
    return table
