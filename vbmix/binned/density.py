"""The state of a bin-marginal fit, which is also its density: a mixture of diagonal Gaussians."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc

from vbmix.binned.em import Mixture
from vbmix.core.data.frame import Frame
from vbmix.core.density import Density
from vbmix.core.numerics.special import LOG_2PI
from vbmix.core.types import Missing, PerComponent, Values


class BinMarginalState(Density):
    """The fields of a `Mixture`, and the frame in which its grid has bins of width 1."""

    log_weight: Array
    mean: Array
    sd: Array
    group: Array

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.log_weight, self.mean, self.sd, self.group)

    @property
    def n_parameters(self) -> Array:
        """Components that share a Gaussian in a column count it once."""
        size = self.group.shape[-2]
        first = self.group == jnp.broadcast_to(jnp.arange(size)[:, None], self.group.shape)
        return size - 1 + 2 * first.sum(axis=(-2, -1))

    def on_grid(self, frame: Frame) -> Mixture:
        """The same mixture in the units of another grid."""
        shift, ratio = (part[None] for part in self.frame.map_to(frame))
        return self.mixture._replace(mean=self.mean * ratio + shift, sd=self.sd * ratio)

    def cells(self, values: Values, missing: Missing) -> tuple[Array, Array]:
        """(K, d, rows) z scores and log densities, both 0 in the gaps."""
        # A square that overflows must still leave the row a finite probability.
        limit = float(jnp.finfo(values.dtype).max) ** 0.35
        z = jnp.clip((values[None] - self.mean[..., None]) / self.sd[..., None], -limit, limit)
        log_density = -(z**2 + LOG_2PI) / 2 - jnp.log(self.sd)[..., None]
        return jnp.where(missing[None], 0, z), jnp.where(missing[None], 0, log_density)

    def components(self) -> tuple[Array, Array]:
        return jnp.exp(self.log_weight), self.mean

    def dispersions(self) -> Array:
        return self.sd**2

    def log_joint(self, values: Values, missing: Missing) -> PerComponent:
        return self.log_weight[:, None] + self.cells(values, missing)[1].sum(axis=1)

    def tail_probability(self, values: Values, missing: Missing) -> PerComponent:
        cells = jnp.maximum(jnp.sum(~missing, axis=0, keepdims=True, dtype=values.dtype), 1)
        return gammaincc(cells / 2, jnp.sum(self.cells(values, missing)[0] ** 2, axis=1) / 2)

    def draw(self, key: Array, n: int) -> tuple[Array, Array]:
        choosing, drawing = jax.random.split(key)
        labels = jax.random.choice(choosing, len(self.mean), (n,), p=jnp.exp(self.log_weight))
        noise = jax.random.normal(drawing, (n, self.mean.shape[1]), self.mean.dtype)
        return self.mean[labels] + self.sd[labels] * noise, labels
