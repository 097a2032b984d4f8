"""A fit as a numpyro distribution."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions
from numpyro.distributions import constraints

from vbmix.core.data.frame import Frame
from vbmix.core.data.layout import origin_for
from vbmix.core.density import per_row
from vbmix.core.pytree import is_concrete
from vbmix.core.runtime.jit import full_precision
from vbmix.core.types import HostOrDevice, Key
from vbmix.student import background
from vbmix.student.predict.predictive import Predictive


class Background(distributions.Distribution):
    """The background component, in the units of x."""

    support = constraints.real_vector
    pytree_data_fields: ClassVar = ("frame",)
    pytree_aux_fields: ClassVar = ("wide",)

    def __init__(self, frame: Frame, wide: bool = False) -> None:
        self.frame, self.wide = frame, wide
        super().__init__(event_shape=frame.spread.shape)

    @property
    def mean(self) -> Array:
        raise NotImplementedError(
            "The background's tails are too heavy for this fit to have a mean or a variance. The "
            "clusters alone, from to_numpyro(background=False), have them."
        )

    variance = mean

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = background.draw(self.frame, key, int(np.prod(sample_shape)), self.wide)
        return self.frame.to_original(draws).reshape(sample_shape + self.event_shape)

    @full_precision
    def log_prob(self, value: HostOrDevice, intermediates: object = None) -> Array:
        frame, rows = self.frame, jnp.reshape(value, (-1, *self.event_shape)).T
        values = (rows - frame.origin[:, None] - frame.centre[:, None]) / frame.spread[:, None]
        missing = jnp.zeros(values.shape, bool)
        log_density = background.log_density(frame, values, missing, self.wide)
        log_density += frame.log_jacobian(missing)
        return log_density.reshape(jnp.shape(value)[:-1])


class _WithGaps(distributions.Distribution):
    """Scores a row with gaps by the fit's own kernel, since numpyro's components cannot."""

    pytree_data_fields: ClassVar = ("density",)
    density: Predictive

    def log_prob(self, value: HostOrDevice, intermediates: object = None) -> Array:
        if is_concrete(value) and not np.isnan(np.asarray(value)).any():
            return super().log_prob(value, intermediates)
        rows, gaps = jnp.reshape(value, (-1, *self.event_shape)), jnp.isnan(value).any(axis=-1)
        whole = super().log_prob(jnp.nan_to_num(value), intermediates)

        def with_marginals() -> Array:
            origin = origin_for(self.density.frame.origin, rows)
            marginal = per_row(Predictive.log_prob, self.density, rows, origin)
            return jnp.where(gaps, marginal.reshape(gaps.shape), whole).astype(whole.dtype)

        return jax.lax.cond(gaps.any(), with_marginals, lambda: whole)


class Clusters(_WithGaps, distributions.MixtureSameFamily):
    """The clusters alone."""


class ClustersAndBackground(_WithGaps, distributions.MixtureGeneral):
    """The clusters, and then the background."""


@full_precision
def to_distribution(
    mixture: Predictive, gaussian: bool, with_background: bool
) -> distributions.Distribution:
    """A `MixtureSameFamily` of the clusters, or a `MixtureGeneral` with the background last."""
    means = mixture.frame.to_original(mixture.mean)
    factors = mixture.frame.spread[None, :, None] * mixture.structure.dense(mixture.factor)
    if mixture.loadings is not None:
        loadings = mixture.frame.spread[None, :, None] * mixture.loadings
        factors = jnp.linalg.cholesky(factors**2 + loadings @ loadings.mT)
    # numpyro wants a positive diagonal, and a factor's columns can change sign freely.
    factors *= jnp.sign(jnp.diagonal(factors, axis1=1, axis2=2))[:, None, :]

    def clusters(which: int | slice) -> distributions.Distribution:
        if gaussian:
            return distributions.MultivariateNormal(means[which], scale_tril=factors[which])
        return distributions.MultivariateStudentT(mixture.df[which], means[which], factors[which])

    if not with_background:
        mixing = distributions.Categorical(mixture.weights)
        alone = Clusters(mixing, clusters(slice(None)))
        alone.density = mixture.replace(background_weight=0 * mixture.background_weight)
        return alone
    in_background = mixture.background_weight
    mixing = distributions.Categorical(
        jnp.append(mixture.weights * (1 - in_background), in_background)
    )
    components = [
        *map(clusters, range(len(means))),
        Background(mixture.frame, mixture.wide_background),
    ]
    whole = ClustersAndBackground(mixing, components, support=constraints.real_vector)
    whole.density = mixture
    return whole
