"""A batch of fits used as one density."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbmix.core import checks
from vbmix.core.columns.intervals import CellTable
from vbmix.core.data.fills import filled
from vbmix.core.pytree import Record, array_module, is_concrete, stack
from vbmix.core.run import Status
from vbmix.core.runtime.jit import full_precision
from vbmix.core.types import HostOrDevice, Key, TableLike

T = TypeVar("T")
FitT = TypeVar("FitT", bound=Any)  # a `Fit`, whose module imports this one


class Ensemble(Record, Generic[FitT]):
    """What `fits.average()` returns: the mean of the members' densities. It is a pytree.

    A gap's distribution is the mean of the members' distributions for it. Weighing each by how
    likely it finds the rest of the row would hand most rows to the one that overfits them most.

    Attributes:
        fits: the members, along one leading axis. A usable one stands in for each that failed.
        shares: (members,) equal, but 0 for those stand-ins.

    Examples:
        >>> ensemble = jax.tree.map(lambda a: np.stack([a, a]), fit).average()  # as from `vmap`
        >>> print(ensemble.shares, np.allclose(ensemble.log_prob(x), fit.log_prob(x), atol=1e-4))
        [0.5 0.5] True
    """

    fits: FitT
    shares: Array

    @classmethod
    def of(cls, fits: FitT) -> Self:
        """The ensemble of one fit, or of a batch of any shape."""
        xp = array_module(is_concrete(fits))
        depth, usable = np.ndim(fits.status), xp.ravel(fits.status <= Status.MAX_ITER.value)
        if xp is np and not usable.any():
            raise ValueError("Every fit in the batch failed, so there is nothing to average.")
        places = xp.where(usable, xp.arange(len(usable)), xp.argmax(usable))

        def flattened(leaf: HostOrDevice) -> HostOrDevice:
            leaf = leaf if isinstance(leaf, Array) else np.asarray(leaf)
            leaf = leaf.reshape(len(usable), *leaf.shape[depth:])
            return (leaf if xp is np else jnp.asarray(leaf))[places]

        shares = usable.astype(fits.objective.dtype)
        return cls(jax.tree.map(flattened, fits), shares / shares.sum())

    def __len__(self) -> int:
        return self.shares.shape[-1]

    def __iter__(self) -> Iterator[FitT]:
        return map(self.member, range(len(self)))

    def member(self, number: int | Array) -> FitT:
        """One of the fits, counted from 0."""
        if np.ndim(self.shares) != 1:
            raise ValueError("This is a batch of ensembles. Use jax.vmap over them.")
        traced = not is_concrete(number)
        return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if traced else leaf)[number], self.fits)

    def log_prob(self, x: TableLike) -> Float[Array, " n"]:
        """(n,) normalised log density of each row's observed cells."""
        x = self._cells(x)
        each = self._each(lambda fit: fit.log_prob(x), x)
        return jax.nn.logsumexp(each, axis=0, b=self.shares[:, None])

    def impute(self, x: TableLike) -> Float[Array, "n d"]:
        """(n, d) `x` with each gap at its conditional mean, and other cells bit for bit."""
        x = self._cells(x)
        return cast(Array, filled(x, self._mean(self._each(lambda fit: fit.impute(x), x))))

    def sample(self, key: Key, n: int) -> Float[Array, "n d"]:
        """(n, d) new rows, each from a member drawn at random."""
        checks.check_count("n", n)
        choosing, drawing = jax.random.split(key)
        chosen = jax.random.choice(choosing, len(self), (n,), p=jnp.asarray(self.shares))
        return jnp.asarray(self._each(lambda fit: fit.sample(drawing, n), key))[
            chosen, np.arange(n)
        ]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} of {type(self.fits).__name__})"

    def _cells(self, x: TableLike) -> CellTable:
        return self.member(0)._cells(x)

    def _each(self, use: Callable[[FitT], T], inputs: object) -> T:
        """`use` of every member, stacked. Eagerly they share the programs of a single fit."""
        if not is_concrete((self, inputs, jax.device_put(0))):
            return jax.lax.map(use, self.fits)
        return stack([use(member) for member in self])

    @full_precision
    def _mean(self, each: HostOrDevice) -> Array:
        xp = array_module(is_concrete((each, self.shares)))
        return xp.tensordot(xp.asarray(self.shares).astype(each.dtype), each, 1)
