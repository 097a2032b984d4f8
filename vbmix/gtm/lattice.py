"""The latent grid and the basis functions on it. They are fixed, so the host computes them once."""

import functools
from types import ModuleType
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.types import ArrayT, HostOrDevice


class Lattice(NamedTuple):
    """K nodes on L latent axes, and M basis functions: bumps, then L slopes, then a constant."""

    nodes: np.ndarray  # (K, L) in [-1, 1]; the last axis runs fastest
    centres: np.ndarray  # (M - L - 1, L) of the Gaussian bumps
    widths: np.ndarray  # (L,) their standard deviations
    design: np.ndarray  # (K, M) Φ, the basis at the nodes
    whitener: np.ndarray  # (M, M) with orthogonal columns; it undoes the overlap of the basis
    whitened: np.ndarray  # (K, M) Φ @ whitener, whose columns are orthogonal too

    def basis_at(self, latent: HostOrDevice) -> Array:
        """(n, M) the basis functions at (n, L) latent points."""
        return _basis(jnp, cast(Array, latent), self.centres, self.widths)


@functools.lru_cache(maxsize=32)
def make_lattice(
    grid: tuple[int, ...], basis: tuple[int, ...], basis_width: float, dtype: np.dtype
) -> Lattice:
    """Regular nodes, and Gaussian bumps `basis_width` spacings wide plus an affine part."""
    nodes, centres = _regular_points(grid), _regular_points(basis)
    widths = basis_width * 2 / (np.array(basis) - 1)
    design = _basis(np, nodes, centres, widths)
    _, singular, right = np.linalg.svd(design, full_matrices=len(nodes) < design.shape[1])
    # Mixes of the basis that the nodes cannot see are kept, so that weight decay can remove them.
    singular = np.pad(singular, (0, len(right) - len(singular)))
    whitener = right.T / np.maximum(singular, 1e-4 * singular[0])
    fields = nodes, centres, widths, design, whitener, design @ whitener
    return Lattice(*(field.astype(dtype) for field in fields))


def _regular_points(shape: tuple[int, ...]) -> np.ndarray:
    axes = np.meshgrid(*(np.linspace(-1, 1, count) for count in shape), indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, len(shape))


def _basis(xp: ModuleType, latent: ArrayT, centres: np.ndarray, widths: np.ndarray) -> ArrayT:
    offsets = (latent[:, None] - centres[None]) / widths[None, None]
    bumps = xp.exp(-xp.sum(offsets**2, axis=-1) / 2)
    return xp.concatenate([bumps, latent, xp.ones_like(latent[:, :1])], axis=1)
