"""The distribution of missing cells: its spread, quantiles and draws, in standard units.

Within a cluster it is a t. The background is taken as a normal about the column's median, with
the spread of its box, since its own tails are too heavy to have a mean.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from vbmix.core.compiling import quick_jit
from vbmix.core.levels import membership
from vbmix.core.special import log1p
from vbmix.student import background, categories
from vbmix.student.predictive import Predictive, Rows, draw_levels, draw_t_scale
from vbmix.student.state import Posterior, StudentState

_BISECTION_STEPS = 40


def cell_sd(mixture: Predictive, rows: Rows) -> Array:
    """(d, rows) conditional standard deviations in the units of x; infinite if there is none.

    A category's gap has NaN, here and as its quantiles.
    """
    mean, shares = mixture.cell_mean(rows), _shares(rows)
    df, squared_scale = _conditional_t(mixture, rows)
    within = squared_scale * jnp.where(df > 2, df / (df - 2), jnp.inf)
    spread = within + (_centres(mixture, rows) - mean[None]) ** 2
    variance = jnp.sum(jnp.where(shares > 1e-12, shares * spread, 0), axis=0)
    stray = background.box_sd(mixture.frame)[:, None] ** 2 + mean**2
    sd = jnp.sqrt(variance + rows.background_share[None] * stray)
    sd = jnp.where(rows.missing, sd * mixture.frame.spread[:, None], 0)
    if rows.seen is None:
        return sd
    observed = membership(mixture.levels, sd.dtype).T @ rows.seen > 0
    return mixture.beside(sd, jnp.where(observed, 0, jnp.nan))


def cell_quantile(mixture: Predictive, rows: Rows, probability: Array) -> Array:
    """(d, rows) conditional quantiles, by bisection on a scale that reaches far into the tails."""
    centres, shares, mean = _centres(mixture, rows), _shares(rows), mixture.cell_mean(rows)
    df, squared_scale = _conditional_t(mixture, rows)
    scale = jnp.sqrt(jnp.where(rows.missing[None], squared_scale, 1))
    unit = jnp.sum(rows.cluster_share[:, None] * scale, axis=0)
    stray_sd = background.box_sd(mixture.frame)[:, None]

    def halve(step: Array, position: Array) -> Array:
        value = mean + unit * jnp.sinh(position)
        below = jnp.sum(shares * t_cdf((value[None] - centres) / scale, df), axis=0)
        below += rows.background_share[None] * jax.scipy.special.ndtr(value / stray_sd)
        stride = 16 * jnp.exp2(-step.astype(position.dtype))
        return position + jnp.where(below < probability, stride, -stride)

    position = lax.fori_loop(0, _BISECTION_STEPS, halve, jnp.zeros_like(mean))
    return mixture.beside(mean + unit * jnp.sinh(position), jnp.nan)


def t_cdf(t: Array, df: Array) -> Array:
    """Student's distribution function, from Hill, "Algorithm 395: Student's t-distribution".

    Within 0.015 at 1 degree of freedom and 1e-5 from 4, at a small part of the exact one's cost.
    """
    df = jnp.clip(df, 0.75, 1e8)
    y, b = (df - 0.5) * log1p(jnp.minimum(jnp.abs(t), 1e12) ** 2 / df), 48 * (df - 0.5) ** 2
    correction = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3
    return jax.scipy.special.ndtr(jnp.sign(t) * (correction / b + 1) * jnp.sqrt(y))


def draw_cells(mixture: Predictive, rows: Rows, key: Array) -> Array:
    """(d, rows) one joint draw of each row's missing cells."""
    keys = jax.random.split(key, 5)
    dtype, shape = mixture.mean.dtype, rows.missing.shape
    component = jax.random.categorical(keys[0], jnp.log(rows.cluster_share), axis=0)

    def own(per_component: Array) -> Array:
        return jnp.take_along_axis(per_component, component[None, None], axis=0)[0]

    # A free draw less its own regression on the observed cells has the conditional covariance.
    noise = mixture.structure.dense(mixture.factor) @ jax.random.normal(keys[1], shape, dtype)
    noise = own(noise - rows.condition(noise).residual)
    df, inflation = (own(part) for part in _t_given_observed(mixture, rows))
    cells = own(_centres(mixture, rows)) + noise * jnp.sqrt(inflation) * draw_t_scale(keys[2], df)
    stray = jax.random.uniform(keys[3], shape[1:], dtype) < rows.background_share
    stray_cells = background.box_sd(mixture.frame)[:, None] * jax.random.normal(
        keys[4], shape, dtype
    )
    cells = jnp.where(stray[None], stray_cells, cells)
    if mixture.log_levels is None:
        return cells
    uniform = categories.log_uniform(mixture.levels, dtype)[:, None]
    chances = jnp.where(stray[None], uniform, mixture.log_levels[component].T)
    return mixture.beside(cells, draw_levels(jax.random.fold_in(key, 5), chances, mixture.levels))


