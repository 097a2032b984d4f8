import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import signal
from sklearn.decomposition import PCA

from vbmix import radar

FRAMING = {"window": 32, "hop": 12}


def tones(seed, iq=False):
    """120 noisy tones of five frequencies, with more spectrogram cells than the Krylov space."""
    rng = np.random.default_rng(seed)
    frequency = rng.choice([0.05, 0.13, 0.22, 0.3, 0.41], (120, 1))
    pulses = np.exp(2j * np.pi * frequency * np.arange(200))
    pulses += rng.normal(size=pulses.shape) + 1j * rng.normal(size=pulses.shape)
    return pulses if iq else pulses.real


def scipy_spectrogram(pulses):
    hann, iq = signal.get_window("hann", 32), np.iscomplexobj(pulses)
    spectrum = signal.stft(
        pulses,
        window=hann,
        nperseg=32,
        noverlap=20,
        return_onesided=not iq,
        boundary=None,
        padded=False,
    )[2]
    magnitude = np.abs(spectrum).swapaxes(-1, -2) * hann.sum()
    return np.fft.fftshift(magnitude, axes=-1) if iq else magnitude


@pytest.mark.parametrize("iq", [False, True])
def test_spectrogram_is_scipys(iq):
    pulses = tones(0, iq)
    expected = scipy_spectrogram(pulses)
    np.testing.assert_allclose(radar.spectrogram(pulses, **FRAMING), expected, atol=1e-10)
    np.testing.assert_allclose(radar.spectrogram(pulses[3], **FRAMING), expected[3], atol=1e-10)


@pytest.mark.parametrize("iq", [False, True])
def test_new_pulses_get_scikit_learns_principal_components(iq):
    old, new = (scipy_spectrogram(tones(seed, iq)).reshape(120, -1) for seed in (0, 1))
    exact = PCA(4, svd_solver="full").fit(old)
    expected = exact.transform(new) / exact.transform(old).std()

    pca = radar.fit_features(tones(0, iq), 4, **FRAMING)
    np.testing.assert_allclose(pca.transform(tones(1, iq)), expected, atol=1e-4)
    np.testing.assert_allclose(pca.explained_variance_ratio, exact.explained_variance_ratio_)


def test_a_memory_map_of_integers_read_in_batches_gives_the_same(tmp_path, monkeypatch):
    counts = np.rint(1000 * tones(0)).astype(np.int16)
    expected = radar.fit_features(counts.astype(float), 4, **FRAMING).transform(
        counts.astype(float)
    )
    np.save(tmp_path / "pulses.npy", counts)
    mapped = np.load(tmp_path / "pulses.npy", mmap_mode="r")
    monkeypatch.setattr("vbmix.radar.pulses._BATCH_CELLS", 50 * 255)
    features = radar.fit_features(mapped, 4, **FRAMING).transform(mapped)
    assert features.dtype == np.float32
    np.testing.assert_allclose(features, expected, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-24, 1e24])
def test_features_do_not_depend_on_the_unit(unit):
    expected = radar.fit_features(tones(0), 4, **FRAMING).transform(tones(0))
    pulses = (unit * tones(0)).astype(np.float32)
    features = radar.fit_features(pulses, 4, **FRAMING).transform(pulses)
    np.testing.assert_allclose(features, expected, atol=1e-3)


def test_components_beyond_the_rank_stay_orthonormal_and_empty():
    pca = radar.fit_features(np.repeat(tones(0)[:3], 40, axis=0), 4, **FRAMING)
    axes = np.asarray(pca.components).reshape(4, -1)
    np.testing.assert_allclose(axes @ axes.T, np.eye(4), atol=1e-9)
    assert np.asarray(pca.explained_variance_ratio)[:2].sum() == pytest.approx(1)


def test_transform_works_under_jit():
    pca = radar.fit_features(tones(0), 4, **FRAMING)
    traced = jax.jit(radar.SpectrogramPCA.transform)(pca, tones(1))
    np.testing.assert_allclose(traced, pca.transform(tones(1)), atol=1e-10)


@pytest.mark.parametrize(
    ("pulses", "cause"),
    [
        (tones(0)[0], r"pulse\[None\]"),
        (np.zeros((5, 200, 2)), "I/Q pairs"),
        (np.zeros((0, 200)), "empty"),
        ([["a", "b"]], "real or complex numbers"),
        (tones(0)[:, :20], r"window \(32\) is longer"),
        (tones(0)[:4], r"number of pulses \(4\)"),
        (np.tile(tones(0)[0], (120, 1)), "same spectrogram"),
    ],
)
def test_bad_pulses_are_named(pulses, cause):
    with pytest.raises(ValueError, match=cause):
        radar.fit_features(pulses, 4, **FRAMING)


def test_a_bad_sample_is_located_across_batches(monkeypatch):
    pulses = tones(0).astype(np.float32)
    pulses[107, 9] = np.nan
    monkeypatch.setattr("vbmix.radar.pulses._BATCH_CELLS", 50 * 255)
    with pytest.raises(ValueError, match="Sample 9 of pulse 107"):
        radar.fit_features(pulses, 4, **FRAMING)


def test_transform_refuses_pulses_of_another_kind():
    pca = radar.fit_features(tones(0), 4, **FRAMING)
    with pytest.raises(ValueError, match="real pulses of 200 samples, not I/Q"):
        pca.transform(tones(0, iq=True))
    with pytest.raises(ValueError, match="not real pulses of 199"):
        pca.transform(tones(0)[:, 1:])


def test_import_is_light():
    code = "import sys, vbmix.radar; print({'matplotlib', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
