"""Standard units. Models work in them, so a column's unit and origin cannot affect a fit."""

import chex
import jax.numpy as jnp
from jax import Array, lax

from vbmix.core.data import Block
from vbmix.core.pytree import Record

IQR_OF_NORMAL = 1.349
# A box no wider than the bulk would describe ratings or skewed amounts as well as clusters do.
_BOX_LEAST, _BOX_LIMIT = 4, 12
# A constant column shows no unit, and its value is only an origin. This is small enough that a
# later departure stands out, and large enough that a cast to float32 is none.
_SPREAD_OF_CONSTANT = 2.0**-10


class Frame(Record):
    """The map z = (x - origin - centre) / spread, and where the data lie in z. Fields are (d,).

    `origin` is exact in float32, so a float32 fit keeps the digits of a distant column.
    """

    origin: Array
    centre: Array
    spread: Array
    low: Array  # low and high: the box that holds all but the wildest cells
    high: Array
    code: Array  # a far value that repeats, such as 9999; zero if there is none
    resolution: Array  # the step between neighbouring values, if the column looks rounded

    def assert_columns(self, n_columns: int) -> None:
        """Refuse a state that was made for a table of another width, which might broadcast."""
        message = f"The state was not made for {n_columns} columns of numbers."
        chex.assert_shape(self.spread, (n_columns,), custom_message=message)

    def standardise(self, block: Block) -> tuple[Array, Array]:
        """A block's cells in standard units with zero in the gaps, and the mask of the gaps."""
        missing = jnp.isnan(block.values)
        shift = ((self.origin - block.origin) + self.centre)[:, None]
        values = (jnp.where(missing, shift, block.values) - shift) * (1 / self.spread)[:, None]
        return values, missing

    def log_jacobian(self, missing: Array) -> Array:
        """What turns each row's log density in standard units into one in the units of x."""
        return -jnp.log(self.spread) @ (~missing).astype(self.spread.dtype)

    def to_original(self, points: Array) -> Array:
        """Map (..., d) points from standard units to those of x."""
        origin, centre, spread = (
            jnp.broadcast_to(field, points.shape)
            for field in (self.origin, self.centre, self.spread)
        )
        return origin + (centre + points * spread)


def robust_frame(block: Block) -> Frame:
    """Weighted medians and interquartile ranges of the columns of a block."""
    observed_weights = jnp.where(jnp.isnan(block.values), 0, block.weights[None])
    # Cells without weight sort last, where no quantile or gap can reach them.
    values, weights = lax.sort(
        (jnp.where(observed_weights > 0, block.values, jnp.inf), observed_weights), num_keys=1
    )
    cumulative = jnp.cumsum(weights, axis=1)
    total = cumulative[:, -1]

    # The box leaves out a cell or two at each end, or 0.5% of a long column.
    edge = jnp.clip(1.5 / total, 0.005, 0.1)
    shares = jnp.stack(jnp.broadcast_arrays(edge, 0.25, 0.5, 0.75, 1 - edge, 1e-5, 1 - 1e-5))
    # The nudge keeps rounding from deciding a tie between two neighbouring cells.
    below = cumulative[None] < (shares * (1 - 2e-6) * total[None])[..., None]
    quantiles = jnp.take_along_axis(values, below.sum(axis=-1).T, axis=1, mode="clip").T
    low, lower, median, upper, high, least, most = jnp.where(total[None] > 0, quantiles, 0)

    # Mostly tied columns have no interquartile range, and constant ones no range at all.
    spread = jnp.full_like(median, _SPREAD_OF_CONSTANT)
    for fallback in (most - least, (high - low) / 2, (upper - lower) / IQR_OF_NORMAL):
        spread = jnp.where(fallback > 0, fallback, spread)

    extreme = jnp.where(most - median >= median - least, most, least)
    repeats = jnp.sum(weights, axis=1, where=values == extreme[:, None]) > 1.5
    code = (extreme - median) / spread

    gaps = jnp.diff(values, axis=1)
    smallest_gap = jnp.min(gaps, axis=1, where=gaps > 0, initial=jnp.inf)
    origin = lax.reduce_precision(block.origin + median, exponent_bits=8, mantissa_bits=23)
    origin = lax.stop_gradient(jnp.where(jnp.isfinite(origin), origin, 0))
    return Frame(
        origin=origin,
        centre=(block.origin - origin) + median,
        spread=spread,
        # A code such as 9999 can fill more than the trimmed share, so the box is capped too.
        low=jnp.clip((low - median) / spread, -_BOX_LIMIT, -_BOX_LEAST),
        high=jnp.clip((high - median) / spread, _BOX_LEAST, _BOX_LIMIT),
        code=jnp.where(repeats & (jnp.abs(code) > 2 * _BOX_LIMIT), code, 0),
        resolution=jnp.minimum(smallest_gap, 1.5 * spread) / spread,
    )
