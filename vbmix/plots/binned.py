"""A column's histogram with the fitted components over it."""

from numbers import Integral

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import norm

from vbmix.binned.counts import BinCounts
from vbmix.binned.result import BinMarginalFit
from vbmix.plots.canvas import axes_or_new, column_label


def binned_marginal(
    fit: BinMarginalFit, counts: BinCounts, column: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Draw one column's counts, and those that the fit expects, on a scale that shows tiny classes.

    Args:
        fit: a fit of a `BinMarginalMixture`.
        counts: counts of the same columns; they need not be the ones that were fitted.
        column: a column's number or name.
        ax: where to draw; by default a new figure.

    Examples:
        >>> counts = vbmix.BinCounts.from_rows(x[100:])
        >>> binned = vbmix.fit(vbmix.BinMarginalMixture(2), key, counts)
        >>> len(vbmix.plots.binned_marginal(binned, counts).lines)  # two clusters and their sum
        3
    """
    column = _column_number(fit, counts, column)
    cuts, observed = counts.cuts[column], counts.counts[column]
    width = cuts[1] - cuts[0]
    edges = np.concatenate([[cuts[0] - width], cuts, [cuts[-1] + width]])
    centres = edges[:-1] + width / 2

    weights = np.asarray(fit.weights, float)
    means, sds = np.asarray(fit.means)[:, column], np.sqrt(np.asarray(fit.variances)[:, column])
    below = norm.cdf(cuts, means[:, None], sds[:, None])
    expected = observed.sum() * weights[:, None] * np.diff(below, prepend=0, append=1)

    ax = axes_or_new(ax)
    ax.stairs(observed, edges, fill=True, color="0.85", label="counted")
    # The end bins are open, so a curve through them would turn up for no reason.
    for number, curve in enumerate(expected):
        label = f"cluster {number} (weight {weights[number]:.4g})"
        ax.plot(centres[1:-1], curve[1:-1], color=f"C{number}", linewidth=2, label=label)
    ax.plot(centres[1:-1], expected.sum(axis=0)[1:-1], "k--", linewidth=1, label="mixture")
    filled = observed[observed > 0] if observed.any() else np.ones(1)
    ax.set_yscale("log")
    ax.set_ylim(min(1, filled.min()) / 2, 3 * filled.max())
    ax.set_xlabel(column_label(counts.columns or fit.columns, column))
    ax.set_ylabel("rows in the bin")
    ax.legend(fontsize="small")
    return ax


def _column_number(fit: BinMarginalFit, counts: BinCounts, column: int | str) -> int:
    if not isinstance(fit, BinMarginalFit) or not isinstance(counts, BinCounts):
        raise TypeError(
            "binned_marginal takes a BinMarginalFit and a BinCounts, not a "
            f"{type(fit).__name__} and a {type(counts).__name__}."
        )
    if np.ndim(fit.status):
        raise ValueError("This is a batch of fits. Use fit.best() to choose one.")
    if fit.means.shape[1] != counts.n_columns:
        raise ValueError(
            f"The fit has {fit.means.shape[1]} columns and the counts {counts.n_columns}."
        )
    if fit.columns and counts.columns and fit.columns != counts.columns:
        raise ValueError(f"The columns differ: {fit.columns} and {counts.columns}.")
    names = counts.columns or fit.columns or ()
    if column in names:
        return names.index(column)
    if isinstance(column, Integral) and 0 <= int(column) < counts.n_columns:
        return int(column)
    choices = f" or one of {names}" if names else ""
    raise ValueError(
        f"column must be a number from 0 to {counts.n_columns - 1}{choices}, not {column!r}."
    )
