"""Static choices of the layout: block sizes, kernel widths and the pilot sample."""

from typing import Any

import numpy as np

PILOT_ROWS = 4096

# Work a pass that one more kernel must save, in multiplications a component, to earn its compile.
_KERNEL_PRICE = 400_000


def bucket(count: int, steps_per_doubling: int) -> int:
    """Round up to one of a few sizes, so that similar tables share a compiled program."""
    step = max(1, 2 ** (count.bit_length() - 1) // steps_per_doubling)
    return -(-count // step) * step


def block_shape(n_rows: int, n_columns: int, complete: bool) -> tuple[int, int]:
    """Number of blocks and rows in each, sized so that a block's temporaries stay in cache."""
    cells = 8192 if complete else 4096
    block_rows = int(np.clip(cells // bucket(n_columns, 1), 64, 1024))
    if n_rows <= block_rows:
        return 1, min(block_rows, bucket(max(n_rows, 64), 1))
    return bucket(-(-n_rows // block_rows), 4 if n_rows <= PILOT_ROWS else 16), block_rows


def plan_widths(
    known: tuple[np.ndarray, np.ndarray] | None, n_blocks: int, block_rows: int, n_columns: int
) -> tuple[int, ...]:
    """Choose the numbers of missing cells to compile for; a block uses the first that holds it.

    `known` is each block's `most_missing` and `one_pattern`, or None if the table is traced.
    """
    if known is None:
        # Cover every case, assuming that blocks with few gaps are the common ones.
        needs = np.ceil(n_columns * np.linspace(0, 1, n_blocks + 1)[1:] ** 2).astype(int)
        return (0, *_cheapest_widths(needs, n_columns, block_rows))
    most_missing, one_pattern = known
    if not most_missing.any():
        return (0,)
    # Rounding the top up lets the folds of a cross-validation share their kernels.
    top = min(n_columns, bucket(max(4, int(most_missing.max())), 1 if n_blocks < 8 else 2))
    widths = _cheapest_widths(most_missing[~one_pattern], top, block_rows)
    return (0, *widths) if n_blocks > 2 and not most_missing.all() else widths


def _cheapest_widths(needs: np.ndarray, top: int, block_rows: int) -> tuple[int, ...]:
    def work(widths: set[int]) -> int:
        ladder = np.array(sorted(widths))
        used = ladder[np.searchsorted(ladder, needs)]
        return int(block_rows * np.sum(used**2 * (used + 8)))

    widths = {top}
    while candidates := [widths | {width} for width in range(1, top) if width not in widths]:
        best = min(candidates, key=work)
        if work(widths) - work(best) < max(_KERNEL_PRICE, 0.12 * work(widths)):
            break
        widths = best
    return tuple(sorted(widths))


def pilot_positions(n_rows: int, size: int, weights: Any = None) -> np.ndarray:
    """One row from each of `size` equal stretches, jittered so that periodic order cannot bias it.

    Rows known to have no weight are passed over.
    """
    if isinstance(weights, np.ndarray) and not weights.all():
        usable = np.flatnonzero(weights)
        return usable[pilot_positions(len(usable), size)]
    if n_rows <= size:
        return np.arange(n_rows)
    edges = np.arange(size + 1) * n_rows // size
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])
