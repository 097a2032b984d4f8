"""A fit as a numpyro distribution."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions
from numpyro.distributions import constraints

from vbmix.core.data.frame import Frame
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
            "clusters' mean is fit.weights @ fit.means; or fit with background=False."
        )

    variance = mean

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = background.draw(self.frame, key, int(np.prod(sample_shape)), self.wide)
        return self.frame.to_original(draws).reshape(sample_shape + self.event_shape)

    def log_prob(self, value: HostOrDevice, intermediates: object = None) -> Array:
        frame, rows = self.frame, jnp.reshape(value, (-1, *self.event_shape)).T
        values = (rows - frame.origin[:, None] - frame.centre[:, None]) / frame.spread[:, None]
        missing = jnp.zeros(values.shape, bool)
        log_density = background.log_density(frame, values, missing, self.wide)
        log_density += frame.log_jacobian(missing)
        return log_density.reshape(jnp.shape(value)[:-1])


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
        return distributions.MixtureSameFamily(mixing, clusters(slice(None)))
    in_background = mixture.background_weight
    mixing = distributions.Categorical(
        jnp.append(mixture.weights * (1 - in_background), in_background)
    )
    components = [
        *map(clusters, range(len(means))),
        Background(mixture.frame, mixture.wide_background),
    ]
    return distributions.MixtureGeneral(mixing, components, support=constraints.real_vector)
