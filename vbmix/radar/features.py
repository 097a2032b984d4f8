"""A few numbers for each pulse: the principal components of its spectrogram."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.pytree import Record, static
from vbmix.radar.pulses import Pulses, as_finite, as_pulses, batches
from vbmix.radar.stft import WINDOW, magnitudes, resolve_hop

_KRYLOV_DEPTH = 7
_SPARE_DIRECTIONS = 8


class SpectrogramPCA(Record):
    """A fitted map from pulses to features, made by `fit_features`. It is a pytree.

    Attributes:
        mean: (frames, frequencies) the mean spectrogram.
        components: (n_components, frames, frequencies) orthonormal, the largest variance first.
        explained_variance_ratio: (n_components,) the share of all variance along each.
        scale: the one number that divides all features, so that their mean variance is 1.
        window: samples in a frame of the spectrogram.
        hop: samples from one frame to the next.
        n_samples: the length of the pulses that it takes.
        iq: whether they are complex.

    Examples:
        >>> pulses, _ = vbmix.radar.simulate(key, n_per_class=2, snr_db=0)
        >>> features = np.asarray(vbmix.radar.fit_features(pulses, 3).transform(pulses))
        >>> print(features.shape, f"{features.var(axis=0).mean():.2f}")
        (20, 3) 1.00
    """

    mean: Array
    components: Array
    explained_variance_ratio: Array
    scale: Array
    window: int = static()
    hop: int = static()
    n_samples: int = static()
    iq: bool = static()

    def transform(self, pulses: Pulses) -> Array:
        """(pulses, n_components) features, computed in batches. Works under `jit`."""
        pulses = as_pulses(pulses)
        if (pulses.shape[1], np.iscomplexobj(pulses)) != (self.n_samples, self.iq):
            kind = {True: "I/Q", False: "real"}
            raise ValueError(
                f"These features were fitted to {kind[self.iq]} pulses of {self.n_samples} "
                f"samples, not {kind[np.iscomplexobj(pulses)]} pulses of {pulses.shape[1]}."
            )
        if not isinstance(pulses, np.ndarray):
            return _project(self, as_finite(pulses))
        # Waiting for each batch keeps the queue from holding a copy of every pulse.
        return jnp.concatenate(
            [
                jax.block_until_ready(_project(self, as_finite(pulses[rows], rows.start)))
                for rows in batches(len(pulses), max(self.mean.size, self.n_samples))
            ]
        )

    def __repr__(self) -> str:
        return (
            f"SpectrogramPCA(n_components={len(self.components)}, window={self.window}, "
            f"hop={self.hop}, n_samples={self.n_samples}, iq={self.iq})"
        )


def fit_features(
    pulses: Pulses, n_components: int = 12, *, window: int = WINDOW, hop: int | None = None
) -> SpectrogramPCA:
    """Find the leading principal components of the pulses' spectrograms, without whitening.

    Pulses are read in batches, so they can be a memory map. The spectrograms are held once, at
    4 bytes a cell for single-precision pulses. The defaults suit `standard_waveforms`: the window
    is long enough to span the phase jumps that tell P1 from P2.

    Args:
        pulses: (pulses, samples), real or complex, aligned in time.
        n_components: features for each pulse.
        window: samples in a frame of the spectrogram.
        hop: samples from one frame to the next. None means a quarter of the window.

    Returns:
        The map from pulses to features, whose `transform` takes new pulses.

    Examples:
        >>> pulses, _ = vbmix.radar.simulate(key, n_per_class=2, snr_db=0)
        >>> vbmix.radar.fit_features(pulses, 3).components.shape
        (3, 16, 513)
    """
    pulses = as_pulses(pulses)
    n_pulses, n_samples = pulses.shape
    hop = resolve_hop(n_samples, window, hop)
    checks.check_count("n_components", n_components)
    layout = jax.eval_shape(lambda pulse: magnitudes(pulse, window, hop), as_finite(pulses[0]))
    if n_components > min(n_pulses - 1, layout.size):
        raise ValueError(
            f"n_components ({n_components}) must be less than the number of pulses ({n_pulses}) "
            f"and at most the number of cells in a spectrogram ({layout.size})."
        )

    cells = np.empty((n_pulses, layout.size), layout.dtype)
    for rows in batches(n_pulses, max(layout.size, n_samples)):
        batch = magnitudes(as_finite(pulses[rows], rows.start), window, hop)
        cells[rows] = np.asarray(batch).reshape(-1, layout.size)
    mean = cells.mean(axis=0, dtype=np.float64).astype(cells.dtype)
    cells -= mean
    # Dividing before any square keeps very small or large units within range.
    peak = max(cells.max(), -cells.min())
    if not peak > 16 * np.finfo(cells.dtype).eps * mean.max():
        raise ValueError("All the pulses have the same spectrogram, so there is nothing to fit.")
    cells /= peak
    axes, energy = _leading_axes(cells, n_components)
    total_energy = np.einsum("ij,ij->i", cells, cells).sum(dtype=np.float64)
    return SpectrogramPCA(
        mean=jnp.asarray(mean.reshape(layout.shape)),
        components=jnp.asarray(axes.reshape(-1, *layout.shape), cells.dtype),
        explained_variance_ratio=jnp.asarray(energy / total_energy, cells.dtype),
        scale=jnp.asarray(peak * np.sqrt(energy.mean() / n_pulses), cells.dtype),
        window=window,
        hop=hop,
        n_samples=n_samples,
        iq=np.iscomplexobj(pulses),
    )


def _leading_axes(centred: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first right singular vectors, as rows, and their squared singular values.

    A block Krylov space finds directions barely above the noise in a few passes, where power
    iteration needs dozens and a full decomposition several times the memory.
    """
    n_cells = centred.shape[1]
    width = min(count + _SPARE_DIRECTIONS, n_cells)
    block = np.random.default_rng(0).standard_normal((n_cells, width))
    basis = np.empty((n_cells, 0))
    for _ in range(min(_KRYLOV_DEPTH, -(-n_cells // width))):
        block = ((centred @ block.astype(centred.dtype)).T @ centred).T
        block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        basis = np.hstack([basis, block])
    # Blocks stop being orthogonal to each other once they have used up the rank of the data.
    basis = np.linalg.qr(basis)[0]
    scores = (centred @ basis.astype(centred.dtype)).astype(np.float64)
    energy, rotation = np.linalg.eigh(scores.T @ scores)
    axes = (basis @ rotation[:, ::-1][:, :count]).T
    largest = axes[np.arange(count), np.abs(axes).argmax(axis=1)]
    return axes * np.sign(largest)[:, None], np.maximum(energy[::-1][:count], 0)


@jax.jit
def _project(pca: SpectrogramPCA, pulses: Array) -> Array:
    centred = (magnitudes(pulses, pca.window, pca.hop) - pca.mean[None]) / pca.scale
    return jnp.tensordot(centred, pca.components, ((1, 2), (1, 2)), precision="highest")
