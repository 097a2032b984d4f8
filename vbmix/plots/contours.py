"""The contour that holds nine tenths of a mixture of t's in two dimensions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.path import Path

_COVERAGE, _POINTS, _GRID = 0.9, 2000, 200
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_NORMAL_DF = 1e9


def contour(
    ax: Axes, weights: np.ndarray, means: np.ndarray, scales: np.ndarray, df: np.ndarray
) -> Path:
    """Of the highest density, so an ellipse if there is one component. Nothing is left on `ax`."""
    df = np.minimum(df, _NORMAL_DF)
    parts = list(zip(means, scales, df, strict=True))
    if len(parts) == 1:
        return Path(_on_ellipses(*parts[0], _COVERAGE, np.linspace(0, 2 * np.pi, 100)))

    def log_density(points: np.ndarray) -> np.ndarray:
        offsets = points[..., None, :] - means
        distances = np.einsum("...ki,kij,...kj->...k", offsets, np.linalg.inv(scales), offsets)
        peaks = np.log(weights) - np.linalg.slogdet(scales)[1] / 2
        return np.logaddexp.reduce(peaks - (df / 2 + 1) * np.log1p(distances / df), axis=-1)

    # A sunflower's spiral samples each component evenly.
    steps = np.arange(_POINTS) + 0.5
    points = np.vstack([_on_ellipses(*p, steps / _POINTS, steps * _GOLDEN_ANGLE) for p in parts])
    heights, masses = log_density(points), np.repeat(weights, _POINTS)
    level = np.quantile(heights, 1 - _COVERAGE, weights=masses, method="inverted_cdf")
    low, high = np.quantile(points[heights >= level], [0, 1], axis=0)
    grid = np.meshgrid(*np.linspace(low - (high - low) / 8, high + (high - low) / 8, _GRID).T)
    lines = ax.contour(*grid, log_density(np.stack(grid, axis=-1)), levels=[level])
    lines.remove()
    return lines.get_paths()[0]


def _on_ellipses(
    centre: np.ndarray, scale: np.ndarray, df: float, mass: float | np.ndarray, angle: np.ndarray
) -> np.ndarray:
    """(angles, 2) points, each on the ellipse that holds its `mass`."""
    radius = np.sqrt(df * np.expm1(-2 * np.log1p(-mass) / df))
    # Factoring the correlation keeps the shape right when the two units differ vastly.
    sd = np.sqrt(np.diag(scale))
    phase = np.arccos(np.clip(scale[0, 1] / sd.prod(), -1, 1))
    return centre + sd * (radius * np.stack([np.cos(angle), np.cos(angle + phase)])).T
