"""An ensemble of Student mixtures, which also knows how uncertain its fills are."""

from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbmix.core import checks
from vbmix.core.columns.codes import join, likeliest, split
from vbmix.core.data.fills import filled
from vbmix.core.data.layout import Block
from vbmix.core.density import Widths
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.sweeps.ensemble import Ensemble
from vbmix.core.types import Key, TableLike
from vbmix.student.predict.imputation import CellMarginals, marginals
from vbmix.student.predict.predictive import Predictive, on_blocks

if TYPE_CHECKING:
    from vbmix.student.result import StudentFit  # noqa: F401


class StudentEnsemble(Ensemble["StudentFit"]):
    """An `Ensemble` of Student fits, with the imputation methods of `StudentFit`.

    Attributes:
        fits: the members, along one leading axis.
        shares: (members,) equal, but 0 for a fit that failed.

    Examples:
        >>> ensemble = jax.tree.map(lambda a: np.stack([a, a]), fit).average()  # as from `vmap`
        >>> print(len(ensemble), np.round(ensemble.impute(x)[0, 1]))
        2 -3.0
    """

    def impute(self, x: TableLike) -> Float[Array, "n d"]:
        """(n, d) `x` with each gap at its conditional mean or likeliest level, the rest as is."""
        x, levels = self._cells(x), self.fits.levels
        means = super().impute(x)
        if not levels:
            return means
        each = self._each(lambda fit: fit._per_row(_level_shares, fit.without_suspects(x)), x)
        codes = likeliest(self._mean(each).T, levels).T
        xp = array_module(is_concrete(codes))
        return cast(Array, filled(x, join(split(means, levels)[0], xp.asarray(codes), levels)))

    def impute_sd(self, x: TableLike) -> Float[Array, "n d"]:
        """(n, d) standard deviation of each missing cell given its row; 0 where observed."""
        x = self._cells(x)
        means, sd = self._each(lambda fit: (fit.impute(x), fit.impute_sd(x)), x)
        means = means - means[:1]
        variance = sd**2 + (means - self._mean(means)[None]) ** 2
        # A stand-in has no share, and 0 times an infinite variance must not be NaN.
        variance = self._mean(jnp.where(self.shares[:, None, None] > 0, variance, 0))
        return jnp.where(variance == 0, 0, jnp.where(variance == 0, 1, variance) ** 0.5)

    def impute_interval(self, x: TableLike, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper (n, d) ends of a central interval; both equal an observed cell."""
        checks.check_probability("level", level)
        x, first = self._cells(x), self.member(0)
        clean, members = first.without_suspects(x), self._each(lambda fit: fit.density, ())
        lower, upper = (
            first._fill(x, first._per_row(_quantile, clean, self.shares, tail, density=members))
            for tail in ((1 - level) / 2, (1 + level) / 2)
        )
        return lower, upper

    def impute_multiple(
        self, key: Key, x: TableLike, n_imputations: int = 20
    ) -> Float[Array, "n_imputations n d"]:
        """(n_imputations, n, d) completed tables, for `vbmix.pool`. The members take turns."""
        checks.check_count("n_imputations", n_imputations)
        x, (choosing, *keys) = self._cells(x), jax.random.split(key, n_imputations + 1)
        turns = jax.random.choice(
            choosing, len(self), (len(self),), False, jnp.asarray(self.shares)
        )
        turns = turns[jnp.arange(n_imputations) % jnp.sum(self.shares > 0)]
        tables = [
            self.member(turn).impute_multiple(own, x, 1)[0]
            for turn, own in zip(turns, keys, strict=True)
        ]
        return array_module(isinstance(tables[0], np.ndarray)).stack(tables)


_level_shares = on_blocks(Predictive.level_shares)


def _quantile(
    members: Predictive, block: Block, widths: Widths, shares: Array, probability: Array
) -> Array:
    """(all columns, rows) in the standard units of the first member."""
    first = jax.tree.map(lambda leaf: leaf[0], members)

    def in_common_units(weighted: tuple[Predictive, Array]) -> CellMarginals:
        mixture, share = weighted
        gaps = mixture.evaluate(lambda rows: marginals(mixture, rows), block, widths)
        shift, ratio = (part[None, :, None] for part in mixture.frame.map_to(first.frame))
        centres = shift + ratio * gaps.centres
        return CellMarginals(share * gaps.shares, centres, ratio * gaps.scales, gaps.df)

    gaps = jax.tree.map(jnp.concatenate, jax.lax.map(in_common_units, (members, shares)))
    return first.beside(gaps.quantile(probability, first.frame.standardise_bounds(block)), jnp.nan)
