"""Complex envelopes of modulus 1. Frequencies are in hertz and durations in seconds.

They are NumPy complex128 whatever JAX's precision, since a chirp's phase runs to thousands of
radians. Conjugate an envelope to sweep downwards.
"""

from collections.abc import Sequence

import numpy as np

from vbmix.core import checks
from vbmix.core.types import Numbers
from vbmix.radar import codes

BANDWIDTH, DURATION, SAMPLE_RATE = 250e6, 5e-6, 1e9


def lfm(
    *, bandwidth: float = BANDWIDTH, duration: float = DURATION, sample_rate: float = SAMPLE_RATE
) -> np.ndarray:
    """(samples,) a linear sweep from -bandwidth / 2 to bandwidth / 2.

    Args:
        bandwidth: in hertz, at most `sample_rate`.
        duration: of the pulse, in seconds.
        sample_rate: in hertz. There are `duration * sample_rate` samples, rounded.

    Returns:
        A complex envelope of modulus 1.

    Examples:
        >>> hertz = np.diff(np.unwrap(np.angle(vbmix.radar.lfm()))) * 1e9 / (2 * np.pi)
        >>> print(np.round(hertz[[0, -1]] / 1e6))
        [-125.  125.]
    """
    _check_bandwidth(bandwidth, sample_rate)
    time = _centred_time(duration, sample_rate)
    return np.exp(1j * np.pi * bandwidth / duration * time**2)


def qfm(
    *, bandwidth: float = BANDWIDTH, duration: float = DURATION, sample_rate: float = SAMPLE_RATE
) -> np.ndarray:
    """(samples,) a quadratic sweep from -bandwidth / 4 to 3 bandwidth / 4.

    Args:
        bandwidth: in hertz, at most `sample_rate`.
        duration: of the pulse, in seconds.
        sample_rate: in hertz. There are `duration * sample_rate` samples, rounded.

    Returns:
        A complex envelope of modulus 1.

    Examples:
        >>> envelope = vbmix.radar.qfm(bandwidth=100e6)
        >>> hertz = np.diff(np.unwrap(np.angle(envelope))) * 1e9 / (2 * np.pi)
        >>> print(np.round(hertz[[0, -1]] / 1e6))
        [-25.  75.]
    """
    linear = lfm(bandwidth=bandwidth, duration=duration, sample_rate=sample_rate)
    time = _centred_time(duration, sample_rate)
    return linear * np.exp(1j * np.pi * 2 * bandwidth / (3 * duration**2) * time**3)


def costas(
    hops: Sequence[int] = (4, 7, 1, 6, 5, 2, 3),
    *,
    bandwidth: float = BANDWIDTH,
    duration: float = DURATION,
    sample_rate: float = SAMPLE_RATE,
) -> np.ndarray:
    """(samples,) M tones in the order `hops`, a Costas permutation of 1 to M.

    The tones are bandwidth / M apart and centred on zero. `bandwidth=M**2 / duration` gives the
    textbook spacing of one cycle a chip, which has no grating lobes.

    Args:
        hops: (M,) the tone of each chip.
        bandwidth: in hertz, at most `sample_rate`.
        duration: of the pulse, in seconds.
        sample_rate: in hertz. There are `duration * sample_rate` samples, rounded.

    Returns:
        A complex envelope of modulus 1.

    Examples:
        >>> envelope = vbmix.radar.costas((1, 3, 2), bandwidth=300e6)
        >>> print(round(np.angle(envelope[1] / envelope[0]) * 1e3 / (2 * np.pi)))  # in MHz
        -100
    """
    _check_bandwidth(bandwidth, sample_rate)
    order = _as_costas(hops)
    chip = _chip_of_sample(len(order), duration, sample_rate)
    frequency = (order - (len(order) + 1) / 2) * bandwidth / len(order)
    time_in_chip = np.arange(len(chip)) / sample_rate - chip * duration / len(order)
    return np.exp(2j * np.pi * frequency[chip] * time_in_chip)


