"""Standard units, and how sharp a fit in them may get before it describes ties.

Models work in these units, so a column's unit and origin cannot affect a fit.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from vbmix.core.columns.infer import MOST_POINT_MASSES, is_point_mass
from vbmix.core.data.fills import rough_values
from vbmix.core.data.layout import Block
from vbmix.core.pytree import Record, array_module, is_concrete
from vbmix.core.types import ArrayT, Missing, PerRow, Values

IQR_OF_NORMAL = 1.349
# A box no wider than the bulk would describe ratings or skewed amounts as well as clusters do.
_BOX_LEAST, _BOX_LIMIT = 4, 12
# A constant column shows no unit, and its value is only an origin. This is small enough that a
# later departure stands out, and large enough that a cast to float32 is none.
_SPREAD_OF_CONSTANT = 2.0**-10
_SCALE_PER_TIED_SHARE = 0.1
_STANDS_OUT = 3  # standard errors of a difference of counts
NO_BOUND = 1e20  # in standard units. An infinity would make gradients NaN.


class Bounds(NamedTuple):
    """A block's interval cells in standard units. Fields are (d, rows)."""

    censored: Array
    lower: Array
    upper: Array


class Frame(Record):
    """Standard units, z = (x - origin - centre) / spread, and where the data lie in them.

    Attributes:
        origin: (d,) near the medians. It is exact in float32, so a float32 fit keeps the digits of
            a distant column.
        centre: (d,) the medians less `origin`.
        spread: (d,) robust standard deviations.
        low: (d,) in z, the lower ends of a box that holds all but the furthest cells.
        high: (d,) its upper ends.
        code: (d,) in z, a far value that repeats, such as 9999; zero if there is none.
        resolution: (d,) in z, the smallest step between neighbouring values.

    Examples:
        >>> median = fit.frame.to_original(np.zeros(2))
        >>> print(np.mean(x[:, 0] <= median[0] + 1e-5))
        0.5
    """

    origin: Array
    centre: Array
    spread: Array
    low: Array  # low and high: the box that holds all but the wildest cells
    high: Array
    code: Array  # a far value that repeats, such as 9999; zero if there is none
    resolution: Array  # the step between neighbouring values, if the column looks rounded

    @property
    def suits_float32(self) -> bool:
        """Whether the units, and their squares, lie well within its range."""
        spread, centre = np.asarray(self.spread), np.abs(np.asarray(self.centre))
        within = (spread > 1e-15) & (spread < 1e15) & (centre < 1e30)
        return spread.dtype.itemsize <= 4 or bool(within.all())

    def assert_columns(self, n_columns: int) -> None:
        """Refuse a state that was made for a table of another width, which might broadcast."""
        import chex  # slow to import, and a kept program needs no tracing

        message = f"The state was not made for {n_columns} columns of numbers."
        chex.assert_shape(self.spread, (n_columns,), custom_message=message)

    def standardise(self, block: Block) -> tuple[Values, Missing]:
        """A block's (d, rows) cells in standard units with zero in the gaps, and their mask."""
        missing = jnp.isnan(block.values)
        shift = ((self.origin - block.origin) + self.centre)[:, None]
        values = (jnp.where(missing, shift, block.values) - shift) * (1 / self.spread)[:, None]
        return values, missing

    def standardise_bounds(self, block: Block) -> Bounds | None:
        """The same for its interval cells, which `standardise` counts among the gaps."""
        if block.bounds is None:
            return None
        (lower, no_lower), (upper, no_upper) = (
            self.standardise(block._replace(values=ends)) for ends in block.bounds
        )
        ends = jnp.where(no_lower, -NO_BOUND, lower), jnp.where(no_upper, NO_BOUND, upper)
        return Bounds(~(no_lower & no_upper), *jnp.clip(jnp.stack(ends), -NO_BOUND, NO_BOUND))

    def log_jacobian(self, missing: Missing) -> PerRow:
        """(rows,) what to add to a log density in standard units for one in the units of x."""
        return -jnp.log(self.spread) @ (~missing).astype(self.spread.dtype)

    def map_to(self, other: "Frame") -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The (d,) shift and ratio by which z here is shift + ratio · z in `other`."""
        shift = ((self.origin - other.origin) + (self.centre - other.centre)) / other.spread
        return shift, self.spread / other.spread

    def to_original(self, points: Array) -> Array:
        """Map (..., d) points from standard units to those of x."""
        return self.unstandardise(jnp.asarray(points))

    def unstandardise(self, points: ArrayT) -> ArrayT:
        """The same, which keeps NumPy's arrays in NumPy."""
        xp = array_module(isinstance(points, np.ndarray) and is_concrete(self))
        fields = self.origin, self.centre, self.spread
        origin, centre, spread = (xp.broadcast_to(field, points.shape) for field in fields)
        return origin + (centre + points * spread)


