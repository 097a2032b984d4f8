"""The clusters of a mixture in the two columns, or directions, that show them best."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from scipy.linalg import eigh

from vbmix.core.columns.intervals import as_intervals, exact, is_missing
from vbmix.core.types import TableLike
from vbmix.jobs.censoring.bounds import open_ended
from vbmix.plots.bounds import draw_bounds
from vbmix.plots.canvas import axes_or_new, column_label, plain
from vbmix.plots.contours import contour
from vbmix.plots.profile import levels

if TYPE_CHECKING:
    from vbmix.binned.result import BinMarginalFit
    from vbmix.laplace.result import LaplaceFit
    from vbmix.student.result import StudentFit


_CLEAR, _BETTER = 0.9, 0.05  # shares of the rows that a view puts in their own cluster
MixtureFit: TypeAlias = "StudentFit | LaplaceFit | BinMarginalFit"

_MOST_POINTS, _MOST_CANDIDATES = 20_000, 40


class Components(NamedTuple):
    """Those of a mixture that have weight, and the cluster of each."""

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    df: np.ndarray
    clusters: np.ndarray

    def along(self, axes: np.ndarray) -> "Components":
        """As seen along (d, 2) `axes`."""
        return self._replace(means=self.means @ axes, scales=axes.T @ self.scales @ axes)

    def scatter(self) -> tuple[np.ndarray, np.ndarray]:
        """The (d, d) scatter within the clusters, and that between them."""
        members = (self.clusters[:, None] == self.clusters) * self.weights
        centres = members @ self.means / members.sum(axis=1, keepdims=True)
        within, between = (
            (self.weights * offsets.T) @ offsets
            for offsets in (self.means - centres, centres - self.weights @ self.means)
        )
        return np.tensordot(self.weights, self.scales, 1) + within, between


def telling_pair(components: Components) -> list[int]:
    """The pair of columns in which the centres are most spread out, relative to the clusters."""
    if components.means.shape[1] == 1:
        return [0]
    within, between = components.scatter()
    first, second = np.triu_indices(len(within), 1)

    def area(matrix: np.ndarray) -> np.ndarray:
        return 1.001 * matrix[first, first] * matrix[second, second] - matrix[first, second] ** 2

    best = np.argmax(area(within + between) / area(within))
    return [int(first[best]), int(second[best])]


def better_axes(
    components: Components, pair: list[int], rows: np.ndarray, labels: np.ndarray
) -> np.ndarray | None:
    """(d, 2) Fisher's discriminants, if `pair` blurs the clusters of these rows and they do not."""
    if rows.shape[1] <= 2 or not len(rows):
        return None
    plain = _recovered(components, np.eye(rows.shape[1])[:, pair], rows, labels)
    if plain >= _CLEAR:
        return None
    within, between = components.scatter()
    sd = np.sqrt(np.diag(within))
    within, between = within / np.outer(sd, sd), between / np.outer(sd, sd)
    # Two clusters have one discriminant. The small term makes the next their main spread.
    ridge = 1e-9 * np.eye(len(sd))
    axes = eigh(between + 1e-4 * within @ within, within + ridge)[1][:, :-3:-1] / sd[:, None]
    return axes if _recovered(components, axes, rows, labels) > plain + _BETTER else None


def _recovered(
    components: Components, axes: np.ndarray, rows: np.ndarray, labels: np.ndarray
) -> float:
    seen = components.along(axes)
    offsets = (rows @ axes)[:, None] - seen.means
    distances = np.einsum("nki,kij,nkj->nk", offsets, np.linalg.inv(seen.scales), offsets)
    scores = np.log(seen.weights) - (np.linalg.slogdet(seen.scales)[1] + distances) / 2
    return float(np.mean(seen.clusters[scores.argmax(axis=1)] == labels))


