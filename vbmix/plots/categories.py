"""The clusters of a mixture in its categories."""

import numpy as np
from matplotlib.axes import Axes

from vbmix.plots.canvas import axes_or_new, column_label, plain
from vbmix.student.result import StudentFit

_MOST_LEVELS = 24
_MOST_ANNOTATED = 12


def levels(fit: StudentFit, *, ax: Axes | None = None) -> Axes:
    """Draw each cluster's share of the 24 levels that tell the clusters apart best.

    Args:
        fit: the fit of a Student mixture to a table with categories.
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
