"""The fitted density as a plain mixture of t distributions, and what it says about a block."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbmix.core.columns.codes import Levels, join, likeliest, one_hot
from vbmix.core.data.layout import Block
from vbmix.core.density import Density, Widths
from vbmix.core.numerics.special import LOG_2PI, log1p, log_gamma_ratio, normalise
from vbmix.core.pytree import added, static
from vbmix.core.types import ArrayT, Key, Values
from vbmix.student import background, categorical
from vbmix.student.covariance import STRUCTURES, Structure
from vbmix.student.intervals.marginals import match_plain_moments
from vbmix.student.intervals.truncated_t import FAR, truncated_t
from vbmix.student.intervals.updates import Censoring, LatentScale, match_moments
from vbmix.student.kernels import low_rank
from vbmix.student.kernels.conditioning import Conditional, Conditioner, dispatch
from vbmix.student.settings import Settings
from vbmix.student.state import StudentState
from vbmix.student.tails import TailMoments

T = TypeVar("T")

# Gaussian tails are a t of this many degrees of freedom, which float64 cannot tell from them.
NORMAL_DF = 1e24
_MOST_SHRINKAGE = 0.999


class ConditionedRows(NamedTuple):
    """A block of rows under a `Predictive`."""

    missing: Array  # (d, rows)
    n_observed: Array  # (rows,) numbers; an interval counts as a part of one
    given: Conditional
    cluster_share: Array  # (K, rows); sums to 1, leaving the background aside
    background_share: Array  # (rows,)
    log_density: Array  # (rows,) in the units of x
    condition: Callable[..., Conditional]  # the same conditioning, on other residuals
    seen: Array | None  # (all levels, rows) one-hot
    informed: Array  # (rows,) whether anything is observed
    log_peak: Array  # (K, rows) log of weight times the highest density of the observed numbers
    log_joint: Array  # (K, rows) log of weight times the density of the row
    values: Array  # (d, rows) in standard units, with zero where they are not exact
    censoring: Censoring | None  # if the table has interval cells


class Predictive(Density):
    """Point values of the parameters, in standard units."""

    weights: Array  # (K,) sum to 1
    background_weight: Array
    mean: Array  # (K, d)
    factor: Array  # Cholesky factors of the t scale matrices
    df: Array  # (K,)
    covariance: str = static()
    n_classes: int = static()
    log_levels: Array | None = added(2)  # (K, all levels) log probabilities
    levels: Levels = added(2, default=(), static=True)
    wide_background: bool = added(2, default=False, static=True)
    groups: Array | None = added(3)  # (K,) each component's class, if that is not by position
    loadings: Array | None = added(4)  # (K, d, q); `factor` is then the sd of the noise

    @property
    def structure(self) -> Structure:
        return STRUCTURES[self.covariance]

    @property
    def fixed_widths(self) -> Widths | None:
        return (0,) if self.structure.diagonal else None

    def components(self) -> tuple[Array, Array]:
        return self.weights, self.mean

    def dispersions(self) -> Array:
        own = self.structure.square(self.factor)
        return own if self.loadings is None else own + jnp.sum(self.loadings**2, axis=2)

    def proba(self, block: Block, widths: Widths) -> Array:
        return self.evaluate(self.class_shares, block, widths)

    def log_prob(self, block: Block, widths: Widths) -> Array:
        return self.evaluate(lambda rows: rows.log_density, block, widths)

    def impute(self, block: Block, widths: Widths) -> Array:
        return self.evaluate(self.fills, block, widths)

    def class_shares(self, rows: ConditionedRows) -> Float[Array, "classes rows"]:
        """The cluster shares, summed by class and shrunk for the background."""
        shares = self.cluster_proba(rows)
        if not self.wide_background:
            return shares
        used = self._by_class(self.weights[:, None])[:, 0] > 0
        return shrink_to_uniform(shares.T, rows.background_share * rows.informed, used).T

    def cluster_proba(self, rows: ConditionedRows) -> Float[Array, "classes rows"]:
        """The same, given that the row belongs to a cluster."""
        return self._by_class(rows.cluster_share)

    def _by_class(self, shares: Array) -> Array:
        if self.groups is None:
            return shares.reshape(self.n_classes, -1, shares.shape[1]).sum(axis=1)
        return jax.nn.one_hot(self.groups, self.n_classes, dtype=shares.dtype).T @ shares

    def cell_mean(self, rows: ConditionedRows) -> Values:
        """Conditional means. The background answers with the median, which is zero."""
        centres = self.mean[:, :, None] + rows.given.residual
        in_clusters = jnp.sum(rows.cluster_share[:, None] * centres, axis=0)
        mean = (1 - rows.background_share)[None] * in_clusters
        if rows.censoring is None:
            return mean
        (censored, lower, upper), sd = rows.censoring.bounds, background.box_sd(self.frame)[:, None]
        flat = sd * truncated_t(lower / sd, upper / sd, 0 * sd).mean
        return mean + rows.background_share[None] * jnp.where(censored, flat, 0)

    def level_shares(self, rows: ConditionedRows) -> Float[Array, "levels rows"]:
        """The probability of each level, for the categories that a row lacks."""
        assert self.log_levels is not None
        in_background = rows.background_share[None]
        uniform = jnp.exp(categorical.log_uniform(self.levels, in_background.dtype))[:, None]
        return (1 - in_background) * (
            jnp.exp(self.log_levels).T @ rows.cluster_share
        ) + in_background * uniform

    def fills(self, rows: ConditionedRows) -> Float[Array, "columns rows"]:
        """Conditional means, and the codes of the likeliest levels."""
        if not self.levels:
            return self.cell_mean(rows)
        return self.beside(self.cell_mean(rows), likeliest(self.level_shares(rows), self.levels))

    def beside(self, numbers: Array, codes: Array | float) -> Array:
        """(all columns, rows) in the table's order, from the numbers' rows and the categories'."""
        if not self.levels:
            return numbers
        codes = jnp.broadcast_to(codes, (len(self.levels) - len(numbers), numbers.shape[1]))
        return join(numbers.T, codes.T, self.levels).T

    def evaluate(self, use: Callable[[ConditionedRows], T], block: Block, widths: Widths) -> T:
        """Condition on a block's observed cells and pass the result to `use`."""
        values, missing = self.frame.standardise(block)
        precision, log_det_scale = self.structure.invert(self.factor)
        n_observed = jnp.sum(~missing, axis=0, dtype=jnp.int32)
        half, alpha = n_observed.astype(values.dtype)[None] / 2, self.df[:, None] / 2
        halves = jnp.arange(len(values) + 1, dtype=values.dtype)[None] / 2
        constant = (log_gamma_ratio(alpha, halves) - halves * LOG_2PI)[:, n_observed]
        constant += log_weight(self.weights)[:, None]
        bounds, censoring = self.frame.standardise_bounds(block), None
        flat = background.log_density(self.frame, values, missing, self.wide_background, bounds)
        log_background = log_weight(self.background_weight) + flat
        seen, informed, log_levels = None, n_observed > 0, jnp.zeros((), values.dtype)
        # A distance that overflows must still leave the row a finite probability.
        limit = float(jnp.finfo(values.dtype).max) ** 0.9

        def finite(distance: Array, most: float = limit) -> Array:
            return jnp.clip(jnp.nan_to_num(distance, nan=most), 0, most)

        def latent_scale(distance: Array) -> LatentScale:
            shape = alpha + half
            return LatentScale(1 / (2 * shape), shape / (alpha + finite(distance, FAR) / 2))

        if bounds is not None:
            rules = match_moments, match_plain_moments
            censoring = Censoring(bounds, self.mean, latent_scale, rules)
            informed |= bounds.censored.any(axis=0)
            widths = tuple(width for width in widths if width) or (1,)
        if block.codes is not None and self.log_levels is not None:
            seen = one_hot(block.codes, self.levels)
            log_levels = self.log_levels @ seen
            log_background += categorical.log_uniform(self.levels, seen.dtype) @ seen
            informed |= seen.any(axis=0)

        def with_conditioner(conditioner: Conditioner) -> T:
            def condition(residual: Array, censoring: Censoring | None = None) -> Conditional:
                residual = jnp.where(missing[None], 0, residual)
                return conditioner(residual, missing, precision, censoring)

            given = condition(values[None] - self.mean[:, :, None], censoring)
            distance, count = finite(given.distance), n_observed
            log_det = jnp.where(half > 0, log_det_scale[:, None] + given.log_det, 0)
            log_peak = constant - log_det / 2
            log_joint = log_peak + log_levels - (alpha + half) * log1p(distance / (2 * alpha))
            if (intervals := given.truncation) is not None:
                log_joint += intervals.log_mass
            cluster_share, log_clusters = normalise(log_joint)
            if intervals is not None:  # as exact cells that tell as much about u
                distance = finite(distance + intervals.distance)
                count = 2 * half[0] + jnp.sum(cluster_share * intervals.n_cells, axis=0)
                fall = (alpha + count[None] / 2) * log1p(distance / (2 * alpha))
                log_peak = log_joint - log_levels + fall
            log_total = jnp.logaddexp(
                log_clusters + jnp.log1p(-self.background_weight), log_background
            )
            log_density = jnp.where(informed, log_total + self.frame.log_jacobian(missing), 0)
            background_share = jnp.exp(log_background - log_total)
            given = given._replace(distance=distance)
            shares = cluster_share, background_share, log_density
            rest = condition, seen, informed, log_peak, log_joint, values, censoring
            return use(ConditionedRows._make((missing, count, given, *shares, *rest)))

        if self.loadings is not None:
            return with_conditioner(low_rank.conditioner(self.loadings))
        return dispatch(with_conditioner, block, widths, diagonal=self.structure.diagonal)

    def noise(self, key: Key, normals: Float[Array, "d n"]) -> Float[Array, "K d n"]:
        """Independent normals, with each component's scale matrix as their covariance."""
        noise = self.structure.colour(self.factor, normals[None])
        if self.loadings is None:
            return noise
        shape = self.loadings.shape[2], normals.shape[1]
        return noise + self.loadings @ jax.random.normal(
            jax.random.fold_in(key, 6), shape, noise.dtype
        )

    def draw(self, key: Key, n: int) -> tuple[Array, Array]:
        """(n, d) standardised rows and (n,) their classes, -1 for the background."""
        keys = jax.random.split(key, 5)
        dtype = self.mean.dtype
        component = jax.random.choice(keys[0], len(self.weights), (n,), p=self.weights)
        noise = jax.random.normal(keys[1], (n, self.mean.shape[1]), dtype)

        def place(rows: Array, k: Array) -> tuple[Array, None]:
            own = jax.tree.map(lambda field: field[k][None], (self.factor, self.loadings))
            shaped = self.replace(factor=own[0], loadings=own[1]).noise(key, noise.T)[0].T
            return jnp.where((component == k)[:, None], shaped, rows), None

        shaped, _ = jax.lax.scan(place, noise, jnp.arange(len(self.mean)))
        rows = self.mean[component] + shaped * draw_t_scale(keys[2], self.df[component])[:, None]
        in_background = jax.random.uniform(keys[3], (n,), dtype) < self.background_weight
        rows = jnp.where(
            in_background[:, None],
            background.draw(self.frame, keys[4], n, self.wide_background),
            rows,
        )
        if self.log_levels is not None:
            chances = jnp.where(
                in_background[:, None],
                categorical.log_uniform(self.levels, dtype)[None],
                self.log_levels[component],
            )
            rows = self.beside(
                rows.T, draw_levels(jax.random.fold_in(key, 5), chances.T, self.levels)
            ).T
        by_position = component // (len(self.mean) // self.n_classes)
        classes = by_position if self.groups is None else self.groups[component]
        return rows, jnp.where(in_background, -1, classes)


