"""What a Student mixture carries from pass to pass. Everything is in standard units."""

import jax.numpy as jnp
from jax import Array

from vbmix._renaming import former_attributes
from vbmix.core.columns.codes import Levels
from vbmix.core.data.frame import Frame
from vbmix.core.pytree import Record, added, array_module, is_concrete, to_jax
from vbmix.student.prior import WorkingPrior


class Factors(Record):
    """What factor covariances add to the posterior. `Posterior.factor` is then the noise's sd."""

    loadings: Array  # (K, d, q) E W
    log_variance: Array  # (K, d, q + 1) log v, of the loadings and the mean, in units of the noise
    log_dof: Array  # (K, d) log γ of each column's noise


class FactorSums(Record):
    """What they add to the statistics, with g = (f, 1). A column's sums are over its own cells."""

    gram: Array  # (K, pairs, d) Σ r E u g g', its upper triangle
    cross: Array  # (K, q, d) Σ r E u f e
    cells: Array  # (K, d) Σ r
    scores: Array  # (K, q) Σ r E u f², over all rows


class Posterior(Record):
    """The variational parameters, in coordinates where any finite value is allowed."""

    log_concentration: Array  # (K + 1,) log κ; the background is last
    mean: Array  # (K, d) m
    log_mean_precision: Array  # (K,) log η
    factor: Array  # Cholesky factor of S / γ
    log_dof: Array  # (K,) log γ
    tail: Array  # see tails.py
    log_levels: Array | None = added(2)  # (K, all levels); see categorical.py
    factors: Factors | None = added(4)

    def common_variance(self) -> Array:
        """(K, d) the diagonal of W W', or zeros."""
        if self.factors is None:
            return jnp.zeros_like(self.mean)
        return jnp.sum(self.factors.loadings**2, axis=2)


@former_attributes(shuns_strays="penalises_spurious")
class StudentState(Record):
    """The state that `StudentMixture.step` takes and returns."""

    frame: Frame
    prior: WorkingPrior
    posterior: Posterior
    active: Array  # (K + 1,) components that may take rows; the background is last
    missing_share: Array  # of a typical gap's column, in the table that the fit started on
    levels: Levels = added(2, default=(), static=True)
    wide_background: bool = added(2, default=False, static=True)  # see background.py
    penalises_spurious: bool = added(2, default=False, static=True)  # see search/penalty.py
    cell_rate: Array | None = added(2)  # the share of cells that are flagged; see cellwise/
    column_gaps: Array | None = added(3)  # (d,) each column's own `missing_share`

    @property
    def counts(self) -> Array:
        """(K + 1,) the weight of rows that each component holds."""
        parts = self.posterior.log_concentration, self.prior.concentration, self.active
        xp = array_module(is_concrete(parts))  # which compiles nothing
        log_concentration, prior, active = map(xp.asarray, parts)
        return to_jax(xp.where(active, xp.maximum(xp.exp(log_concentration) - prior, 0), 0))

    @property
    def occupied(self) -> Array:
        """(K + 1,) the components that have not emptied themselves."""
        counts = self.counts
        return self.active & (counts >= jnp.minimum(0.5, 0.01 * counts[:-1].max()))


class Statistics(Record):
    """The result of an E-step, which adds up over rows. Residuals e are taken from each mean."""

    log_evidence: Array  # Σ logsumexp log ρ, in the units of x
    count: Array  # (K + 1,) N = Σ r
    scale: Array  # (K,) W = Σ r E u
    log_scale: Array  # (K,) L = Σ r E log u
    first: Array  # (K, d) Σ r E u e
    second: Array  # Σ r (E u e e' + conditional covariance of the missing cells)
    level_counts: Array | None = added(2)  # (K, all levels) Σ r one-hot
    factors: FactorSums | None = added(4)
