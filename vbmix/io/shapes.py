"""Check that the shapes in a saved record suit each other, before any array is read.

No family lists its shapes here. A fit must have the state that its model would start from, and
must be able to predict; both are traced, so nothing is computed.
"""

from collections.abc import Iterator
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from vbmix.binned.counts import BinCounts
from vbmix.core import programs
from vbmix.core.data import lay_out_for_fitting
from vbmix.core.ensemble import Ensemble
from vbmix.core.model import numbered_start
from vbmix.core.pytree import Record
from vbmix.core.result import Fit


def check_shapes(outline: Record) -> None:
    """Raise unless `outline`, a record with a `jax.ShapeDtypeStruct` for each array, is sound."""
    if isinstance(outline, BinCounts):
        _expect("counts", outline.counts, (*outline.low.shape, outline.n_bins))
        _expect("high", outline.high, (*outline.low.shape[:-1], outline.n_columns))
    elif isinstance(outline, Ensemble):
        _expect("shares", outline.shares, outline.fits.status.shape)
        check_shapes(outline.fits)
    elif isinstance(outline, Fit):
        single = jax.tree.map_with_path(partial(_unbatched, outline.status.shape), outline)
        with jax.enable_x64(True):
            programs.trace_once(_try_out, single)  # it would double the time of `vbmix predict`


def _unbatched(batch: tuple[int, ...], path: jax.tree_util.KeyPath, leaf: object) -> object:
    if not isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    own = leaf.shape[len(batch) :]
    _expect(_name(path), leaf, batch + own)
    return jax.ShapeDtypeStruct(own, leaf.dtype)


@jax.jit
def _try_out(outermost: Fit) -> None:
    for fit in _fits_in(outermost):
        for name in ("objective", "n_iter", "status"):
            _expect(name, getattr(fit, name), ())
        _expect("trace", fit.trace, (fit.trace.size,))
        x = _rows_for(fit)
        origin = cast(np.ndarray, fit.frame.origin.ravel())  # traced, like the rows
        data = lay_out_for_fitting(x, jnp.ones(len(x), x.dtype), None, origin, levels=fit.levels)
        data = fit.model.prepare(data, None, None)
        start = numbered_start(fit.model, jax.random.key(0), data, np.int32(0))
        expected = dict(jax.tree.leaves_with_path(start))
        for path, leaf in jax.tree.leaves_with_path(fit.state):
            _expect(f"state.{_name(path)}", leaf, expected.get(path, leaf).shape)
    outermost.predict_proba(_rows_for(outermost))


def _fits_in(value: object) -> Iterator[Fit]:
    """A fit, and those that it carries."""
    if isinstance(value, Fit):
        yield value
    if isinstance(value, Record):
        value = tuple(vars(value).values())
    for part in value if isinstance(value, tuple) else ():
        yield from _fits_in(part)


def _rows_for(fit: Fit) -> jax.Array:
    n_columns = len(fit.levels) or len(fit.columns or ()) or fit.frame.origin.size
    return jnp.zeros((64, n_columns), fit.objective.dtype)


def _expect(
    name: str, array: jax.Array | np.ndarray | jax.ShapeDtypeStruct, shape: tuple[int, ...]
) -> None:
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