def clusters(
    fit: MixtureFit,
    x: TableLike,
    columns: Sequence[int | str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the rows by cluster, with a contour about 90% of each cluster.

    Outliers are crosses, and rows imputed in a plotted column are hollow. A censored cell is a
    caret that points beyond its bound, or a line between its two; along discriminants, where it
    has no bound, it counts as imputed. Rows beyond the view sit on its edge. Of a long table,
    20,000 evenly spaced rows are drawn. A fit to categories alone is drawn by `levels`.

    Args:
        fit: the fit of a Student, Laplace or bin-marginal mixture.
        x: (n, d) rows, or `Intervals`.
        columns: one or two, by name or number. By default the two that separate the clusters best,
            or Fisher's discriminants if no two show them. Of a wide table, only the 40 columns in
            which the clusters differ most are looked at.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> ax = vbmix.plots.clusters(fit, x)
        >>> ax.get_xlabel(), len(ax.patches)  # a contour for each cluster
        ('column 0', 2)
    """
    if not hasattr(fit, "means") or hasattr(fit, "nodes"):
        raise TypeError("fit must be the fit of a mixture. For a GTM, use gtm_map.")
    if fit.levels and all(fit.levels):
        return levels(cast("StudentFit", fit), ax=ax)
    ax = axes_or_new(ax)
    x = fit._cells(x)
    x = x[:: -(-len(x) // _MOST_POINTS)]
    proba, filled, flagged = map(np.asarray, fit.describe(x))
    cells = jax.tree.map(np.asarray, as_intervals(x))
    cells = open_ended(cells, fit.schema) if fit.schema else cells
    kept = _candidates(fit) if columns is None else _positions(fit, columns)
    labels, components = proba.argmax(axis=1), _components(fit, proba.shape[1], kept)
    in_table = np.array(_numeric(fit))[kept].tolist()
    cells, filled = cells[:, in_table], filled[:, in_table]
    headings = [column_label(fit.columns, column) for column in in_table]
    chosen = telling_pair(components) if columns is None else list(range(len(kept)))
    names = [*(headings[column] for column in chosen), "row"]
    axes, plotted = np.eye(len(kept))[:, chosen], cells[:, chosen]
    if columns is None:
        projection = better_axes(components, chosen, filled[~flagged], labels[~flagged])
        if projection is not None:
            axes, plotted = projection, as_intervals(exact(cells) @ projection)
            names = [_discriminant(headings, components, axes, number) for number in (0, 1)]
    bounded = plotted.censored.any(axis=1)
    imputed = is_missing(plotted).any(axis=1) & ~bounded
    one_bound = np.isnan(plotted.lower) != np.isnan(plotted.upper)
    points = np.where(one_bound, np.fmax(plotted.lower, plotted.upper), filled @ axes)
    if len(chosen) == 1:
        points = np.column_stack([points, np.arange(len(x))])
    points = _into_view(points, ~flagged)

    palette = colormaps["tab10" if components.clusters.max() < 10 else "tab20"]
    size = float(np.clip(6000 / len(x), 2, 20))

    def scatter(rows: np.ndarray, **style: Any) -> None:
        ax.scatter(points[rows, 0], points[rows, 1], **style)

    for label in np.unique(labels):
        colour, own = palette(label % palette.N), (labels == label) & ~flagged
        name = plain(fit.classes[label]) if fit.classes else f"cluster {label}"
        scatter(own & ~imputed & ~bounded, s=size, color=colour, linewidths=0, label=name)
        scatter(own & imputed, s=2 * size, facecolors="none", edgecolors=colour)
        draw_bounds(ax, plotted[own], points[own], colour, size)
    if (imputed & ~flagged).any():
        ax.scatter([], [], s=40, facecolors="none", edgecolors="grey", label="imputed")
    if one_bound.any():
        ax.scatter([], [], s=30, color="grey", marker="<", label="beyond a bound")
    if (plotted.lower < plotted.upper).any():
        ax.scatter([], [], s=120, color="silver", marker="_", lw=3, label="between bounds")
    if flagged.any():
        scatter(
            flagged & ~one_bound.any(axis=1),
            s=1.5 * size,
            color="black",
            marker="x",
            linewidths=1,
            label="outlier",
        )
    ax.update_datalim(points)
    ax.autoscale_view()
    ax.set_autoscale_on(False)
    draw_bounds(ax, plotted[flagged], points[flagged], "black", size)
    if len(chosen) == 2:
        *seen, cluster_of = components.along(axes)
        for label in np.unique(cluster_of):
            path = contour(ax, *(field[cluster_of == label] for field in seen))
            ax.add_patch(PathPatch(path, fill=False, color=palette(label % palette.N), lw=1.2))
        ax.plot([], [], color="grey", linewidth=1.2, label="90% of a cluster")
    ax.set(xlabel=names[0], ylabel=names[1])
    # Given explicitly, so that a class whose name starts with an underscore is listed too.
    shown = [a for a in (*ax.collections, *ax.lines) if not str(a.get_label()).startswith("_child")]
    ax.legend(
        shown,
        [str(dots.get_label()) for dots in shown],
        fontsize="small",
        ncols=1 + len(shown) // 12,
    )
    return ax


def _parts(fit: MixtureFit) -> tuple[np.ndarray, np.ndarray]:
    """Scale matrices as root root' + diag(noise). A Laplace cluster is taken as a like normal."""
    student, nothing = cast("StudentFit", fit), np.zeros((*fit.means.shape, 0))
    if not hasattr(fit, "df"):
        return nothing, np.asarray(fit.variances) if hasattr(fit, "variances") else 2 * np.asarray(
            fit.scales
        ) ** 2
    if student.has_factors:
        return np.asarray(student.loadings), np.asarray(student.noise_variances)
    return np.linalg.cholesky(student.scales), nothing.sum(axis=2)


def _shapes(fit: MixtureFit, kept: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The scale matrices of the `kept` columns, and (K,) df."""
    root, noise = (part[:, kept] for part in _parts(fit))
    df = np.asarray(getattr(fit, "df", np.full(len(root), np.inf)))
    return root @ root.mT + noise[:, :, None] * np.eye(len(kept)), df


def _candidates(fit: MixtureFit) -> list[int]:
    """The columns in which the centres are most spread out, relative to the clusters."""
    (root, noise), weights, means = _parts(fit), np.asarray(fit.weights), np.asarray(fit.means)
    ratio = weights @ (means - weights @ means) ** 2 / (weights @ (noise + np.sum(root**2, axis=2)))
    return np.sort(np.argsort(-ratio, kind="stable")[:_MOST_CANDIDATES]).tolist()


def _components(fit: MixtureFit, n_classes: int, kept: list[int]) -> Components:
    own = getattr(fit, "components", fit)
    weights = np.asarray(own.weights)
    by_position = np.arange(len(weights)) // (len(weights) // n_classes)
    fields = (
        weights,
        np.asarray(own.means)[:, kept],
        *_shapes(own, kept),
        getattr(fit, "groups", by_position),
    )
    return Components(*(np.asarray(field)[weights > 0] for field in fields))


def _discriminant(
    headings: list[str], components: Components, axes: np.ndarray, number: int
) -> str:
    """An axis named by the two columns that weigh most in it."""
    loads = np.abs(axes[:, number]) * np.sqrt(np.diag(components.scatter()[0]))
    names = (headings[j] for j in np.argsort(-loads)[:2])
    return f"discriminant {number + 1} (mostly {' and '.join(names)})"


def _numeric(fit: MixtureFit) -> list[int]:
    """The positions in the table of the columns of numbers."""
    return [j for j, count in enumerate(fit.levels or [0] * fit.means.shape[1]) if not count]


def _positions(fit: MixtureFit, columns: Sequence[int | str]) -> list[int]:
    names, numeric = fit.columns or (), _numeric(fit)
    positions = [names.index(column) if column in names else column for column in columns]
    if len(positions) not in (1, 2) or not all(position in numeric for position in positions):
        allowed = tuple(names[j] if names else j for j in numeric)
        raise ValueError(f"columns must be one or two of {allowed}, not {columns!r}.")
    return [numeric.index(cast(int, position)) for position in positions]


def _into_view(points: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
    """Pull wild rows in, so that one 9999 does not squash the clusters into a dot."""
    reference = points[ordinary] if ordinary.any() else points
    low, high = reference.min(axis=0), reference.max(axis=0)
    return np.clip(points, low - 0.4 * (high - low), high + 0.4 * (high - low))
