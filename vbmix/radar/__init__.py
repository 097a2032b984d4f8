"""Low-probability-of-intercept radar pulses, and features on which a mixture can sort them.

The waveforms are those of Revillon, Mohammad-Djafari and Enderli's paper on the generalized
Student-t mixture for radar waveforms, with its misprints corrected.
"""

from vbmix.radar.codes import (
    BARKER_CODES,
    barker_phases,
    frank_phases,
    p1_phases,
    p2_phases,
    p3_phases,
    p4_phases,
    zadoff_phases,
)
from vbmix.radar.features import SpectrogramPCA, fit_features
from vbmix.radar.simulation import add_noise, simulate
from vbmix.radar.stft import spectrogram
from vbmix.radar.waveforms import costas, lfm, phase_coded, qfm, standard_waveforms

__all__ = [
    "BARKER_CODES",
    "SpectrogramPCA",
    "add_noise",
    "barker_phases",
    "costas",
    "fit_features",
    "frank_phases",
    "lfm",
    "p1_phases",
    "p2_phases",
    "p3_phases",
    "p4_phases",
    "phase_coded",
    "qfm",
    "simulate",
    "spectrogram",
    "standard_waveforms",
    "zadoff_phases",
]
