"""A fitted GTM: the way from rows to the map, and back."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbmix.core import checks
from vbmix.core.data.layout import Block
from vbmix.core.density import Widths
from vbmix.core.pytree import is_concrete
from vbmix.core.result import Fit
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import HostOrDevice, TableLike
from vbmix.gtm.density import GTMDensity, GTMOutliers, density_of
from vbmix.gtm.state import GTMState

if TYPE_CHECKING:
    from vbmix.gtm.model import GTM


class GTMFit(Fit["GTM", GTMState]):
    """The result of fitting a `GTM` with K nodes on L latent axes.

    The nodes are its clusters: their `weights` are 1 / K, their `means` are their images, and
    `predict` gives the most probable one. An array with a value for each node reshapes to
    `model.grid`. The objective is the log likelihood less the weight decay. Its fields are
    those of `Fit`.

    Examples:
        >>> curve = vbmix.fit(vbmix.GTM((10,)), key, x)
        >>> side = np.asarray(curve.project(x))[:, 0] > 0
        >>> print(curve.nodes.shape, abs(np.corrcoef(side, y)[0, 1]) > 0.95)
        (10, 1) True
    """

    @property
    def nodes(self) -> Float[Array, "K L"]:
        """(K, L) latent positions of the nodes, in [-1, 1]."""
        return self._summary("nodes")

    @property
    def noise_scale(self) -> Float[Array, " d"]:
        """(d,) scale of the noise in the units of x; for Gaussian noise, its standard deviation."""
        return self._summary("noise_scale")

    @property
    def df(self) -> Float[Array, " K"]:
        """(K,) degrees of freedom; infinite for Gaussian noise."""
        return self._summary("df")

    @property
    def magnification(self) -> Float[Array, " K"]:
        """(K,) how much the map stretches area (length, if L is 1) at each node.

        It is √det(JᵀJ) for the Jacobian J in standard units, and is large between clusters.
        """
        return self._summary("magnification")

    @property
    def n_parameters(self) -> int:
        """The number of coefficients (in full, despite decay), noise scales and learned df."""
        leaves = jax.tree.leaves(self.state.parameters)
        return sum(leaf.size for leaf in leaves) // np.size(self.status)

    def project(self, x: TableLike, method: str = "mean") -> Float[Array, "n L"]:
        """(n, L) latent positions: each row's posterior "mean", or its "mode", which is a node."""
        checks.check_choice("method", method, ("mean", "mode"))
        return self._per_row(_mean_position if method == "mean" else _mode_position, x, self.nodes)

    def inverse(self, latent: TableLike) -> Float[Array, "n d"]:
        """(n, d) images of (n, L) latent points, in the units of x."""
        self._check_single()
        latent = np.asarray(latent, float) if is_concrete(latent) else jnp.asarray(latent)
        n_axes = len(self.model.grid)
        if latent.ndim != 2 or latent.shape[1] != n_axes:
            raise ValueError(f"latent must have shape (points, {n_axes}), not {latent.shape}.")
        if is_concrete(latent) and not (finite := np.isfinite(np.asarray(latent))).all():
            point = np.argwhere(~finite)[0, 0]
            raise ValueError(f"latent must be finite, but point {point} is {latent[point]}.")
        return _inverse(self.model, self.state, latent)

    def outliers(self, x: TableLike, level: float = 0.01) -> GTMOutliers:
        """Each row's latent scale, tail probability, and whether it is below `level`, as (n,)."""
        checks.check_probability("level", level)
        return self._per_row("outliers", x, level)

    @property
    def density(self) -> GTMDensity:
        """The fitted density in standard units, through which predictions go."""
        self._check_single()
        return _summarise(self.model, self.state)[0]

    def _parameters(self) -> dict[str, Array]:
        return _summarise(self.model, self.state)[1]


def _mean_position(density: GTMDensity, block: Block, widths: Widths, nodes: Array) -> Array:
    return nodes.T @ density.proba(block, widths)


def _mode_position(density: GTMDensity, block: Block, widths: Widths, nodes: Array) -> Array:
    return nodes[density.label(block, widths)].T


@quick_jit
def _inverse(model: "GTM", state: GTMState, latent: HostOrDevice) -> Array:
    coefficients = state.parameters.coefficients
    basis = model.lattice(coefficients.dtype).basis_at(latent.astype(coefficients.dtype))
    return state.frame.to_original(basis @ coefficients)


def _magnification(model: "GTM", coefficients: Array) -> Array:
    lattice = model.lattice(coefficients.dtype)
    slopes = jax.vmap(jax.jacfwd(lambda node: lattice.basis_at(node[None])[0]))(lattice.nodes)
    jacobian = jnp.einsum("kml,md->kld", slopes, coefficients)
    metric = jacobian @ jnp.swapaxes(jacobian, 1, 2)
    return jnp.sqrt(jnp.maximum(jnp.linalg.det(metric), 0))


@partial(quick_jit, work="rowless")
def _summarise(model: "GTM", state: GTMState) -> tuple[GTMDensity, dict[str, Array]]:
    """All the parameters in one program, since each eager operation would compile its own."""
    density = density_of(model, state)
    ones = jnp.ones_like(density.centres[:, 0])
    return density, {
        "nodes": jnp.asarray(model.lattice(ones.dtype).nodes),
        "means": state.frame.to_original(density.centres),
        "weights": ones / len(ones),
        "noise_scale": jnp.sqrt(density.variance) * state.frame.spread,
        "df": ones * (jnp.inf if density.df is None else density.df[:, 0]),
        "magnification": _magnification(model, state.parameters.coefficients),
    }
