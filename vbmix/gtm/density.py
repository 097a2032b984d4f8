"""A GTM as a mixture of equally likely components, one at the image of each node."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbmix._renaming import former_names
from vbmix.core.data.layout import Block
from vbmix.core.density import Density, Widths
from vbmix.core.numerics.special import (
    LOG_2PI,
    log1p,
    log_gamma_ratio,
    normalise,
    t_tail_probability,
)
from vbmix.gtm.state import GTMState

if TYPE_CHECKING:
    from vbmix.gtm.model import GTM


class NodePosterior(NamedTuple):
    """A block of rows under a `GTMDensity`."""

    values: Array  # (d, rows) standardised, zero in the gaps
    observed: Array  # (d, rows) 0 or 1
    n_observed: Array  # (rows,) as floats
    distance: Array  # (K, rows) squared, on the observed cells, over the noise variance
    responsibility: Array  # (K, rows)
    log_density: Array  # (rows,) in the units of x


class GTMOutliers(NamedTuple):
    """What a GTM's `outliers` returns. Each field is (n,).

    Attributes:
        scale: the expected latent scale u, near 1 for a typical row and near 0 for a far one.
            It is always 1 under Gaussian noise.
        tail_probability: the chance that a draw from the row's most probable node lies further
            from that node, on the same observed cells. It errs on the large side, since the most
            probable node tends to be nearer than the one that drew the row.
        flag: whether the tail probability is below the level.
    """

    scale: Array
    tail_probability: Array
    flag: Array


class GTMDensity(Density):
    """The images of the nodes and the noise around them, in standard units."""

    centres: Array  # (K, d)
    variance: Array  # (d,)
    df: Array | None  # (1, 1) or (K, 1); None for Gaussian noise
    log_normaliser: Array  # (1 or K, d + 1) for each number of observed cells, 1 / K included

    def components(self) -> tuple[Array, Array]:
        return jnp.full_like(self.centres[:, 0], 1 / len(self.centres)), self.centres

    def evaluate(self, block: Block, widths: Widths) -> NodePosterior:
        """Compare each row with each node, by matrix products: no array is K × d × rows."""
        values, missing = self.frame.standardise(block)
        # A square that overflows must still leave the row a finite probability.
        limit = float(jnp.finfo(values.dtype).max) ** 0.3
        values = jnp.clip(values, -limit, limit)
        observed = (~missing).astype(values.dtype)
        n_observed = observed.sum(axis=0)

        precision = 1 / self.variance
        squares = precision[None] * self.centres**2
        distance = (-2 * precision[None] * self.centres) @ values
        distance += (
            squares.sum(axis=1, keepdims=True) if is_complete(widths) else squares @ observed
        )
        distance = jnp.maximum(distance + (precision @ values**2)[None], 0)

        log_joint = self.log_normaliser[:, n_observed.astype(jnp.int32)]
        if self.df is None:
            log_joint -= distance / 2
        else:
            log_joint -= (self.df + n_observed[None]) / 2 * log1p(distance * (1 / self.df))
        responsibility, log_density = normalise(log_joint)
        log_density += self.frame.log_jacobian(missing) - jnp.log(self.variance) @ observed / 2
        log_density = jnp.where(n_observed > 0, log_density, 0)
        return NodePosterior(values, observed, n_observed, distance, responsibility, log_density)

    def latent_scale(self, rows: NodePosterior) -> Array:
        """(K, rows) u, the expected factor on a row's precision if a node drew it."""
        if self.df is None:
            return jnp.ones_like(rows.distance)
        return (self.df + rows.n_observed[None]) / (self.df + rows.distance)

    def proba(self, block: Block, widths: Widths) -> Array:
        return self.evaluate(block, widths).responsibility

    def log_prob(self, block: Block, widths: Widths) -> Array:
        return self.evaluate(block, widths).log_density

    def impute(self, block: Block, widths: Widths) -> Array:
        return self.centres.T @ self.proba(block, widths)

    def outliers(self, block: Block, widths: Widths, level: Array) -> GTMOutliers:
        """Score a block; a row with nothing observed is as typical as can be."""
        rows = self.evaluate(block, widths)
        node = jnp.argmax(rows.responsibility, axis=0)
        distance = jnp.take_along_axis(rows.distance, node[None], axis=0)[0]
        if self.df is None:
            df = jnp.full_like(distance, jnp.inf)
        else:
            df = jnp.broadcast_to(self.df[:, 0], len(self.centres))[node]
        tail = t_tail_probability(distance, jnp.maximum(rows.n_observed, 1), df)
        scale = jnp.sum(rows.responsibility * self.latent_scale(rows), axis=0)
        return GTMOutliers(scale, tail, tail < level)

    def is_outlier(self, block: Block, widths: Widths, level: Array) -> Array:
        return self.outliers(block, widths, level).flag

    def draw(self, key: Array, n: int) -> tuple[Array, Array]:
        node_key, noise_key, scale_key = jax.random.split(key, 3)
        (n_nodes, n_columns), dtype = self.centres.shape, self.centres.dtype
        node = jax.random.randint(node_key, (n,), 0, n_nodes)
        noise = jnp.sqrt(self.variance)[None] * jax.random.normal(noise_key, (n, n_columns), dtype)
        if self.df is not None:
            shape = jnp.broadcast_to(self.df, (n_nodes, 1))[node] / 2
            noise *= jnp.sqrt(shape / jax.random.gamma(scale_key, shape, dtype=dtype))
        return self.centres[node] + noise, node


def is_complete(widths: Widths) -> bool:
    """Whether the table is known, when compiling, to have no gaps."""
    return widths == (0,)


def density_of(model: "GTM", state: GTMState) -> GTMDensity:
    """Place the nodes, and work out all that does not depend on a row."""
    parameters = state.parameters
    dtype = parameters.coefficients.dtype
    centres = model.lattice(dtype).design @ parameters.coefficients
    halves = jnp.arange(centres.shape[1] + 1, dtype=dtype)[None] / 2
    log_normaliser = -halves * LOG_2PI - math.log(len(centres))
    df = None
    if model.noise == "student":
        learned = parameters.log_df
        df = (jnp.asarray(model.df, dtype) if learned is None else jnp.exp(learned)).reshape(-1, 1)
        log_normaliser += log_gamma_ratio(df / 2, halves)
    variance = jnp.broadcast_to(jnp.exp(parameters.log_variance), centres.shape[1])
    return GTMDensity(state.frame, centres, variance, df, log_normaliser)


__getattr__ = former_names(__name__, Rows="NodePosterior")
