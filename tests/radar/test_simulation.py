import jax
import numpy as np
import pytest
from scipy import stats

from vbmix import radar

KEY = jax.random.key(0)
ENVELOPES = np.array(list(radar.standard_waveforms().values()))
ON_CARRIER = ENVELOPES * np.exp(2j * np.pi * 250e6 * np.arange(5000) / 1e9)


def decibels(signal_power, noise):
    return 10 * np.log10(signal_power / np.mean(np.abs(noise) ** 2, axis=-1))


@pytest.mark.parametrize("snr_db", [-15.0, 0.0])
def test_real_pulses_have_the_asked_snr_and_white_gaussian_noise(snr_db):
    pulses, labels = radar.simulate(KEY, 4, snr_db)
    np.testing.assert_array_equal(labels, np.repeat(np.arange(10), 4))
    noise = pulses - ON_CARRIER.real[labels]
    assert decibels(0.5, noise.reshape(10, -1)) == pytest.approx(snr_db, abs=0.2)
    assert stats.normaltest(noise.ravel()).pvalue > 1e-3
    assert abs(np.corrcoef(noise[:, 1:].ravel(), noise[:, :-1].ravel())[0, 1]) < 0.01
    assert np.abs(np.corrcoef(noise) - np.eye(40)).max() < 0.08


def test_iq_noise_is_circular():
    pulses, labels = radar.simulate(KEY, 4, -5.0, iq=True)
    noise = (pulses - ON_CARRIER[labels]).ravel()
    assert decibels(1, noise) == pytest.approx(-5, abs=0.05)
    assert abs(np.mean(noise**2)) < 0.01 * np.var(noise)


def test_the_papers_carrier_aliases_to_zero():
    pulses, labels = radar.simulate(KEY, 4, 200.0, carrier=5e9)
    np.testing.assert_allclose(pulses, ENVELOPES.real[labels], atol=1e-6)


def test_random_phase_turns_each_pulse_as_a_whole():
    tone = {"tone": np.ones(16)}
    pulses, _ = radar.simulate(
        KEY, 300, 200.0, waveforms=tone, carrier=0, iq=True, random_phase=True
    )
    np.testing.assert_allclose(pulses, np.repeat(pulses[:, :1], 16, axis=1), atol=1e-6)
    assert stats.kstest(np.angle(pulses[:, 0]), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3


def test_batch_size_changes_nothing(monkeypatch):
    whole, _ = radar.simulate(KEY, 4, 0.0)
    monkeypatch.setattr("vbmix.radar.pulses._BATCH_CELLS", 20 * 5000)
    np.testing.assert_allclose(radar.simulate(KEY, 4, 0.0)[0], whole, atol=1e-5)


def test_noise_follows_each_pulses_variance_in_any_unit():
    amplitudes = np.array([1e-25, 1, 1e25])
    clean = np.outer(amplitudes, 3 + np.sin(np.arange(20_000))).astype(np.float32)
    noisy = jax.jit(radar.add_noise)(KEY, clean, 10.0)
    assert noisy.dtype == np.float32
    noise = np.asarray(noisy, float) - clean
    assert decibels(amplitudes**2 / 2, noise) == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"n_per_class": 0}, "n_per_class"),
        ({"snr_db": [-5, 0]}, "snr_db must be one finite number"),
        ({"carrier": np.nan}, "carrier"),
        ({"waveforms": [radar.lfm()]}, "map names to envelopes"),
        ({"waveforms": {"a": np.ones(3), "b": np.ones(4)}}, "differ in length"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        radar.simulate(KEY, **{"n_per_class": 1, "snr_db": 0} | settings)
