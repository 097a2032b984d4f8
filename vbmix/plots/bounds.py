"""Censored cells among the points of a scatter plot."""

from typing import Any

import numpy as np
from matplotlib import markers
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.typing import ColorType

from vbmix.core.columns.intervals import Intervals

# By axis, for a cell under its bound and one over it. Each has its base on the bound.
_CARETS: Any = (
    (markers.CARETLEFTBASE, markers.CARETRIGHTBASE),
    (markers.CARETDOWNBASE, markers.CARETUPBASE),
)


def draw_bounds(
    ax: Axes, cells: Intervals, places: np.ndarray, colour: ColorType, size: float
) -> None:
    """A caret for each of the (n, 1 or 2) `cells` that has one bound, and a line for a bracket.

    The rows are at (n, 2) `places`, where a cell with one bound is at that bound.
    """
    for axis in range(cells.shape[1]):
        own = cells[:, axis]
        under, over = (own.censored & np.isnan(end) for end in (own.lower, own.upper))
        for rows, caret in zip((under, over), _CARETS[axis], strict=True):
            if rows.any():
                across, up = places[rows].T
                ax.scatter(across, up, s=2 * size, color=colour, marker=caret, linewidths=0)
        if (closed := own.lower < own.upper).any():
            lines = np.repeat(places[closed, None], 2, axis=1)
            lines[:, :, axis] = np.column_stack([own.lower, own.upper])[closed]
            ax.add_collection(LineCollection(list(lines), colors=[colour], linewidths=3, alpha=0.3))
