"""A fitted bin-marginal mixture: its parameters in the units of x, streaming and refinement."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbmix.binned.density import BinMarginalState
from vbmix.binned.refine import refine
from vbmix.binned.sources import Reader
from vbmix.core import checks
from vbmix.core.large.chunks import CHUNK_ROWS
from vbmix.core.pytree import UNSET
from vbmix.core.result import Fit
from vbmix.core.runtime.jit import is_eager, quick_jit
from vbmix.core.types import RowSource, RowValues

if TYPE_CHECKING:
    from vbmix.binned.model import BinMarginalMixture  # noqa: F401


_STREAMED = ("predict", "predict_proba", "log_prob", "impute")


class AmbiguousFitWarning(UserWarning):
    """The histograms cannot say which peak of one column goes with which of another.

    It is issued when two clusters are of about the same size. `BinMarginalFit.refine` settles it.

    Examples:
        >>> print(vbmix.fit(vbmix.BinMarginalMixture(2), key, x).ambiguous)  # warns
        True
    """


class BinMarginalFit(Fit["BinMarginalMixture", BinMarginalState]):
    """The result of fitting a `BinMarginalMixture`. Components come largest first.

    Attributes:
        criterion: the penalised objective for choosing K on the same counts; higher is better.
            It is minus half the deviance, less log(n) / 2 for each free parameter.
        ambiguous: whether two weights are so close that the columns may be paired wrongly.

    Examples:
        >>> binned = vbmix.fit(vbmix.BinMarginalMixture(2), key, x[100:])
        >>> print(binned.ambiguous, np.round(binned.variances).tolist())
        False [[1.0, 1.0], [1.0, 1.0]]
    """

    criterion: Array = UNSET
    ambiguous: Array = UNSET

    @property
    def variances(self) -> Float[Array, "K d"]:
        """(K, d) the diagonals of the covariances."""
        return self._summary("variances")

    @property
    def n_parameters(self) -> Array:
        """The number of free parameters. A Gaussian that components share counts once."""
        return self.state.n_parameters

    def predict_chunks(
        self, source: RowSource, method: str = "predict", *, chunk_rows: int = CHUNK_ROWS
    ) -> Iterator[np.ndarray]:
        """Yield the results of `method` for a source of rows, in order and a chunk at a time.

        Args:
            source: an array, a memory map, an iterable of tables, or a function that returns one.
            method: "predict", "predict_proba", "log_prob" or "impute".
            chunk_rows: the most rows to read at a time.
        """
        checks.check_choice("method", method, _STREAMED)
        reader = self._reader(source, None, chunk_rows)
        return (np.asarray(getattr(self, method)(chunk)) for chunk, _ in reader)

    def refine(
        self,
        source: RowSource,
        *,
        weights: RowValues | None = None,
        max_iter: int = 10,
        tol: float = 1e-6,
        chunk_rows: int = CHUNK_ROWS,
    ) -> "BinMarginalFit":
        """Settle the pairing of the columns on the raw rows, and take some steps of ordinary EM.

        In the result `objective` is the log likelihood of the rows, and `trace`, `n_iter` and
        `status` describe those steps. `criterion` is kept. It does not work under `jax.jit`.

        Args:
            source: as for `predict_chunks`, but it is read up to `max_iter + 1` times.
            weights: (n,) row weights.
            max_iter: the most passes of EM.
            tol: stop when a pass changes the log likelihood by less than this per row.
            chunk_rows: the most rows to read at a time.

        Returns:
            A new fit, which is not `ambiguous`.
        """
        checks.check_count("max_iter", max_iter)
        checks.check_positive("tol", tol, or_zero=True)
        reader = self._reader(source, weights, chunk_rows)
        if not reader.repeatable:
            raise ValueError(
                "An iterator can be read only once, but refining takes several passes. Pass a "
                "function that returns a new iterator."
            )
        run = refine(self.state, reader, max_iter, tol)
        return self.replace(ambiguous=jax.device_put(np.False_), **vars(run))

    def _parameters(self) -> dict[str, Array]:
        return _summarise(self.state)

    def _reordered(self, order: Array) -> "BinMarginalFit":
        return self.replace(
            state=BinMarginalState(self.frame, *self.state.mixture.reordered(order))
        )

    def _reader(self, source: RowSource, weights: RowValues | None, chunk_rows: int) -> Reader:
        if not is_eager(self):
            raise ValueError("Chunks are read on the host; call this outside jax.jit and jax.vmap.")
        self._check_single()
        return Reader(source, weights, self.columns, self.state.mean.shape[1], chunk_rows)


@quick_jit
def _summarise(state: BinMarginalState) -> dict[str, Array]:
    means = state.frame.to_original(state.mean)
    variances = (state.sd * state.frame.spread[None]) ** 2
    return {"weights": jnp.exp(state.log_weight), "means": means, "variances": variances}