def phase_coded(
    phases: Numbers, *, duration: float = DURATION, sample_rate: float = SAMPLE_RATE
) -> np.ndarray:
    """(samples,) chips of equal length that hold the given phases, in radians.

    Args:
        phases: (chips,) such as those of `barker_phases`.
        duration: of the pulse, in seconds.
        sample_rate: in hertz. There are `duration * sample_rate` samples, rounded.

    Returns:
        A complex envelope of modulus 1.

    Examples:
        >>> print(vbmix.radar.phase_coded([0, np.pi], duration=4e-9).real)
        [ 1.  1. -1. -1.]
    """
    phases = np.asarray(phases)
    if phases.ndim != 1 or not phases.size or phases.dtype.kind not in "fiu":
        raise ValueError(
            "phases must be a vector of real angles, one for each chip, not "
            f"{phases.dtype} of shape {phases.shape}."
        )
    if not np.isfinite(phases).all():
        raise ValueError("phases must be finite.")
    return np.exp(1j * phases.astype(float))[_chip_of_sample(len(phases), duration, sample_rate)]


def standard_waveforms(
    *, bandwidth: float = BANDWIDTH, duration: float = DURATION, sample_rate: float = SAMPLE_RATE
) -> dict[str, np.ndarray]:
    """The paper's ten envelopes by name, in the order of its confusion matrix.

    Args:
        bandwidth: of LFM, QFM and Costas, in hertz; at most `sample_rate`.
        duration: of the pulse, in seconds.
        sample_rate: in hertz. There are `duration * sample_rate` samples, rounded.

    Returns:
        A (samples,) complex envelope for each name.

    Examples:
        >>> print(*vbmix.radar.standard_waveforms())
        LFM QFM Costas Barker Frank P1 P2 Zadoff P3 P4
    """
    timing = {"duration": duration, "sample_rate": sample_rate}
    phase_codes = {
        "Barker": codes.barker_phases(),
        "Frank": codes.frank_phases(),
        "P1": codes.p1_phases(),
        "P2": codes.p2_phases(),
        "Zadoff": codes.zadoff_phases(),
        "P3": codes.p3_phases(),
        "P4": codes.p4_phases(),
    }
    return {
        "LFM": lfm(bandwidth=bandwidth, **timing),
        "QFM": qfm(bandwidth=bandwidth, **timing),
        "Costas": costas(bandwidth=bandwidth, duration=duration, sample_rate=sample_rate),
        **{name: phase_coded(phases, **timing) for name, phases in phase_codes.items()},
    }


def _count_samples(duration: float, sample_rate: float, at_least: int) -> int:
    checks.check_positive("duration", duration)
    checks.check_positive("sample_rate", sample_rate)
    n_samples = round(duration * sample_rate)
    if n_samples < at_least:
        raise ValueError(
            f"{duration:g} s at {sample_rate:g} Hz is {n_samples} samples, but this waveform needs "
            f"at least {at_least}. Raise duration or sample_rate."
        )
    return n_samples


def _centred_time(duration: float, sample_rate: float) -> np.ndarray:
    return np.arange(_count_samples(duration, sample_rate, 2)) / sample_rate - duration / 2


def _chip_of_sample(n_chips: int, duration: float, sample_rate: float) -> np.ndarray:
    n_samples = _count_samples(duration, sample_rate, n_chips)
    return np.arange(n_samples) * n_chips // n_samples


def _check_bandwidth(bandwidth: float, sample_rate: float) -> None:
    checks.check_positive("bandwidth", bandwidth)
    checks.check_positive("sample_rate", sample_rate)
    if bandwidth > sample_rate:
        raise ValueError(
            f"bandwidth ({bandwidth:g} Hz) exceeds sample_rate ({sample_rate:g} Hz), so the "
            "waveform would alias onto itself."
        )


def _as_costas(hops: Sequence[int]) -> np.ndarray:
    order = np.asarray(hops)
    if order.ndim != 1 or not order.size or sorted(order) != list(range(1, len(order) + 1)):
        raise ValueError(f"hops must hold each number from 1 to M once, not {hops!r}.")
    order = order.astype(int)
    for lag in range(1, len(order)):
        if len(set(order[lag:] - order[:-lag])) < len(order) - lag:
            raise ValueError(f"hops is not a Costas sequence: a difference repeats at lag {lag}.")
    return order
