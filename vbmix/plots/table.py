"""The suspect, missing and censored cells of a table."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from vbmix.core.columns.intervals import censored, is_missing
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
    "censored": "#f0d58c",
}


def cells(fit: StudentFit | DetectorFit, x: TableLike, *, ax: Axes | None = None) -> Axes:
    """Draw the table with its suspect, missing and censored cells in colour. Rows count from 1.

    Up to 60 such rows are drawn, in order: those with the worst cells, and then with most gaps.
    So are up to 50 columns. Each column's label counts such cells in the whole table.

    Args:
        fit: the fit of a Student mixture; or a detector, which judges each column on its own scale.
        x: (n, d) rows, or `Intervals`.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> [label.get_text() for label in vbmix.plots.cells(fit, x).get_yticklabels()]
        ['column 0 (0, 0)', 'column 1 (0, 20)']
    """
    if not hasattr(fit, "cells"):
        raise TypeError("fit must be the fit of a Student mixture.")
    judge, fit = fit.cells, fit.base_fit if isinstance(fit, DetectorFit) else fit
    ax, x = axes_or_new(ax), fit._cells(x)
    used = np.flatnonzero([c.kind != "ignored" for c in fit.schema or ()] or np.ones(x.shape[1]))
    flag, _, deviation = (np.asarray(field)[:, used] for field in judge(x))
    missing, bounded = (np.asarray(kind(x))[:, used] for kind in (is_missing, censored))
    coded = np.array(fit.levels or [0] * x.shape[1])[used] > 0
    counted = {"suspects": flag, "gaps": missing} | ({"censored": bounded} if bounded.any() else {})
    counts, inexact = np.sum([*counted.values()], axis=1).T, missing | bounded
    n_columns = len(used)
    most = np.sort(np.lexsort((-inexact.sum(axis=0), -flag.sum(axis=0)))[:_MOST_LABELS])
    kinds = [flag & coded[None], flag & (deviation > 0), flag, missing, bounded]
    state, used, counts = np.select(kinds, [4, 3, 2, 1, 5])[:, most], used[most], counts[most]
    flag, deviation, inexact = (a[:, most] for a in (flag, deviation, inexact))
    worst = np.max(np.abs(deviation), axis=1, where=flag, initial=0)
    n_shown = min(np.count_nonzero(state.any(axis=1)) or len(x), _MOST_ROWS)
    shown = np.sort(np.lexsort((-inexact.sum(axis=1), -worst, ~flag.any(axis=1)))[:n_shown])

    palette = ListedColormap(list(_COLOURS.values()))
    ax.imshow(
        state[shown].T, cmap=palette, vmin=-0.5, vmax=5.5, aspect="auto", interpolation="nearest"
    )
    labelled = range(len(used))
    names = [
        f"{column_label(fit.columns, int(used[j]))} ({', '.join(map(str, counts[j]))})"
        for j in labelled
    ]
    ax.set_yticks(labelled, names, size="x-small" if len(labelled) > 20 else "small")
    ax.set_xticks(range(len(shown)), [str(row + 1) for row in shown], size=6, rotation=90)
    ax.set_xlabel("row" + f" (the {len(shown)} worst of {len(x)})" * (len(shown) < len(x)))
    ax.set_ylabel(
        f"column ({', '.join(counted)})"
        + f": the {len(used)} worst of {n_columns}" * (len(used) < n_columns)
    )
    present = [Patch(color=c, label=n) for k, (n, c) in enumerate(_COLOURS.items()) if k in state]
    ax.legend(
        handles=present,
        ncols=6,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
        fontsize="small",
    )
    return ax
