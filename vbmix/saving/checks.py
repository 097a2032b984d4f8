"""Check a saved file before any of its arrays is read: their sizes, and that their shapes agree.

No family lists its shapes here. A fit must have the state that its model would start from, and
must be able to predict; both are traced, so nothing is computed.
"""

import math
import os
import zipfile
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from vbmix.binned.counts import BinCounts
from vbmix.core.data.layout import lay_out_for_fitting
from vbmix.core.model import first_start
from vbmix.core.pytree import Record
from vbmix.core.result import Ensemble, Fit
from vbmix.core.runtime import compile_cache

MAX_EXPANSION = 20  # times the file's size; fitted numbers barely compress
SMALL_BYTES = 128 * 2**20  # allowed whatever the proportion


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
        for ensemble in (part for part in _parts_of(single) if isinstance(part, Ensemble)):
            check_shapes(ensemble)
        with jax.enable_x64(True):
            compile_cache.trace_once(_try_out, single)  # it would double `vbmix predict`'s time
    else:  # an imputer or a detector
        check_shapes(outline.base_fit)  # type: ignore[attr-defined]
        with jax.enable_x64(True):
            compile_cache.trace_once(_try_out_job, outline)


def _unbatched(batch: tuple[int, ...], path: jax.tree_util.KeyPath, leaf: object) -> object:
    if not isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    own = leaf.shape[len(batch) :]
    _expect(_name(path), leaf, batch + own)
    return jax.ShapeDtypeStruct(own, leaf.dtype)


@jax.jit
def _try_out(outermost: Fit) -> None:
    for fit in (part for part in _parts_of(outermost) if isinstance(part, Fit)):
        for name in ("objective", "n_iter", "status"):
            _expect(name, getattr(fit, name), ())
        _expect("trace", fit.trace, (fit.trace.size,))
        x = _rows_for(fit)
        origin = cast(np.ndarray, fit.frame.origin.ravel())  # traced, like the rows
        data = lay_out_for_fitting(x, jnp.ones(len(x), x.dtype), None, origin, levels=fit.levels)
        data = fit.model.prepare(data, None, None)
        start = first_start(fit.model, jax.random.key(0), data)
        expected = dict(jax.tree.leaves_with_path(start))
        for path, leaf in jax.tree.leaves_with_path(fit.state):
            _expect(f"state.{_name(path)}", leaf, expected.get(path, leaf).shape)
    outermost.predict_proba(_rows_for(outermost))


@jax.jit
def _try_out_job(result: Any) -> None:
    answer = result.impute if hasattr(result, "impute") else result.log_p_value
    answer(_rows_for(result.base_fit))


def _parts_of(value: object) -> Iterator[Fit | Ensemble]:
    """A fit, and the fits and ensembles that it carries."""
    if isinstance(value, Fit | Ensemble):
        yield value
    if isinstance(value, Record) and not isinstance(value, Ensemble):
        value = tuple(vars(value).values())
    for part in value if isinstance(value, tuple) else ():
        yield from _parts_of(part)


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


def allowance(file_bytes: int) -> int:
    """The most that a file of this size may expand to."""
    return max(SMALL_BYTES, MAX_EXPANSION * file_bytes)


class TooLargeError(ValueError):
    """A file expands beyond its allowance."""


class Entries:
    """The arrays of the open archive at `path`."""

    def __init__(self, path: str | os.PathLike[str], archive: zipfile.ZipFile) -> None:
        self.path, self.archive = path, archive

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self.archive.namelist()

    def outline(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        """The shape and type that an entry declares, if they agree with its size."""
        member = self.archive.getinfo(f"{name}.npy")
        # Python unpacks the other methods without regard to the declared size.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is not compressed as NumPy does it")
        with self.archive.open(member) as file:
            if np.lib.format.read_magic(file) != (1, 0):
                raise ValueError(f"{name} is not a plain array")
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
                raise ValueError(f"{name} does not hold the {shape} {dtype} that it declares")
        return shape, dtype

    def check_size(self, names: Iterable[str]) -> None:
        """Refuse these entries if they expand too far. Others are never read, so do not count."""
        size = sum(self.archive.getinfo(f"{name}.npy").file_size for name in names)
        if size > allowance(os.path.getsize(self.path)):
            raise TooLargeError(
                f"{self.path} expands to {size // 2**20} MiB. The limit for a model file is "
                f"{SMALL_BYTES // 2**20} MiB, or {MAX_EXPANSION} times its size if that is more. "
                "If you trust it, store it uncompressed with "
                f"numpy.savez('plain.npz', **numpy.load({os.fspath(self.path)!r})) and open that."
            )

    def read(self, name: str) -> np.ndarray:
        """The contents of an entry that `outline` and `check_size` have passed."""
        with self.archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
