"""Put values into the cells of a table that are not exact."""

import jax.numpy as jnp
from jax import Array

from vbmix.core.columns.intervals import CellTable, Intervals, exact, points
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import HostOrDevice


def filled(x: CellTable, values: HostOrDevice) -> HostOrDevice:
    """The exact cells of `x`, and elsewhere (n, d) `values`. Rounding takes none past a bound."""
    xp, known = array_module(is_concrete((x, values))), exact(x)
    if isinstance(x, Intervals):
        values = xp.where(values < x.lower, x.lower, xp.where(values > x.upper, x.upper, values))
    return xp.where(xp.isnan(known), values, known)


def rough_values(values: Array, bounds: Array, weights: Array) -> Array:
    """The fields of stacked blocks as one table of points, from which to take units and starts.

    A column is known to reach from its least upper end to its greatest lower end. A bound far
    beyond that, such as a last bracket's 999999, says nothing of where its cell lies. Nor does an
    interval that holds it all, which stays a gap.
    """
    lower, upper = (jnp.where(jnp.isnan(values), bounds[:, end], values) for end in (0, 1))
    counted = (weights > 0)[:, None]
    least = jnp.min(upper, (0, 2), keepdims=True, initial=jnp.inf, where=counted & (upper == upper))
    most = jnp.max(lower, (0, 2), keepdims=True, initial=-jnp.inf, where=counted & (lower == lower))
    reach = jnp.where(most > least, most - least, jnp.nan)
    holds_all = (most > least) & ~(lower >= least) & ~(upper <= most)
    lower = jnp.where(holds_all | (lower < least - 2 * reach), jnp.nan, lower)
    upper = jnp.where(holds_all | (upper > most + 2 * reach), jnp.nan, upper)
    return jnp.where(jnp.isnan(values), points(Intervals(lower, upper)), values)
