"""Deal the rows of a table into folds. It runs in NumPy on the host, and under `jit` too."""

from types import ModuleType

import jax
import numpy as np

from vbmix.core import checks
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import HostOrDevice, Key, Targets

_MANY_VALUES = 20  # in some column; with fewer in all of them, rows repeat by chance


def deal(
    key: Key | np.random.Generator,
    x: HostOrDevice,
    n_folds: int,
    weights: HostOrDevice,
    labels: HostOrDevice | None = None,
    groups: Targets | None = None,
) -> HostOrDevice:
    """(n,) each row's fold, at random but evenly within each class and each scarce column.

    The rows of a group share a fold. So do copies of a row, unless `groups` are given, since a fit
    that has seen one has seen the other.
    """
    draws: HostOrDevice
    if isinstance(key, np.random.Generator):  # which compiles nothing
        draws = key.permutation(len(x))
    else:
        draws = jax.random.bits(key, (len(x),), np.uint32)
    xp = array_module(is_concrete((draws, x, weights, labels, groups)))
    x, draws, rows = xp.asarray(x), xp.asarray(draws), xp.arange(len(x))
    first = (
        _first_copy(xp, x)
        if groups is None
        else _first_equal(xp, group_codes(groups, len(x))[:, None])
    )

    seen = ~xp.isnan(x) & (weights > 0)[:, None]
    by_scarcity = xp.argsort(seen.sum(axis=0), stable=True)
    stratum = xp.where(seen.any(axis=1), seen[:, by_scarcity].argmax(axis=1), x.shape[1])
    classes = xp.zeros_like(rows) if labels is None else labels
    order = xp.lexsort((draws, classes, stratum, first != rows))  # the first of each group leads
    return (xp.argsort(order)[first] % n_folds).astype(np.int32)


def group_codes(groups: Targets, n_rows: int) -> HostOrDevice:
    """(n,) integers that are equal where the `groups` are."""
    values = np.asarray(groups) if is_concrete(groups) else jax.numpy.asarray(groups)
    if values.shape != (n_rows,):
        raise ValueError(
            f"groups must have shape ({n_rows},), one for each row, not {values.shape}."
        )
    if not isinstance(values, np.ndarray):
        return values
    if lacking := [row for row, own in enumerate(values) if checks.is_missing_value(own)]:
        raise ValueError(
            f"groups is missing in row {lacking[0]}. Give such a row a group of its own."
        )
    return np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)[
        1
    ]


def _first_copy(xp: ModuleType, x: HostOrDevice) -> HostOrDevice:
    """(n,) the position of the first row that equals each."""
    x = x if xp is np else jax.lax.stop_gradient(x)
    varied = xp.sum(xp.diff(xp.sort(x, axis=0), axis=0) > 0, axis=0).max() >= _MANY_VALUES
    cells = xp.where(xp.isnan(x), np.inf, xp.where(x == 0, 0, x)).astype(
        xp.result_type(x, np.float32)
    )
    bits = (np.ascontiguousarray(cells) if xp is np else cells).view(np.uint32)
    return xp.where(varied, _first_equal(xp, bits), xp.arange(len(x)))


def _first_equal(xp: ModuleType, rows: HostOrDevice) -> HostOrDevice:
    """The same for rows of integers. One hash stands in for a sort on every column."""
    odd = np.random.default_rng(0).integers(2**32, size=rows.shape[1], dtype=np.uint32) | 1
    words = xp.asarray(rows).astype(np.uint32)
    order = xp.argsort(
        ((words ^ words >> 16) * odd[None]).sum(axis=1, dtype=np.uint32), stable=True
    )
    opens = xp.append(True, (words[order[1:]] != words[order[:-1]]).any(axis=1))
    start = xp.maximum.accumulate(xp.where(opens, xp.arange(len(rows)), 0))
    return order[start][xp.argsort(order)]
