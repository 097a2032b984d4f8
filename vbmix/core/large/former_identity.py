"""The identity that formats 1 to 3 gave a checkpoint.

It hashed the pilot as those releases laid it out. This is a frozen copy of that layout, so that the
live one is free to change. Never edit it.
"""

import dataclasses
import hashlib
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from vbmix.core.pytree import Record

_Budget = namedtuple("Budget", "n_init max_iter accelerate")  # type: ignore[name-match]


@dataclasses.dataclass
class _Pilot:
    static: tuple[object, ...]
    children: list[np.ndarray | None]


def former_identity(
    version: int,
    settings: tuple[Record, np.ndarray, float, int, object],
    checksum: int,
    rows_at: Callable[[np.ndarray], np.ndarray],
    table: tuple[np.ndarray, np.ndarray | None, tuple[int, ...], int],
    start: Record | None,
) -> str:
    """`settings` are the model, key, tol, n_init and accelerate, and `table` is the weights,
    labels, levels and pilot_rows."""
    (model, key, tol, n_init, accelerate), (weights, labels, levels, size) = settings, table
    chosen = _positions(weights, labels, size)
    labels = None if labels is None else labels[chosen]
    pilot = _lay_out(version, rows_at(chosen), weights[chosen], labels, levels)
    before = model, key, tol, _Budget(n_init, 0, accelerate), checksum
    after = () if start is None else (start,)
    digest = hashlib.sha256(f"PyTreeDef({_outline((*before, pilot, *after))})".encode())
    for leaf in jax.tree.leaves((before, pilot.children, after)):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()


def _outline(tree: Any) -> str:
    if isinstance(tree, _Pilot):
        node, children = f"Data[{tree.static!r}]", tree.children
    elif isinstance(tree, Record):
        fixed: list[Any] = []
        children = []
        for field in dataclasses.fields(tree):  # type: ignore[arg-type]
            value, is_static = getattr(tree, field.name), field.metadata.get("static")
            if "added" not in field.metadata or (
                value != field.default if is_static else value is not None
            ):
                (fixed if is_static else children).append(value)
        node = f"{type(tree).__name__}[{tuple(fixed)!r}]"
    elif hasattr(tree, "_fields"):
        node, children = f"namedtuple[{type(tree).__name__}]", list(tree)
    elif isinstance(tree, tuple):
        return f"({', '.join(map(_outline, tree))}{',' * (len(tree) == 1)})"
    else:
        return str(jax.tree.structure(tree)).removeprefix("PyTreeDef(")[:-1]
    return f"CustomNode({node}, [{', '.join(map(_outline, children))}])"


def _positions(weights: np.ndarray, labels: np.ndarray | None, size: int) -> np.ndarray:
    chosen = np.flatnonzero(weights)
    if len(chosen) > 2 * size:
        edges = np.arange(size + 1) * len(chosen) // size
        chosen = chosen[np.random.default_rng(0).integers(edges[:-1], edges[1:])]
    if labels is not None:
        for label in np.unique(labels[labels >= 0]):
            chosen = np.union1d(chosen, np.flatnonzero((labels == label) & (weights > 0))[:50])
    return chosen


def _lay_out(
    version: int,
    x: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray | None,
    levels: tuple[int, ...],
) -> _Pilot:
    narrow = x.dtype.kind == "f" and x.dtype.itemsize <= 4
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))
    coded, informative = np.array(levels or [0] * x.shape[1]) > 0, ~np.isnan(x).all(axis=1)
    x, codes, weights = x[:, ~coded], x[:, coded], weights * informative
    (n, d), origin = x.shape, np.zeros(x.shape[1], dtype)
    if d and not np.can_cast(x.dtype, dtype):
        sample = np.ma.masked_invalid(x[:: max(1, n // 8192)])
        origin = np.ma.filled(np.ma.median(sample, axis=0), 0).astype(dtype)
    if not informative.all():
        x, codes = (
            np.where(informative[:, None], x, origin),
            np.where(informative[:, None], codes, 0),
        )

    missing = np.isnan(x)
    cells = 4096 if missing.any() else 32_768 if n > 16_384 else 8192
    width = int(np.clip(cells // _bucket(max(d, 1), 1), 64, 1024))
    if n <= width:
        n_blocks, width = 1, min(width, _bucket(max(n, 64), 1))
    else:
        width = max(width // 4, 64) if version >= 3 and missing.any() and n <= 16_384 else width
        n_blocks = _bucket(-(-n // width), 4 if n <= 8192 else 16)
    bits = 31 - d.bit_length()
    salt = np.random.default_rng(0).integers(2**bits, size=d, dtype=np.uint32)
    pattern = (missing * salt).sum(axis=1, dtype=np.uint32) % 2**bits
    order = np.argsort((missing.sum(axis=1, dtype=np.uint32) << bits) | pattern, stable=True)
    rows = np.r_[np.arange(n, n_blocks * width), order].astype(np.int32).reshape(n_blocks, width)

    def arrange(array: np.ndarray, padding: int = 0) -> np.ndarray:
        padded = np.concatenate([array, np.full((1, *array.shape[1:]), padding, array.dtype)])
        return np.moveaxis(padded[np.minimum(rows, n)], 1, -1)

    values = arrange((x - origin[None]).astype(dtype))
    gaps = np.isnan(values)
    most, alike = (
        gaps.sum(axis=1, dtype=np.int32).max(axis=1),
        (gaps == gaps[:, :, :1]).all(axis=(1, 2)),
    )
    total = weights.sum(dtype=np.float64).astype(dtype)
    children: list[Any] = [values, arrange(weights.astype(dtype))]
    children += [None if labels is None else arrange(labels, -1), most, alike, origin, rows]
    children += [total, np.True_, None, *([arrange(codes.astype(dtype))] if levels else [])]
    return _Pilot(
        (_widths(most, alike, width, d), None, None, *([levels] if levels else [])), children
    )


def _widths(most: np.ndarray, alike: np.ndarray, width: int, d: int) -> tuple[int, ...]:
    if not most.any():
        return (0,)
    top = min(
        d, _bucket(max(4, int(most.max())), 1 if len(most) < 8 else 2 if len(most) < 48 else 16)
    )

    def work(widths: set[int]) -> int:
        ladder = np.array(sorted(widths))
        used = ladder[np.searchsorted(ladder, most[~alike])]
        return len(most) * width * d * min(d, 16) + int(width * np.sum(used**2 * (used + 8)))

    widths = {top}
    while candidates := [widths | {other} for other in range(1, top) if other not in widths]:
        best = min(candidates, key=work)
        if work(widths) - work(best) < max(400_000, 0.06 * work(widths)):
            break
        widths = best
    return (0,) * (len(most) > 2 and not most.all()) + tuple(sorted(widths))


def _bucket(count: int, steps: int) -> int:
    step = max(1, 2 ** (count.bit_length() - 1) // steps)
    return -(-count // step) * step
