"""The figures of the radar study."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from experiments.common.harness import Row
from experiments.common.records import save_figure
from experiments.radar.data import TRAINING, stream
from experiments.radar.settings import Pulses
from experiments.radar.tables import PAPER_MEANS, PAPER_SNR_DB
from vbmix import radar

_STYLES = {
    "supervised": ("supervised, held-out pulses", "#555555", "s"),
    "default": ("vbmix defaults", "#0072b2", "o"),
    "sklearn": ("scikit-learn", "#009e73", "^"),
    "gsmm": ("GSMM", "#d55e00", "D"),
    "smm": ("SMM", "#cc79a7", "v"),
}


def save_spectrogram(pulses: Pulses, path: Path) -> None:
    """The paper's Figure 2: a Costas pulse at -5 dB."""
    window, hop, microseconds_per_sample, nyquist_mhz = 256, 64, 1e-3, 500
    key, waveforms = stream(pulses.seed, TRAINING), {"Costas": radar.costas()}
    pulse = radar.simulate(key, 1, -5, waveforms=waveforms, carrier=pulses.carrier)[0][0]
    magnitude = radar.spectrogram(pulse, window=window, hop=hop)
    start = (window - hop) / 2 * microseconds_per_sample
    stop = start + len(magnitude) * hop * microseconds_per_sample
    half_bin = nyquist_mhz / window

    figure = Figure(figsize=(6, 3.4), layout="constrained")
    ax = figure.subplots()
    extent = (start, stop, -half_bin, nyquist_mhz + half_bin)
    image = ax.imshow(
        magnitude.T, origin="lower", aspect="auto", extent=extent, interpolation="nearest"
    )
    ax.set(xlabel="time (µs)", ylabel="frequency (MHz)", title="A Costas pulse at -5 dB")
    figure.colorbar(image, label="STFT magnitude")
    save_figure(figure, path, dpi=90)


def save_accuracy(rows: Sequence[Row], path: Path) -> None:
    """Each method's mean accuracy against SNR, with the paper's own figures dotted."""
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    ax = figure.subplots()
    for method, (label, colour, marker) in _STYLES.items():
        points = sorted((row["snr_db"], row["accuracy"]) for row in rows if row["method"] == method)
        if points:
            ax.plot(*zip(*points, strict=True), color=colour, marker=marker, label=label)
        if printed := PAPER_MEANS.get((method, "accuracy")):
            ax.plot(PAPER_SNR_DB, printed, ":", color=colour, label=f"{label}, as published")
    ticks = sorted({*PAPER_SNR_DB, *(row["snr_db"] for row in rows)})
    ax.set(xlabel="SNR (dB)", ylabel="accuracy", ylim=(0, 1.03), xticks=ticks)
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    save_figure(figure, path, dpi=90)