def shrink_to_uniform(proba: ArrayT, background_share: ArrayT, used: ArrayT) -> ArrayT:
    """Even out (n, classes) probabilities as far as a row is the background's, in their order."""
    shrinkage = _MOST_SHRINKAGE * background_share[:, None]
    return (1 - shrinkage) * proba + shrinkage * (
        used.astype(proba.dtype) / used.sum(dtype=proba.dtype)
    )[None]


def draw_levels(
    key: Key, log_chances: Float[Array, "levels rows"], levels: Levels
) -> Float[Array, "categories rows"]:
    """Codes drawn with (all levels, rows) log probabilities."""
    return likeliest(
        log_chances + jax.random.gumbel(key, log_chances.shape, log_chances.dtype), levels
    )


def draw_t_scale(key: Key, df: Array) -> Array:
    """sqrt(df / χ²), the factor that turns a normal draw into a t draw."""
    shape = jnp.minimum(df, 1e7) / 2
    return jnp.where(df < 1e7, jnp.sqrt(shape / jax.random.gamma(key, shape, dtype=df.dtype)), 1)


def log_weight(weight: Array) -> Array:
    """log, with a finite gradient at zero."""
    return jnp.where(weight > 0, jnp.log(jnp.where(weight > 0, weight, 1)), -jnp.inf)


