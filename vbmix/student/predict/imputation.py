"""The distribution of missing cells: its spread, quantiles and draws, in standard units.

Within a cluster it is a t. The background is taken as a normal about the column's median, with
the spread of its box, since its own tails are too heavy to have a mean.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.special import ndtr

from vbmix.core.columns.codes import membership
from vbmix.core.data.frame import Bounds
from vbmix.core.numerics.special import log_gamma_ratio
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import ArrayT, HostOrDevice, Key, Scalar
from vbmix.student import background, categorical
from vbmix.student.intervals.marginals import draw_within
from vbmix.student.intervals.truncated_t import TruncatedT, truncated_quantile, truncated_t
from vbmix.student.intervals.updates import LatentScale, match_moments
from vbmix.student.predict.outliers import RowDistances
from vbmix.student.predict.predictive import (
    NORMAL_DF,
    ConditionedRows,
    Predictive,
    draw_levels,
    draw_t_scale,
)

_BISECTION_STEPS = 40


class CellMarginals(NamedTuple):
    """Each missing number as a mixture of t distributions. Fields are (components, d, rows).

    For an interval cell, each component has yet to be truncated to it.
    """

    shares: Array
    centres: Array
    scales: Array
    df: Array

    @property
    def mean(self) -> Array:
        return jnp.sum(self.shares * self.centres, axis=0)

    def truncated(self, lower: Array, upper: Array) -> TruncatedT:
        """Each component between these (d, rows) bounds, about its centre and in its scale."""
        a, b = ((end[None] - self.centres) / self.scales for end in (lower, upper))
        return truncated_t(a, b, 1 / self.df)

    def quantile(self, probability: Array, bounds: Bounds | None = None) -> Array:
        """(d, rows) by bisection, on a scale that reaches far into the tails."""
        mean, unit = self.mean, jnp.sum(self.shares * self.scales, axis=0)
        if bounds is not None:
            whole, (_, lower, upper) = self.truncated(*bounds[1:]), bounds
            mean, unit = jnp.clip(mean, lower, upper), jnp.minimum(unit, upper - lower)

        def excess(value: Array) -> Array:
            if bounds is None:
                below = t_cdf((value[None] - self.centres) / self.scales, self.df)
            else:
                log_below = self.truncated(lower, jnp.clip(value, lower, upper)).log_mass
                below = jnp.exp(jnp.minimum(log_below - whole.log_mass, 0)) * (value > lower)[None]
            return jnp.sum(self.shares * below, axis=0) - probability

        return bisect(excess, mean, unit, 16, _BISECTION_STEPS)


def bisect(
    excess: Callable[[Any], HostOrDevice], centre: ArrayT, unit: ArrayT, stride: float, n_steps: int
) -> ArrayT:
    """Where a rising function is zero, as `centre + unit * sinh(position)`.

    The steps have no derivative, so that of the root comes from the equation that it solves.
    """
    xp = array_module(isinstance(centre, np.ndarray))

    def halve(step: int | Array, position: HostOrDevice) -> HostOrDevice:
        length = xp.asarray(stride * 0.5**step, position.dtype)
        return position + xp.where(excess(centre + unit * xp.sinh(position)) < 0, length, -length)

    if xp is np:
        position: Any = np.zeros_like(centre)
        for step in range(n_steps):
            position = halve(step, position)
        return centre + unit * np.sinh(position)

    def solve(_: object, guess: Array) -> HostOrDevice:
        return centre + unit * jnp.sinh(lax.fori_loop(0, n_steps, halve, jnp.zeros_like(guess)))

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        density = linear(jnp.ones_like(change))
        return change * jnp.where(density > 0, 1 / density, 0)

    return lax.custom_root(excess, centre, solve, divide)


def cluster_marginals(mixture: Predictive, rows: ConditionedRows) -> CellMarginals:
    """The gaps of a block, given that its rows belong to clusters."""
    df, inflation = _t_given_observed(mixture, rows)
    scales = jnp.sqrt(jnp.where(rows.missing[None], inflation * rows.given.variance(), 1))
    centres = _centres(mixture, rows)
    if rows.censoring is not None and rows.given.truncation is not None:
        censored, sites = rows.censoring.bounds.censored[None], rows.given.truncation.sites
        centres = jnp.where(censored, mixture.mean[:, :, None] + sites.centre, centres)
        scales = jnp.where(censored, sites.scale, scales)
        df = jnp.where(censored, _as_df(sites.inverse_df), df)
    fields = rows.cluster_share[:, None], centres, scales, df
    return CellMarginals(*jnp.broadcast_arrays(*fields))


def marginals(mixture: Predictive, rows: ConditionedRows) -> CellMarginals:
    """The same, with the background as a last component."""
    own, in_background = cluster_marginals(mixture, rows), rows.background_share[None, None]
    own = own._replace(shares=own.shares * (1 - in_background))
    sd = background.box_sd(mixture.frame)[None, :, None]
    flat: list[Array | float] = [in_background, 0.0, sd, NORMAL_DF]
    return CellMarginals(
        *(
            jnp.concatenate([field, jnp.full_like(field[:1], last)])
            for field, last in zip(own, flat, strict=True)
        )
    )


def cell_sd(mixture: Predictive, rows: ConditionedRows) -> Float[Array, "columns rows"]:
    """Conditional standard deviations in the units of x; infinite if there is none.

    A category's gap has NaN, here and as its quantiles.
    """
    gaps = marginals(mixture, rows)
    within = gaps.scales**2 * jnp.where(gaps.df > 2, gaps.df / (gaps.df - 2), jnp.inf)
    if rows.censoring is not None:
        censored = rows.censoring.bounds.censored[None]
        t = gaps.truncated(*rows.censoring.bounds[1:])
        within = jnp.where(censored & (t.variance < 1e6), gaps.scales**2 * t.variance, within)
        gaps = gaps._replace(centres=gaps.centres + censored * gaps.scales * t.mean)
    spread = within + (gaps.centres - gaps.mean[None]) ** 2
    sd = jnp.sqrt(jnp.sum(jnp.where(gaps.shares > 1e-12, gaps.shares * spread, 0), axis=0))
    sd = jnp.where(rows.missing, sd * mixture.frame.spread[:, None], 0)
    if rows.seen is None:
        return sd
    observed = membership(mixture.levels, sd.dtype).T @ rows.seen > 0
    return mixture.beside(sd, jnp.where(observed, 0, jnp.nan))


def cell_quantile(
    mixture: Predictive, rows: ConditionedRows, probability: Array
) -> Float[Array, "columns rows"]:
    """Conditional quantiles."""
    bounds = rows.censoring.bounds if rows.censoring else None
    return mixture.beside(marginals(mixture, rows).quantile(probability, bounds), jnp.nan)


def missing_marginals(
    mixture: Predictive, rows: ConditionedRows
) -> tuple[CellMarginals, RowDistances]:
    """`cluster_marginals`, and where the rows lie."""
    return cluster_marginals(mixture, rows), RowDistances.of(rows)


def leave_one_out_marginals(
    mixture: Predictive, rows: ConditionedRows
) -> tuple[CellMarginals, RowDistances]:
    """The same for every cell: an observed number is taken as if it alone were blanked."""
    structure, given = mixture.structure, rows.given
    precision = structure.invert(mixture.factor)[0]
    unique = given.residual
    if mixture.loadings is not None and given.scores is not None:
        unique -= mixture.loadings @ given.scores
    pull = structure.colour(precision, unique)
    whole = structure.diagonal_of(precision)[:, :, None]
    own = jnp.maximum(whole - given.absorbed(), jnp.finfo(whole.dtype).eps * whole)
    miss = pull / own
    df = jnp.maximum(_t_given_observed(mixture, rows)[0] - 1, mixture.df[:, None, None])
    rest = mixture.df[:, None, None] + jnp.maximum(given.distance[:, None] - miss * pull, 0)
    variance = rest / df / own
    # Bayes' rule backward: take the cell's own conditional density out of each component's.
    log_cell = log_gamma_ratio(df / 2, jnp.full_like(df, 0.5)) - jnp.log(variance) / 2
    log_cell -= (df + 1) / 2 * jnp.log1p(miss * pull / rest)
    shares = jax.nn.softmax(rows.log_joint[:, None] - log_cell, axis=0)
    left_out = CellMarginals(shares, _centres(mixture, rows) - miss, jnp.sqrt(variance), df)
    pairs = zip(cluster_marginals(mixture, rows), left_out, strict=True)
    cells = CellMarginals(*(jnp.where(rows.missing[None], *pair) for pair in pairs))
    return cells, RowDistances.of(rows)


def t_cdf(t: ArrayT, df: Scalar) -> ArrayT:
    """Student's distribution function, from Hill, "Algorithm 395: Student's t-distribution".

    Within 0.015 at 1 degree of freedom and 1e-5 from 4, at a small part of the exact one's cost.
    """
    xp, normal_cdf = (np, ndtr) if is_concrete((t, df)) else (jnp, jax.scipy.special.ndtr)
    df = xp.clip(df, 0.75, 1e8)
    size = xp.clip(xp.abs(t), 1e-8, 1e12)  # the root of y has no derivative at 0
    y, b = xp.minimum((df - 0.5) * xp.log1p(size**2 / df), 1e4), 48 * (df - 0.5) ** 2
    correction = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3
    sign = xp.where(xp.abs(t) < size, t / size, xp.sign(t))
    return cast(ArrayT, normal_cdf(sign * (correction / b + 1) * xp.sqrt(y)))


def draw_cells(
    mixture: Predictive, rows: ConditionedRows, key: Key, widening: Scalar = 1.0
) -> Float[Array, "columns rows"]:
    """One joint draw of each row's missing cells, `widening` times as far from its centre."""
    keys = jax.random.split(key, 5)
    dtype, shape = mixture.mean.dtype, rows.missing.shape
    component = jax.random.categorical(keys[0], jnp.log(rows.cluster_share), axis=0)

    def own(per_component: Array) -> Array:
        return jnp.take_along_axis(per_component, component[None, None], axis=0)[0]

    # A free draw less its own regression on the observed cells has the conditional covariance.
    noise = mixture.noise(key, jax.random.normal(keys[1], shape, dtype))
    noise = own(noise - rows.condition(noise).residual) * jnp.asarray(widening, dtype)
    df, inflation = (own(part) for part in _t_given_observed(mixture, rows))
    cells = own(_centres(mixture, rows)) + noise * jnp.sqrt(inflation) * draw_t_scale(keys[2], df)
    in_background = jax.random.uniform(keys[3], shape[1:], dtype) < rows.background_share
    background_cells = background.box_sd(mixture.frame)[:, None] * jax.random.normal(
        keys[4], shape, dtype
    )
    cells = jnp.where(in_background[None], background_cells, cells)
    if mixture.log_levels is None:
        return cells
    uniform = categorical.log_uniform(mixture.levels, dtype)[:, None]
    chances = jnp.where(in_background[None], uniform, mixture.log_levels[component].T)
    return mixture.beside(cells, draw_levels(jax.random.fold_in(key, 5), chances, mixture.levels))


