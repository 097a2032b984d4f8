"""The distributions of a list of interval cells, each a mixture of truncated t's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.data.frame import NO_BOUND, Bounds
from vbmix.core.runtime.jit import is_eager, quick_jit
from vbmix.core.types import HostOrDevice, Scalar
from vbmix.student.predict.imputation import CellMarginals

_BLOCK_CELLS = 512


class TruncatedMarginals(NamedTuple):
    """The components' fields are (components, cells), and the bounds (cells,), NaN for none."""

    components: CellMarginals
    lower: HostOrDevice
    upper: HostOrDevice

    def mean(self) -> HostOrDevice:
        return self._by_blocks(_mean)

    def quantile(self, probability: Scalar) -> HostOrDevice:
        return self._by_blocks(_quantile, probability)

    def with_df(self, df: float) -> "TruncatedMarginals":
        return self._replace(components=self.components._replace(df=0 * self.components.df + df))

    def _by_blocks(self, statistic: Callable[..., Array], *arguments: Scalar) -> HostOrDevice:
        """On the host, so that any number of cells shares a program."""
        if not is_eager((self, arguments)):
            return statistic(self, *arguments)
        count = len(self.lower)
        places = np.minimum(np.arange(count + -count % _BLOCK_CELLS), count - 1)
        found = [
            statistic(jax.tree.map(lambda field, own=own: field[..., own], self), *arguments)
            for own in places.reshape(-1, _BLOCK_CELLS)
        ]
        return np.concatenate(found)[:count]

    def _as_block(self) -> tuple[CellMarginals, Bounds]:
        ends = jnp.nan_to_num(self.lower, nan=-NO_BOUND), jnp.nan_to_num(self.upper, nan=NO_BOUND)
        bounds = Bounds(jnp.ones((1, len(self.lower)), bool), ends[0][None], ends[1][None])
        return CellMarginals(*(field[:, None] for field in self.components)), bounds


@quick_jit
def _mean(cells: TruncatedMarginals) -> Array:
    own, bounds = cells._as_block()
    shifts = own.scales * own.truncated(bounds.lower, bounds.upper).mean
    return own._replace(centres=own.centres + shifts).mean[0]


@quick_jit
def _quantile(cells: TruncatedMarginals, probability: Array) -> Array:
    own, bounds = cells._as_block()
    return own.quantile(probability, bounds)[0]
