"""The suspect and missing cells of a table."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from vbmix.core.types import TableLike
from vbmix.jobs.detect.result import DetectorFit
from vbmix.plots.canvas import axes_or_new, column_label
from vbmix.student.result import StudentFit

_MOST_ROWS, _MOST_LABELS = 60, 50
_COLOURS = {
    "clean": "#f4f4f4",
    "missing": "#a8a8a8",
    "too low": "#2166ac",
    "too high": "#d6402b",
    "unlikely level": "#8e44ad",
}


def cells(fit: StudentFit | DetectorFit, x: TableLike, *, ax: Axes | None = None) -> Axes:
    """Draw the table with its suspect and missing cells in colour. Rows are numbered from 1.

    Up to 60 such rows are drawn, in order: those with the worst cells, and then with most gaps.
    So are up to 50 columns. Each column's label counts its suspects and gaps in the whole table.

    Args:
        fit: the fit of a Student mixture; or a detector, which judges each column on its own scale.
        x: (n, d) rows.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> [label.get_text() for label in vbmix.plots.cells(fit, x).get_yticklabels()]
        ['column 0 (0, 0)', 'column 1 (0, 20)']
    """
    if not hasattr(fit, "cells"):
        raise TypeError("fit must be the fit of a Student mixture.")
    judge, fit = fit.cells, fit.base_fit if isinstance(fit, DetectorFit) else fit
    ax, x = axes_or_new(ax), np.asarray(fit._table(x))
    used = np.flatnonzero([c.kind != "ignored" for c in fit.schema or ()] or np.ones(x.shape[1]))
    flag, _, deviation = (np.asarray(field)[:, used] for field in judge(x))
    missing, coded = np.isnan(x[:, used]), np.array(fit.levels or [0] * x.shape[1])[used] > 0
    n_columns = len(used)
    most = np.sort(np.lexsort((-missing.sum(axis=0), -flag.sum(axis=0)))[:_MOST_LABELS])
    used, coded, (flag, deviation, missing) = (
        used[most],
        coded[most],
        (a[:, most] for a in (flag, deviation, missing)),
    )
    state = np.select([flag & coded, flag & (deviation > 0), flag, missing], [4, 3, 2, 1])
    worst = np.max(np.abs(deviation), axis=1, where=flag, initial=0)
    n_shown = min(np.count_nonzero(state.any(axis=1)) or len(x), _MOST_ROWS)
    shown = np.sort(np.lexsort((-missing.sum(axis=1), -worst, ~flag.any(axis=1)))[:n_shown])

    palette = ListedColormap(list(_COLOURS.values()))
    ax.imshow(
        state[shown].T, cmap=palette, vmin=-0.5, vmax=4.5, aspect="auto", interpolation="nearest"
    )
    labelled = range(len(used))
    names = [
        f"{column_label(fit.columns, used[j])} ({flag[:, j].sum()}, {missing[:, j].sum()})"
        for j in labelled
    ]
    ax.set_yticks(labelled, names, size="x-small" if len(labelled) > 20 else "small")
    ax.set_xticks(range(len(shown)), [str(row + 1) for row in shown], size=6, rotation=90)
    ax.set_xlabel("row" + f" (the {len(shown)} worst of {len(x)})" * (len(shown) < len(x)))
    ax.set_ylabel(
        "column (suspects, gaps)"
        + f": the {len(used)} worst of {n_columns}" * (len(used) < n_columns)
    )
    present = [Patch(color=c, label=n) for k, (n, c) in enumerate(_COLOURS.items()) if k in state]
    ax.legend(
        handles=present,
        ncols=5,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
        fontsize="small",
    )
    return ax
