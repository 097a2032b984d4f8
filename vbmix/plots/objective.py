"""Plots of the objective over the passes of a fit, and of the evidence for each number."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from vbmix.core.model_selection import Sweep
from vbmix.core.result import Fit
from vbmix.jobs.cluster.result import ClusterFit
from vbmix.plots.canvas import axes_or_new


def trace(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the objective after each pass. A batch of fits gets one line each.

    Args:
        fit: a fit of any model, or a batch of fits.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> line = vbmix.plots.trace(fit).lines[0]
        >>> print(np.isclose(line.get_ydata()[-1], fit.objective))
        True
    """
    ax = axes_or_new(ax)
    traces = np.atleast_2d(fit.trace)[:, : int(np.max(fit.n_iter))]
    ax.plot(np.arange(1, traces.shape[1] + 1), traces.T, marker=".")
    ax.set(xlabel="pass", ylabel="objective")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def sweep(result: Sweep, *, ax: Axes | None = None) -> Axes:
    """Draw the score of each fit of a sweep, with the best and the failures marked.

    Args:
        result: what `vbmix.sweep_components` returned.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> sweep = vbmix.sweep_components(vbmix.StudentMixture(1), key, x, [1, 2], n_init=1)
        >>> print(vbmix.plots.sweep(sweep).lines[1].get_xdata())  # the best is starred
        [2]
    """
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


def agreement(fit: ClusterFit, *, ax: Axes | None = None) -> Axes:
    """Draw the members' agreement and the separation for each number of clusters tried.

    Args:
        fit: what `vbmix.fit_clusters` returned, or a clusterer's `fit_`. Its own number is marked,
            and the other plausible ones.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> ax = vbmix.plots.agreement(vbmix.fit_clusters(key, x))
        >>> print(ax.lines[2].get_label(), ax.lines[2].get_xdata()[0])
        reported 2
    """
    if not isinstance(fit, ClusterFit) or fit.grouping.evidence is None:
        raise TypeError("Give the fit_ of a MixtureClusterer that vbmix 0.3 or later has fitted.")
    ax, counts, found = axes_or_new(ax), list(fit.agreement), int(fit.n_clusters)
    for name, values in zip(("agreement", "separation"), fit.grouping.evidence, strict=True):
        ax.plot(counts, values, marker="o", markersize=4, label=name)
    ax.axvline(found, color="black", label="reported", zorder=1)
    if others := sorted(set(fit.plausible_counts) - {found}):
        ax.vlines(others, 0, 1.05, color="grey", linestyle=":", label="also plausible", zorder=1)
    ax.set(xlabel="number of clusters", ylabel="for the worst cluster", ylim=(0, 1.05))
    ax.set_xlim(0.5, max(found, 2, *counts) + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax
