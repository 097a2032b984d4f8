"""What is typical of each cluster, in its numbers and in its categories."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from vbmix.core.columns.intervals import censored, exact
from vbmix.core.result import Fit
from vbmix.core.types import TableLike
from vbmix.jobs.profiles import Profile, profile_of_fit
from vbmix.jobs.reporting import one_line
from vbmix.plots.canvas import axes_or_new, column_label, plain
from vbmix.student.result import StudentFit

_MOST_COLUMNS = 14
_MOST_CLUSTERS = 12
_MOST_LEVELS = 24
_MOST_ANNOTATED = 12


def profiles(fit: Fit | Profile, x: TableLike | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the typical values of the 12 largest clusters in the 14 most telling columns.

    A median is coloured by where it lies in its column, and a commonest level is grey by its share.
    A censored cell counts as its fill.

    Args:
        fit: a clusterer's `profile_`; or a fit, together with `x`.
        x: (n, d) the rows to describe; None if `fit` is a profile.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> vbmix.plots.profiles(fit, x).images[0].get_array().shape  # columns by clusters
        (2, 2)
    """
    found = fit if isinstance(fit, Profile) else _of_fit(fit, x)
    ax, columns = axes_or_new(ax), found.columns[:_MOST_COLUMNS]
    shown = np.sort(np.argsort(-np.array(found.sizes), kind="stable")[:_MOST_CLUSTERS]).tolist()
    cells = [[column.typical[k] for k in shown] for column in columns]
    percentiles = np.array([[cell.percentile for cell in row] for row in cells], float)
    shares = np.array([[max((c.levels or {"": np.nan}).values()) for c in row] for row in cells])

    ax.imshow(shares, cmap="Greys", vmin=0, vmax=2.5, aspect="auto")
    palette = colormaps["coolwarm"]
    image = ax.imshow(percentiles, cmap=palette, vmin=0, vmax=100, alpha=0.8, aspect="auto")
    size = "small" if len(shown) <= 5 else "xx-small"
    for row, place in np.ndindex(shares.shape):
        cell, text = cells[row][place], ""
        if cell.levels:
            text = f"{one_line(cell.value, 70 // max(len(shown), 3))}\n{shares[row, place]:.0%}"
        elif cell.value is not None:
            text = f"{cell.value:.4g}"
        ax.text(place, row, plain(text), ha="center", va="center", size=size, linespacing=0.9)
    names = [c.column if isinstance(c.column, str) else f"column {c.column}" for c in columns]
    labels = [f"{one_line(n, 28)} ({c.tells:.0%})" for n, c in zip(names, columns, strict=True)]
    ax.set_yticks(range(len(columns)), map(plain, labels), size="small")
    headings = (f"{one_line(found.clusters[k], 14)}\n({found.sizes[k]:.10g})" for k in shown)
    ax.set_xticks(range(len(shown)), map(plain, headings), size=size)
    ax.set(xlabel="cluster (rows)", ylabel="column (how much it tells of the cluster)")
    if not np.isnan(percentiles).all():
        ax.figure.colorbar(image, ax=ax, label="percentile of the cluster's median")
    return ax


def _of_fit(fit: Fit, x: TableLike | None) -> Profile:
    if not isinstance(fit, Fit) or x is None:
        raise TypeError("Give a clusterer's profile_, or a fit and the rows to describe.")
    proba, filled, _ = map(np.asarray, fit.describe(cells := fit._cells(x)))
    table = np.where(censored(cells), filled, exact(cells))
    return profile_of_fit(fit, table, proba.argmax(axis=1))


def levels(fit: StudentFit, *, ax: Axes | None = None) -> Axes:
    """Draw each cluster's share of the 24 levels that tell the clusters apart best.

    Args:
        fit: the fit of a Student mixture to a table with categories.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> schema = vbmix.Schema.from_levels([2])
        >>> coded = vbmix.fit(vbmix.StudentMixture(2), key, y[:, None], schema=schema, n_init=1)
        >>> [label.get_text() for label in vbmix.plots.levels(coded).get_yticklabels()]
        ['column 0: 1']
    """
    if not fit.levels:
        raise ValueError("This fit has no categories. To draw its numbers, use clusters.")
    ax = axes_or_new(ax)
    by_class = np.asarray(fit.weights).reshape(-1, fit.model.components_per_class)
    used = np.flatnonzero(by_class.sum(axis=1))
    weights, names, rows = by_class[used].sum(axis=1), [], []
    for column, table in zip(
        np.flatnonzero(fit.levels).tolist(), fit.level_probabilities, strict=True
    ):
        held = np.einsum("ck,ckl->cl", by_class, np.reshape(table, (*by_class.shape, -1)))[used]
        # One of two levels says it all, and a column that is set aside has none.
        known = list(enumerate(fit.schema[column].levels if fit.schema else range(held.shape[1])))
        for code, level in known[len(known) == 2 :]:
            names.append(f"{column_label(fit.columns, column)}: {plain(level)}"[:48].rstrip("\\"))
            rows.append(held[:, code] / weights)
    shares = np.array(rows)
    spread = (shares - (shares @ weights)[:, None]) ** 2 @ weights
    shown = np.argsort(-spread, kind="stable")[:_MOST_LEVELS]

    image = ax.imshow(shares[shown], cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, cluster), share in np.ndenumerate(
        shares[shown] if len(used) <= _MOST_ANNOTATED else []
    ):
        colour = "white" if share > 0.6 else "black"
        ax.text(cluster, row, f"{share:.0%}", ha="center", va="center", size="x-small", c=colour)
    ax.set_yticks(range(len(shown)), [names[i] for i in shown], size="small")
    ax.set_xticks(range(len(used)), [plain(fit.classes[k] if fit.classes else k) for k in used])
    ax.set_xlabel("class" if fit.classes else "cluster")
    ax.figure.colorbar(image, ax=ax, label="share of the cluster's rows")
    return ax
