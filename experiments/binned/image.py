"""Segment a Hubble deep field (NASA, shipped with scikit-image) by its pixels' colours."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from experiments.common.harness import Row, machine, read_command_line, report, say, seconds
from experiments.common.records import save_figure
from vbmix.binned.counts import BinCounts
from vbmix.binned.model import BinMarginalMixture
from vbmix.core.fit import fit


def draw(image: np.ndarray, segmentations: dict[str, np.ndarray], path: Path) -> None:
    """The image beside each segmentation, whose segments are shaded from darkest to brightest."""
    figure = Figure(figsize=(2.6 * (1 + len(segmentations)), 2.55), layout="constrained")
    panels = {"image": image}
    brightness = image.mean(axis=2).ravel()
    for name, labels in segmentations.items():
        level = np.bincount(labels, brightness) / np.maximum(np.bincount(labels), 1)
        panels[name] = np.argsort(np.argsort(level))[labels].reshape(image.shape[:2])
    for ax, (name, panel) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        ax.imshow(panel, cmap="inferno", interpolation="nearest")
        ax.set_title(name, fontsize="medium")
        ax.set_axis_off()
    save_figure(figure, path, dpi=80)


SETTINGS = {"seed": int, "components": int, "bins": int}


def main() -> None:
    config, options = read_command_line(__doc__, SETTINGS)
    from skimage import data

    image = data.hubble_deep_field()
    pixels = image.reshape(-1, 3).astype(float)  # scikit-learn's squares would overflow uint8
    model, key = BinMarginalMixture(config["components"]), jax.random.key(config["seed"])

    def count_and_fit() -> Any:
        return fit(model, key, BinCounts.from_rows(pixels, config["bins"]))

    binned = count_and_fit()
    refined = binned.refine(pixels)
    peer = GaussianMixture(model.n_components, covariance_type="diag", random_state=config["seed"])
    peer_seconds = seconds(lambda: peer.fit(pixels))

    fits = {"bin-marginal": binned, "refined": refined, "scikit-learn": peer}
    labels = {name: np.asarray(fitted.predict(pixels)) for name, fitted in fits.items()}
    scores = [binned.log_prob(pixels), refined.log_prob(pixels), peer.score_samples(pixels)]
    timings = [seconds(count_and_fit), seconds(lambda: binned.refine(pixels)), peer_seconds]
    rows: list[Row] = [
        {
            "fit": name,
            "log likelihood a pixel": f"{np.mean(np.asarray(score)):.3f}",
            "segment shares": ", ".join(f"{n / len(z):.3f}" for n in sorted(np.bincount(z))[::-1]),
            "ARI with scikit-learn": float(adjusted_rand_score(labels["scikit-learn"], z)),
            "warm seconds": taken,
        }
        for (name, z), score, taken in zip(labels.items(), scores, timings, strict=True)
    ]
    draw(image, labels, options.out / "binned_segments.png")
    say(machine(["scikit-learn"]))
    report({f"{len(pixels)} pixels, {model.n_components} segments": rows}, options)


if __name__ == "__main__":
    main()