@quick_jit
def draw_parameters(mixture: Predictive, state: StudentState, key: Array) -> Predictive:
    """Draw the weights, means and scale matrices from the posterior; df stays as it is."""
    structure, posterior = mixture.structure, _widened(state)
    (n_components, n_columns), dtype = mixture.mean.shape, mixture.mean.dtype
    keys = jax.random.split(key, 4)

    weights = jax.random.gamma(keys[0], jnp.exp(posterior.log_concentration), dtype=dtype)
    held = jnp.where(mixture.weights > 0, weights[:-1], 0)
    stray = jnp.where(mixture.background_weight > 0, weights[-1], 0)

    # Bartlett: Λ = L⁻ᵀ A Aᵀ L⁻¹, so L A⁻ᵀ is a square root of the drawn matrix.
    shapes = structure.gamma_shapes(jnp.exp(posterior.log_dof), n_columns)
    root = jnp.sqrt(jax.random.gamma(keys[1], shapes, dtype=dtype) / shapes[:, :1])
    bartlett = structure.from_diagonal(jnp.broadcast_to(root, mixture.mean.shape))
    if not structure.diagonal:
        below = jnp.tril(jax.random.normal(keys[2], bartlett.shape, dtype), -1)
        bartlett += structure.times(jnp.exp(-posterior.log_dof / 2), below)
    if structure.tied:
        bartlett = jnp.broadcast_to(bartlett[:1], bartlett.shape)
    perturbation = structure.factor(structure.invert(bartlett)[0])

    def perturb(factor: Array) -> Array:
        return factor * perturbation if structure.diagonal else factor @ perturbation

    noise = jax.random.normal(keys[3], (n_components, n_columns, 1), dtype)
    shift = (structure.dense(perturb(posterior.factor)) @ noise)[:, :, 0]
    if posterior.log_levels is not None:
        tables = categories.draw_tables(
            jax.random.fold_in(key, 4), posterior.log_levels, state.levels
        )
        mixture = mixture.replace(log_levels=tables)
    return mixture.replace(
        weights=held / held.sum(),
        background_weight=stray / (stray + held.sum()),
        mean=mixture.mean + shift * jnp.exp(-posterior.log_mean_precision / 2)[:, None],
        factor=perturb(mixture.factor),
    )


def _widened(state: StudentState) -> Posterior:
    """The variational posterior counts missing cells as seen, which makes it too narrow.

    Count only the share of rows in which a pair of columns can be expected to be observed.
    """
    posterior, seen = state.posterior, (1 - state.missing_share) ** 2
    rows = jnp.exp(posterior.log_dof) - state.prior.dof
    return posterior.replace(
        log_mean_precision=posterior.log_mean_precision + jnp.log(seen) / 2,
        log_dof=jnp.log(state.prior.dof + seen * rows),
    )


def _shares(rows: Rows) -> Array:
    return (rows.cluster_share * (1 - rows.background_share)[None])[:, None]


def _centres(mixture: Predictive, rows: Rows) -> Array:
    return mixture.mean[:, :, None] + rows.given.residual


def _t_given_observed(mixture: Predictive, rows: Rows) -> tuple[Array, Array]:
    """(K, 1, rows) df of the missing cells, and the factor on their scale matrix."""
    df = mixture.df[:, None] + rows.n_observed.astype(mixture.df.dtype)[None]
    return df[:, None], ((mixture.df[:, None] + rows.given.distance) / df)[:, None]


def _conditional_t(mixture: Predictive, rows: Rows) -> tuple[Array, Array]:
    df, inflation = _t_given_observed(mixture, rows)
    return df, inflation * rows.given.variance()
