"""What a family provides so that its fits can predict."""

import jax.numpy as jnp
from jax import Array

from vbmix.core.data import Block
from vbmix.core.frame import Frame
from vbmix.core.pytree import Record

Widths = tuple[int, ...]


class Density(Record):
    """A fitted density in standard units. Its methods see one block, rows on the last axis.

    `widths` is that of the `Data` which the block belongs to.
    """

    frame: Frame

    def proba(self, block: Block, widths: Widths) -> Array:
        """(K, rows) probability of each cluster."""
        raise NotImplementedError

    def label(self, block: Block, widths: Widths) -> Array:
        """(rows,) the most probable cluster."""
        return jnp.argmax(self.proba(block, widths), axis=0)

    def log_prob(self, block: Block, widths: Widths) -> Array:
        """(rows,) log density of the observed cells, in the units of x."""
        raise NotImplementedError

    def impute(self, block: Block, widths: Widths) -> Array:
        """(d, rows) conditional means; only the missing cells are read."""
        raise NotImplementedError

    def is_outlier(self, block: Block, widths: Widths, level: Array) -> Array:
        """(rows,) whether fewer than `level` of its cluster's rows lie further out than a row."""
        raise NotImplementedError

    def draw(self, key: Array, n: int) -> tuple[Array, Array]:
        """(n, d) draws and (n,) their clusters."""
        raise NotImplementedError
