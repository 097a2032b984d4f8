"""What a family provides so that its fits can predict, and the programs that run it on a table."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from vbmix.core.columns.codes import Levels, join, split
from vbmix.core.data.blocks import map_blocks, restore_order
from vbmix.core.data.frame import Frame
from vbmix.core.data.layout import Block, Data
from vbmix.core.numerics.special import normalise
from vbmix.core.pytree import Record
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import Key, Missing, PerComponent, PerRow, Values

T = TypeVar("T")
Widths = tuple[int, ...]


class Density(Record):
    """A fitted density in standard units. Rows lie on the last axis, and a gap holds zero.

    A mixture whose columns are independent within a component writes the first four methods. Any
    other density overrides those after them, which see a `Block` and the `widths` of its `Data`.

    Attributes:
        frame: the standard units.

    Examples:
        >>> density = vbmix.fit(vbmix.LaplaceMixture(2), key, x, n_init=1).density
        >>> weights, means = density.components()
        >>> print(np.sort(density.frame.to_original(means)[:, 0]).round())
        [-3.  3.]
    """

    frame: Frame

    def components(self) -> tuple[Float[Array, " K"], Float[Array, "K d"]]:
        """The (K,) weights and the (K, d) means."""
        raise NotImplementedError

    def log_joint(self, values: Values, missing: Missing) -> PerComponent:
        """(K, rows) the log of each component's weight times its density of the observed cells."""
        raise NotImplementedError

    def tail_probability(self, values: Values, missing: Missing) -> PerComponent:
        """(K, rows) the share of each component's rows that lie further out, on the same cells."""
        raise NotImplementedError

    def draw(self, key: Key, n: int) -> tuple[Float[Array, "n d"], Int[Array, " n"]]:
        """(n, d) new rows, and (n,) their clusters."""
        raise NotImplementedError

    @property
    def fixed_widths(self) -> Widths | None:
        """The `widths` to lay rows out with if no kernel depends on the gaps; otherwise None."""
        return None

    def posterior(self, block: Block) -> tuple[PerComponent, PerRow]:
        """(K, rows) responsibilities, and (rows,) `log_prob`."""
        values, missing = self.frame.standardise(block)
        responsibility, log_density = normalise(self.log_joint(values, missing))
        log_density += self.frame.log_jacobian(missing)
        return responsibility, jnp.where(missing.all(axis=0), 0, log_density)

    def proba(self, block: Block, widths: Widths) -> PerComponent:
        """(K, rows) the probability of each cluster."""
        return self.posterior(block)[0]

    def label(self, block: Block, widths: Widths) -> Int[Array, " rows"]:
        """(rows,) the most probable cluster."""
        return jnp.argmax(self.proba(block, widths), axis=0)

    def log_prob(self, block: Block, widths: Widths) -> PerRow:
        """(rows,) the log density of the observed cells, in the units of x."""
        return self.posterior(block)[1]

    def impute(self, block: Block, widths: Widths) -> Values:
        """(d, rows) conditional means; only the missing cells are read."""
        return self.components()[1].T @ self.proba(block, widths)

    def is_outlier(self, block: Block, widths: Widths, level: Array) -> Bool[Array, " rows"]:
        """(rows,) whether fewer than `level` of its cluster's rows lie further out than a row."""
        further = self.tail_probability(*self.frame.standardise(block))
        return jnp.sum(self.proba(block, widths) * further, axis=0) < level


@partial(quick_jit, static_argnums=0)
def map_rows(
    method: Callable[..., T],
    density: Density,
    data: Data,
    arguments: tuple[object, ...],
    key: Key | None,
) -> T:
    """`method(density, block, widths, *arguments[, key])` for each block, in the rows' order."""

    def per_row(block: Block, number: Array) -> T:
        keys = () if key is None else (jax.random.fold_in(key, number),)
        return method(density, block, data.widths, *arguments, *keys)

    return restore_order(map_blocks(per_row, data), data)


@partial(quick_jit, static_argnums=2)
def draw_rows(density: Density, key: Key, n: int) -> tuple[Array, Array]:
    draws, labels = density.draw(key, n)
    return to_original(density.frame, draws, getattr(density, "levels", ())), labels


def to_original(frame: Frame, cells: Array, levels: Levels) -> Array:
    numbers, codes = split(cells, levels)
    return join(frame.to_original(numbers), codes, levels)
