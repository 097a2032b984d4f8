"""A batch of fits, used as one density."""

from collections.abc import Callable
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.pytree import Record, array_module, is_concrete
from vbmix.core.result import Fit
from vbmix.core.status import Status
from vbmix.core.types import HostOrDevice, Key, Table

T = TypeVar("T")
F = TypeVar("F", bound=Fit)


class Ensemble(Record, Generic[F]):
    """What `fits.average()` returns: the mean of the members' densities. It is a pytree.

    A gap's distribution is the mean of the members' distributions for it. Weighing each by how
    likely it finds the rest of the row would hand most rows to the one that overfits them most.

    Attributes:
        fits: the members, along one leading axis. A sound one stands in for each that failed.
        shares: (members,) equal, but 0 for those stand-ins.
    """

    fits: F
    shares: Array

    @classmethod
    def of(cls, fits: F) -> Self:
        """From one fit, or a batch of any shape."""
        xp = array_module(is_concrete(fits))
        depth, sound = np.ndim(fits.status), xp.ravel(fits.status <= Status.MAX_ITER.value)
        if xp is np and not sound.any():
            raise ValueError("Every fit in the batch failed, so there is nothing to average.")
        places = xp.where(sound, xp.arange(len(sound)), xp.argmax(sound))

        def flattened(leaf: HostOrDevice) -> HostOrDevice:
            leaf = leaf if isinstance(leaf, Array) else np.asarray(leaf)
            leaf = leaf.reshape(len(sound), *leaf.shape[depth:])
            return (leaf if xp is np else jnp.asarray(leaf))[places]

        shares = sound.astype(fits.objective.dtype)
        return cls(jax.tree.map(flattened, fits), shares / shares.sum())

    def __len__(self) -> int:
        return self.shares.shape[-1]

    def member(self, number: int | Array) -> F:
        """One of the fits."""
        if np.ndim(self.shares) != 1:
            raise ValueError("This is a batch of ensembles. Use jax.vmap over them.")
        traced = not is_concrete(number)
        return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if traced else leaf)[number], self.fits)

    def log_prob(self, x: Table) -> Array:
        """(n,) normalised log density of each row's observed cells."""
        x = self._table(x)
        each = self._each(lambda fit: fit.log_prob(x), x)
        return jax.nn.logsumexp(each, axis=0, b=self.shares[:, None])

    def impute(self, x: Table) -> Array:
        """(n, d) `x` with each gap at its conditional mean, and other cells bit for bit."""
        x = self._table(x)
        return self._into_gaps(x, self._mean(self._each(lambda fit: fit.impute(x), x)))

    def sample(self, key: Key, n: int) -> Array:
        """(n, d) new rows, each from a member drawn at random."""
        checks.check_count("n", n)
        choosing, drawing = jax.random.split(key)
        chosen = jax.random.choice(choosing, len(self), (n,), p=jnp.asarray(self.shares))
        return jnp.asarray(self._each(lambda fit: fit.sample(drawing, n), key))[
            chosen, np.arange(n)
        ]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} of {type(self.fits).__name__})"

    def _table(self, x: Table) -> HostOrDevice:
        return self.member(0)._table(x)

    def _each(self, use: Callable[[F], T], inputs: object) -> T:
        """`use` of every member, stacked. Eagerly they share the programs of a single fit."""
        if not is_concrete((self, inputs, jax.device_put(0))):
            return jax.lax.map(use, self.fits)
        return stack([use(self.member(number)) for number in range(len(self))])

    def _mean(self, each: HostOrDevice) -> Array:
        xp = array_module(is_concrete((each, self.shares)))
        return xp.tensordot(xp.asarray(self.shares).astype(each.dtype), each, 1)

    def _into_gaps(self, x: HostOrDevice, fills: HostOrDevice) -> Array:
        xp = array_module(is_concrete((x, fills)))
        return xp.where(xp.isnan(x), fills, x)


def stack(trees: list[T]) -> T:
    """Concrete pytrees of one structure as one, with a leading axis as `jax.vmap` would give."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