def draw_intervals(
    mixture: Predictive, rows: ConditionedRows, widening: Scalar, key: Key
) -> Float[Array, "columns rows"]:
    """One joint draw of each row's interval cells, given which `draw_cells` draws its gaps."""
    censoring = rows.censoring
    assert censoring is not None
    keys, (_, lower, upper) = jax.random.split(key, 4), censoring.bounds

    def widened(distance: Array) -> LatentScale:
        u = censoring.latent_scale(distance)
        return u._replace(mean=u.mean / jnp.asarray(widening, distance.dtype) ** 2)

    rules = match_moments, partial(draw_within, keys[0])
    drawing = censoring._replace(latent_scale=widened, rules=rules)
    found = rows.condition(rows.values[None] - mixture.mean[:, :, None], drawing).truncation
    assert found is not None
    cells = (
        mixture.mean[:, :, None] + found.sites.centre + found.sites.scale * found.sites.update.shift
    )
    component = jax.random.categorical(keys[1], jnp.log(rows.cluster_share), axis=0)
    cells = jnp.take_along_axis(cells, component[None, None], axis=0)[0]
    sd, dtype = background.box_sd(mixture.frame)[:, None], cells.dtype
    uniform = jax.random.uniform(keys[2], cells.shape, dtype, 1e-7, 1 - 1e-7)
    flat = sd * truncated_quantile(uniform, lower / sd, upper / sd, 0 * sd)
    in_background = jax.random.uniform(keys[3], cells.shape[1:], dtype) < rows.background_share
    return mixture.beside(jnp.where(in_background[None], flat, cells), jnp.nan)


def _as_df(inverse_df: Array) -> Array:
    return 1 / jnp.maximum(inverse_df, 1e-12)


def _centres(mixture: Predictive, rows: ConditionedRows) -> Array:
    return mixture.mean[:, :, None] + rows.given.residual


def _t_given_observed(mixture: Predictive, rows: ConditionedRows) -> tuple[Array, Array]:
    """(K, 1, rows) df of the missing cells, and the factor on their scale matrix."""
    if rows.given.truncation is not None:
        u = rows.given.truncation.latent_scale
        return _as_df(u.inverse_df)[:, None], 1 / u.mean[:, None]
    df = mixture.df[:, None] + rows.n_observed.astype(mixture.df.dtype)[None]
    return df[:, None], ((mixture.df[:, None] + rows.given.distance) / df)[:, None]
