"""Plots of the objective: over the passes of a fit, and over the number of components."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from vbmix.core.result import Fit
from vbmix.core.sweep import Sweep
from vbmix.plots.canvas import axes_or_new


def trace(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The objective after each pass. A batch of fits gets one line each."""
    ax = axes_or_new(ax)
    traces = np.atleast_2d(fit.trace)[:, : int(np.max(fit.n_iter))]
    ax.plot(np.arange(1, traces.shape[1] + 1), traces.T, marker=".")
    ax.set(xlabel="pass", ylabel="objective")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def sweep(result: Sweep, *, ax: Axes | None = None) -> Axes:
    """The score of each fit from `vbmix.sweep_components`, with the best and failures marked."""
    ax = axes_or_new(ax)
    counts, scores = np.array(sorted((row.n_components, row.score) for row in result.rows)).T
    failed = np.isnan(scores)
    ax.plot(counts[~failed], scores[~failed], marker="o")
    if not failed.all():
        best = result.rows[0]
        ax.plot(best.n_components, best.score, "*", markersize=16, label="best")
    if failed.any():
        floor = np.full(failed.sum(), 0.03)
        ax.plot(counts[failed], floor, "kx", transform=ax.get_xaxis_transform(), label="failed")
    ax.set(xlabel="components", ylabel="bound or criterion", xticks=counts)
    ax.legend()
    return ax
