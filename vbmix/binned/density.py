"""The state of a bin-marginal fit, which is also its density: a mixture of diagonal Gaussians."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc

from vbmix.binned.em import Mixture
from vbmix.core.data import Block
from vbmix.core.density import Density, Widths
from vbmix.core.frame import Frame
from vbmix.core.special import LOG_2PI, normalise


class BinMarginalState(Density):
    """The fields of a `Mixture`, and the frame in which its grid has bins of width 1."""

    log_weight: Array
    mean: Array
    sd: Array
    group: Array

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.log_weight, self.mean, self.sd, self.group)

    def on_grid(self, frame: Frame) -> Mixture:
        """The same mixture in the units of another grid."""
        own = self.frame
        shift = ((own.origin - frame.origin) + (own.centre - frame.centre)) / frame.spread
        ratio = (own.spread / frame.spread)[None]
        return self.mixture._replace(mean=self.mean * ratio + shift[None], sd=self.sd * ratio)

    def cells(self, block: Block) -> tuple[Array, Array, Array]:
        """(K, d, rows) z scores and log densities, both 0 in the gaps, and (d, rows) the gaps."""
        values, missing = self.frame.standardise(block)
        # A square that overflows must still leave the row a finite probability.
        limit = float(jnp.finfo(values.dtype).max) ** 0.35
        z = jnp.clip((values[None] - self.mean[..., None]) / self.sd[..., None], -limit, limit)
        log_density = -(z**2 + LOG_2PI) / 2 - jnp.log(self.sd)[..., None]
        return jnp.where(missing[None], 0, z), jnp.where(missing[None], 0, log_density), missing

    def posterior(self, block: Block) -> tuple[Array, Array]:
        """(K, rows) responsibilities, and (rows,) log densities in the units of x."""
        _, log_density, missing = self.cells(block)
        shares, log_total = normalise(self.log_weight[:, None] + log_density.sum(axis=1))
        log_total += self.frame.log_jacobian(missing)
        return shares, jnp.where(missing.all(axis=0), 0, log_total)

    def proba(self, block: Block, widths: Widths) -> Array:
        return self.posterior(block)[0]

    def log_prob(self, block: Block, widths: Widths) -> Array:
        return self.posterior(block)[1]

    def impute(self, block: Block, widths: Widths) -> Array:
        return self.mean.T @ self.posterior(block)[0]

    def is_outlier(self, block: Block, widths: Widths, level: Array) -> Array:
        z, _, missing = self.cells(block)
        cells = jnp.maximum(jnp.sum(~missing, axis=0, keepdims=True, dtype=z.dtype), 1)
        further = gammaincc(cells / 2, jnp.sum(z**2, axis=1) / 2)
        return jnp.sum(self.proba(block, widths) * further, axis=0) < level

    def draw(self, key: Array, n: int) -> tuple[Array, Array]:
        choosing, scattering = jax.random.split(key)
        labels = jax.random.choice(choosing, len(self.mean), (n,), p=jnp.exp(self.log_weight))
        noise = jax.random.normal(scattering, (n, self.mean.shape[1]), self.mean.dtype)
        return self.mean[labels] + self.sd[labels] * noise, labels