def robust_frame(block: Block) -> Frame:
    """Weighted medians and interquartile ranges of the columns of a block.

    Args:
        block: the rows, such as `data.as_one_block()`.

    Returns:
        Units centred on the medians, with a spread of the interquartile range over 1.349. A column
            that is mostly ties takes its spread from a wider range.

    Examples:
        >>> frame = jax.jit(vbmix.extend.robust_frame)(vbmix.prepare(x).as_one_block())
        >>> print(np.round(frame.spread * 1.349))
        [6. 6.]
    """
    if block.bounds is not None:
        # An interval places a column, but the steps between limits are no rounding.
        rough = rough_values(block.values[None], block.bounds[None], block.weights[None])[0]
        exact = block._replace(bounds=None)
        frame = robust_frame(exact._replace(values=rough))
        step = jnp.minimum(_smallest_step(_tally(exact)[0]), 1.5 * frame.spread)
        all_exact = jnp.isnan(block.bounds).all(axis=(0, 2))
        return frame.replace(
            resolution=step / frame.spread, code=jnp.where(all_exact, frame.code, 0)
        )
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

    smallest_step = _smallest_step(values)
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
        resolution=jnp.minimum(smallest_step, 1.5 * spread) / spread,
    )


def _smallest_step(rising: Array) -> Array:
    steps = jnp.diff(rising, axis=1)
    return jnp.min(steps, axis=1, where=steps > 0, initial=jnp.inf)


def finest_scale(frame: Frame, block: Block) -> Float[Array, " d"]:
    """The smallest scale that each column can support, in standard units.

    It is half the step of a rounded column. A spike within a continuous column, such as many exact
    zeros, has no step, so the scale also grows with the share of the commonest value.
    """
    counts = _tally(block)[1]
    total = counts.sum(axis=1)
    commonest = counts.max(axis=1) / jnp.where(total > 0, total, 1)
    return jnp.maximum(frame.resolution / 2, _SCALE_PER_TIED_SHARE * commonest)


def heaping_variance(frame: Frame, block: Block, least_share: float = 0) -> Float[Array, " d"]:
    """What point masses add to the variance of rounding, in standard units.

    Each stands for an interval as wide as a smooth density would need to hold its rows, and one of
    width w has an error of variance w² / 12. This is the mean of that over a column's cells.
    Masses of under `least_share` of them are passed over.
    """
    values, counts = _tally(block)
    total, distinct = counts.sum(axis=1, keepdims=True), counts > 0
    shift = ((frame.origin - block.origin) + frame.centre)[:, None]
    values = jnp.where(distinct, values - shift, 0) / frame.spread[:, None]

    rank = (jnp.cumsum(distinct, axis=1) - 1).astype(values.dtype)
    n_distinct = rank[:, -1:] + 1

    def quantile(share: float) -> Array:
        nearness = jnp.maximum(1 - jnp.abs(rank - share * (n_distinct - 1)), 0)
        return jnp.sum(values * nearness, axis=1, keepdims=True)

    lower, upper = quantile(0.25), quantile(0.75)
    bandwidth = jnp.where(upper > lower, upper - lower, 1) / (2 * IQR_OF_NORMAL)

    def excess(point_mass: tuple[Array, Array]) -> Array:
        count, value = point_mass[0][:, None], point_mass[1][:, None]
        kernel = jnp.exp(-(((values - value) / bandwidth) ** 2) / 2)
        smooth = jnp.sum(counts * kernel, axis=1, keepdims=True)
        width = math.sqrt(2 * math.pi) * bandwidth * count / jnp.where(smooth > 0, smooth, 1)
        wider = jnp.maximum(width**2 - frame.resolution[:, None] ** 2, 0)
        counted = is_point_mass(count, total) & (count >= least_share * total) & (n_distinct > 2)
        # The mode of a narrow cluster repeats too, but so do the values next to it.
        reach = jnp.maximum(1.5 * frame.resolution[:, None], width / 2)
        adjacent = (values != value) & (jnp.abs(values - value) < reach)
        beside = jnp.max(counts, axis=1, where=adjacent, initial=0, keepdims=True)
        counted &= count - beside > _STANDS_OUT * jnp.sqrt(count + beside)
        return jnp.where(counted, count / total * wider, 0)[:, 0]

    largest, places = lax.top_k(counts, min(MOST_POINT_MASSES, counts.shape[1]))
    point_masses = largest.T, jnp.take_along_axis(values, places, axis=1).T
    return lax.map(excess, point_masses).sum(axis=0) / 12


def _tally(block: Block) -> tuple[Array, Array]:
    """Each column sorted, and the weight of each run of one value, placed at the run's end."""
    observed_weights = jnp.where(jnp.isnan(block.values), 0, block.weights[None])
    values, weights = lax.sort(
        (jnp.where(observed_weights > 0, block.values, jnp.inf), observed_weights), num_keys=1
    )
    cumulative = jnp.cumsum(weights, axis=1)
    opens_run = values != jnp.roll(values, 1, axis=1)
    before_run = lax.cummax(jnp.where(opens_run, cumulative - weights, 0), axis=1)
    closes_run = jnp.roll(opens_run, -1, axis=1).at[:, -1].set(True)
    return values, jnp.where(closes_run & (weights > 0), cumulative - before_run, 0)
