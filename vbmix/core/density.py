"""What a family provides so that its fits can predict, and the programs that run it on a table."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from vbmix.core.columns.codes import Levels, join, split
from vbmix.core.columns.intervals import CellTable
from vbmix.core.data.blocks import map_blocks, restore_order
from vbmix.core.data.frame import Frame
from vbmix.core.data.layout import Block, Data, lay_out
from vbmix.core.numerics.special import normalise
from vbmix.core.pytree import Record, is_concrete, unwritten
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import HostOrDevice, Key, Missing, PerComponent, PerRow, Values

T = TypeVar("T")
Widths = tuple[int, ...]

NO_GRADIENT_OF_DRAWS = "Random draws have no gradient, since their choices of component jump."


class Density(Record):
    """A fitted density in standard units. Rows lie on the last axis, and a gap holds zero.

    A mixture whose columns are independent within a component writes the first four methods. Any
    other density overrides those after them, which see a `Block` and the `widths` of its `Data`.
    One whose fields are not all free parameters states their number as `n_parameters`.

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
        raise unwritten(self, "components")

    def log_joint(self, values: Values, missing: Missing) -> PerComponent:
        """(K, rows) the log of each component's weight times its density of the observed cells."""
        raise unwritten(self, "log_joint", "Use the fit's predict_proba and log_prob, or write it.")

    def tail_probability(self, values: Values, missing: Missing) -> PerComponent:
        """(K, rows) the share of each component's rows that lie further out, on the same cells."""
        raise unwritten(self, "tail_probability", "Use the fit's describe, or write it.")

    def draw(self, key: Key, n: int) -> tuple[Float[Array, "n d"], Int[Array, " n"]]:
        """(n, d) new rows, and (n,) their clusters."""
        raise unwritten(self, "draw")

    def dispersions(self) -> Array:
        """(K, d) variances or (K, d, d) scale matrices, which help `vbmix.align`; or all ones."""
        return jnp.ones_like(self.components()[1])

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


def count_entries(density: Density) -> Array | int:
    """The free parameters of a density that does not state them: every entry but one weight.

    A field that is evidently shared, symmetric or triangular is refused, or under `jit` gives NaN.
    """
    fields = jax.tree.leaves_with_path(density.replace(frame=None))
    count = sum(np.size(field) for _, field in fields) - 1
    patterned = [_has_a_pattern(field) for _, field in fields]
    allowed: HostOrDevice = np.array(False)
    with contextlib.suppress(NotImplementedError, TypeError):  # a density of 0.2 has no components
        allowed = _has_a_pattern(density.components()[0])  # clusters may be of equal size
    if not is_concrete((patterned, allowed)):
        return jnp.where(sum(own.astype(int) for own in patterned) > allowed, jnp.nan, count)
    if np.sum(patterned) > allowed:
        names = (jax.tree_util.keystr(fields[i][0])[1:] for i in np.flatnonzero(patterned))
        raise TypeError(
            f"Not every entry of {', '.join(names)} is a free parameter, so AIC and BIC cannot "
            f"count them. Give {type(density).__name__} an attribute n_parameters."
        )
    return count


def _has_a_pattern(field: HostOrDevice) -> HostOrDevice:
    """Whether it is constant along an axis, or holds symmetric or triangular matrices."""
    field, found = (np if is_concrete(field) else jnp).asarray(field), np.array(False)
    for axis in np.flatnonzero(np.array(field.shape) > 1):
        found = found | (field.min(axis=axis) == field.max(axis=axis)).all()
    if field.ndim > 1 and field.shape[-1] == field.shape[-2] > 1:
        rows, columns = np.triu_indices(field.shape[-1], 1)
        above, below = field[..., rows, columns], field[..., columns, rows]
        found = found | (abs(above - below) <= 1e-6 * abs(above)).all() & (field.ndim > 2)
        found = found | ~above.any() | ~below.any()
    return found


def per_row(
    method: Callable[..., object],
    density: Density,
    x: CellTable,
    origin: np.ndarray,
    levels: Levels = (),
    arguments: tuple[object, ...] = (),
    key: Key | None = None,
) -> Any:
    """Run `method(density, block, widths, *arguments[, block's key])` over the rows of `x`."""
    widths = density.fixed_widths
    data = lay_out(x, np.ones(len(x)), None, origin, levels=levels, widths=widths, passes=1)
    # Slicing on the host spares a compile for each new number of rows.
    return jax.tree.map(
        lambda a: jax.device_put(np.asarray(a)[: len(x)]) if is_concrete(a) else a[: len(x)],
        map_rows(method, density, data, arguments, key),
    )


@partial(quick_jit, static_argnums=0)
def map_rows(
    method: Callable[..., T],
    density: Density,
    data: Data,
    arguments: tuple[object, ...],
    key: Key | None,
) -> T:
    """`method(density, block, widths, *arguments[, key])` for each block, in the rows' order."""

    def of_block(block: Block, number: Array) -> T:
        keys = () if key is None else (jax.random.fold_in(key, number),)
        return method(density, block, data.widths, *arguments, *keys)

    return restore_order(map_blocks(of_block, data), data)


@partial(quick_jit, static_argnums=2)
def draw_rows(density: Density, key: Key, n: int) -> tuple[Array, Array]:
    draws, labels = density.draw(key, n)
    return to_original(density.frame, draws, getattr(density, "levels", ())), labels


def to_original(frame: Frame, cells: Array, levels: Levels) -> Array:
    numbers, codes = split(cells, levels)
    return join(frame.to_original(numbers), codes, levels)