def predictive(model: Settings, state: StudentState, tail: TailMoments) -> Predictive:
    """The t mixture with df = 2 E α and scale (E β / E α) S / γ, less emptied components."""
    posterior, own = state.posterior, state.posterior.factors
    concentration = jnp.where(state.occupied, jnp.exp(posterior.log_concentration), 0)
    held, in_background = concentration[:-1], concentration[-1]
    return Predictive(
        frame=state.frame,
        weights=held / held.sum(),
        background_weight=in_background / (in_background + held.sum()),
        mean=posterior.mean,
        factor=model.structure.times(jnp.sqrt(tail.beta / tail.alpha), posterior.factor),
        df=jnp.full_like(held, NORMAL_DF) if model.tails == "gaussian" else 2 * tail.alpha,
        covariance=model.covariance,
        n_classes=model.n_classes,
        log_levels=None
        if posterior.log_levels is None
        else categorical.log_mean(posterior.log_levels, state.levels),
        loadings=None
        if own is None
        else own.loadings * jnp.sqrt(tail.beta / tail.alpha)[:, None, None],
        levels=state.levels,
        wide_background=state.wide_background,
    )


def on_blocks(use: Callable[..., T]) -> Callable[..., T]:
    """Turn a function of conditioned rows into one that `Fit._per_row` can run."""

    @functools.wraps(use)  # kept programs are found by name
    def method(mixture: Predictive, block: Block, widths: Widths, *arguments: object) -> T:
        return mixture.evaluate(lambda rows: use(mixture, rows, *arguments), block, widths)

    return method
