import numpy as np
import pytest
from scipy import signal

from vbmix import radar


def megahertz(envelope):
    """The instantaneous frequency of an envelope sampled at 1 GHz."""
    return np.angle(envelope[1:] * envelope[:-1].conj()) / (2 * np.pi) * 1e3


def test_lfm_is_scipys_chirp():
    time = np.arange(800) / 2e8
    expected = signal.chirp(time, f0=-25e6, t1=4e-6, f1=25e6)
    envelope = radar.lfm(bandwidth=50e6, duration=4e-6, sample_rate=2e8)
    np.testing.assert_allclose((envelope / envelope[0]).real, expected, atol=1e-9)
    assert megahertz(radar.lfm())[[0, -1]] == pytest.approx([-125, 125], abs=0.1)


def test_qfm_frequency_is_a_parabola_one_bandwidth_high():
    place = np.arange(0.5, 4999) / 5000
    np.testing.assert_allclose(megahertz(radar.qfm()), -62.5 + 250 * place**2, atol=1e-3)


def test_costas_tones_have_a_difference_triangle_without_repeats():
    tones = np.array([np.median(chip) for chip in np.array_split(megahertz(radar.costas()), 7)])
    np.testing.assert_allclose(np.sort(tones), np.arange(-3, 4) * 250 / 7, atol=1e-6)
    hops = np.rint(tones / (250 / 7))
    for lag in range(1, 7):
        assert len(np.unique(hops[lag:] - hops[:-lag])) == 7 - lag


def test_textbook_costas_spacing_has_low_sidelobes():
    envelope = radar.costas(bandwidth=7**2 / 5e-6)
    correlation = np.abs(signal.correlate(envelope, envelope))[4999:] / 5000
    sidelobes = correlation[signal.argrelmax(correlation)]
    assert 20 * np.log10(sidelobes.max()) == pytest.approx(-13.7, abs=0.1)


def test_chips_share_the_samples_evenly():
    envelope = radar.phase_coded([0.0, 1.0, 2.0], duration=10, sample_rate=1)
    np.testing.assert_allclose(np.angle(envelope), [0, 0, 0, 0, 1, 1, 1, 2, 2, 2])


def test_standard_waveforms_carry_the_code_they_are_named_after():
    waveforms = radar.standard_waveforms()
    assert " ".join(waveforms) == "LFM QFM Costas Barker Frank P1 P2 Zadoff P3 P4"
    np.testing.assert_allclose(np.abs(list(waveforms.values())), np.ones((10, 5000)))
    for name in list(waveforms)[3:]:
        phases = getattr(radar, f"{name.lower()}_phases")()
        middles = ((np.arange(len(phases)) + 0.5) * 5000 / len(phases)).astype(int)
        np.testing.assert_allclose(waveforms[name][middles], np.exp(1j * phases))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: radar.costas((1, 2, 3)), "repeats at lag 1"),
        (lambda: radar.costas((0, 2, 1)), "from 1 to M"),
        (lambda: radar.lfm(bandwidth=2e9), "exceeds sample_rate"),
        (lambda: radar.qfm(duration=-1.0), "duration"),
        (lambda: radar.phase_coded(radar.frank_phases(), duration=1e-8), "at least 64"),
        (lambda: radar.phase_coded([1j, -1j]), "real angles"),
        (lambda: radar.phase_coded([0, np.nan]), "finite"),
    ],
)
def test_bad_settings_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
