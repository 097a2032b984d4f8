"""Static choices of the layout: block sizes and kernel widths."""

import numpy as np

from vbmix.core.data.pilot import PILOT_ROWS, needs_pilot
from vbmix.core.types import HostOrDevice

# Work that one more kernel must save to earn its compile, in multiplications a component.
_KERNEL_COST = 60_000_000
PASSES_OF_A_FIT = 150
_SMALL_ROWS, _SMALL_CELLS = 1024, 2**15
_NARROW = 8  # gaps, under which a second kernel saves a small table nothing


def bucket(count: int, steps_per_doubling: int) -> int:
    """Round up to one of a few sizes, so that similar tables share a compiled program."""
    step = max(1, 2 ** (count.bit_length() - 1) // steps_per_doubling)
    return -(-count // step) * step


def block_shape(n_rows: int, n_columns: int, complete: bool) -> tuple[int, int]:
    """Number of blocks and rows in each, sized so that a block's temporaries stay in cache."""
    # A long complete table is all matrix products, which gain more from size than from cache.
    cells = 4096 if not complete else 32_768 if needs_pilot(n_rows, PILOT_ROWS) else 8192
    block_rows = int(np.clip(cells // bucket(max(n_columns, 1), 1), 64, 1024))
    if n_rows <= block_rows:
        return 1, min(block_rows, bucket(max(n_rows, 64), 1))
    if not complete and not needs_pilot(n_rows, PILOT_ROWS):
        # Few of its rows share a pattern, and the kernel for the others needs far more room.
        block_rows = max(block_rows // 4, 64)
    steps = 1 if _is_small(n_rows, n_columns) else 4 if n_rows <= PILOT_ROWS else 16
    return bucket(-(-n_rows // block_rows), steps), block_rows


def _is_small(n_rows: int, n_columns: int) -> bool:
    """Whether a fit takes longer to compile than to run, so that sharing programs comes first."""
    return n_rows <= _SMALL_ROWS and bucket(n_rows, 1) * n_columns <= _SMALL_CELLS


def align_patterns(
    order: np.ndarray, missing: np.ndarray, block_rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Reorder and pad rows so that each common pattern fills whole blocks, after all the others.

    A block of one pattern costs about a quarter of a mixed one. Returns the row that each place
    copies, and whether it is that row itself rather than padding.
    """
    patterns = np.packbits(missing, axis=1)[order]
    edges = np.flatnonzero(np.r_[True, (patterns[1:] != patterns[:-1]).any(axis=1), True])
    least = block_rows // 4
    mixed, aligned, real = np.ones(len(order), bool), [], []
    for run in np.flatnonzero(np.diff(edges) >= least):
        start, length = edges[run], edges[run + 1] - edges[run]
        places = np.arange((length + block_rows - least) // block_rows * block_rows)
        aligned.append(order[start + np.minimum(places, length - 1)])
        real.append(places < length)
        mixed[start : start + min(int(length), len(places))] = False
    source = np.concatenate([order[mixed], *aligned])
    if len(source) > 1.5 * len(order):
        return order, np.ones(len(order), bool)
    return source, np.concatenate([np.ones(mixed.sum(), bool), *real])


def plan_widths(
    known: tuple[HostOrDevice, HostOrDevice] | None,
    n_blocks: int,
    block_rows: int,
    n_columns: int,
    passes: int = PASSES_OF_A_FIT,
) -> tuple[int, ...]:
    """Choose the numbers of missing cells to compile for; a block uses the first that holds it.

    `known` is `most_missing` and `one_pattern` of the blocks that hold rows, or None if traced.
    """
    common = n_blocks * block_rows * n_columns * min(n_columns, 16)  # work that gaps do not change
    if known is None:
        # Cover every case, assuming that blocks with few gaps are the common ones.
        needs = np.ceil(n_columns * np.linspace(0, 1, n_blocks + 1)[1:] ** 2).astype(int)
        return (0, *_cheapest_widths(needs, n_columns, block_rows, common, passes))
    most_missing, one_pattern = map(np.asarray, known)
    if not most_missing.any():
        return (0,)
    # Rounding the top up lets the folds of a cross-validation share their kernels.
    small = _is_small(n_blocks * block_rows, n_columns)
    steps = 1 if small or n_blocks < 8 else 2 if n_blocks < 48 else 16
    top = min(n_columns, bucket(max(4, int(most_missing.max())), steps))
    if small and n_blocks > 1 and passes > 1:
        widths = _halvings(top)
    else:
        widths = _cheapest_widths(most_missing[~one_pattern], top, block_rows, common, passes)
    n_complete = int(np.sum(most_missing == 0))
    saved = n_complete * block_rows * widths[0] ** 2 * (widths[0] + 8)
    pays = n_complete > len(most_missing) / 2 or saved > _KERNEL_COST / passes
    return (0, *widths) if n_blocks > 2 and pays else widths


def _halvings(top: int) -> tuple[int, ...]:
    return (*_halvings(top // 2), top) if top > _NARROW else (top,)


def _cheapest_widths(
    needs: np.ndarray, top: int, block_rows: int, common: int, passes: int
) -> tuple[int, ...]:
    def work(widths: set[int]) -> int:
        ladder = np.array(sorted(widths))
        used = ladder[np.searchsorted(ladder, needs)]
        return common + int(block_rows * np.sum(used**2 * (used + 8)))

    widths = {top}
    while candidates := [widths | {width} for width in range(1, top) if width not in widths]:
        best = min(candidates, key=work)
        if work(widths) - work(best) < max(_KERNEL_COST / passes, 0.06 * work(widths)):
            break
        widths = best
    return tuple(sorted(widths))
