"""The clusters of a mixture in the two columns, or directions, that show them best."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Polygon
from matplotlib.typing import ColorType
from scipy.linalg import eigh

from vbmix.core.columns.codes import split
from vbmix.core.types import TableLike
from vbmix.plots.canvas import axes_or_new, column_label, plain
from vbmix.plots.profile import levels

if TYPE_CHECKING:
    from vbmix.binned.result import BinMarginalFit
    from vbmix.laplace.result import LaplaceFit
    from vbmix.student.result import StudentFit


_CLEAR, _BETTER = 0.9, 0.05  # shares of the rows that a view puts in their own cluster
MixtureFit: TypeAlias = "StudentFit | LaplaceFit | BinMarginalFit"

_MOST_POINTS, _MOST_CANDIDATES = 20_000, 40
_COVERAGE = 0.9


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
    """Draw the rows by cluster, with an ellipse about 90% of each component.

    Outliers are crosses, and rows imputed in a plotted column are hollow. Rows beyond the view
    sit on its edge. Of a long table, 20,000 evenly spaced rows are drawn. A fit to
    categories alone has no such axes, and is drawn by `levels`.

    Args:
        fit: the fit of a Student, Laplace or bin-marginal mixture.
        x: (n, d) rows.
        columns: one or two, by name or number. By default the two that separate the clusters best,
            or Fisher's discriminants if no two show them. Of a wide table, only the 40 columns in
            which the clusters differ most are looked at.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> ax = vbmix.plots.clusters(fit, x)
        >>> ax.get_xlabel(), len(ax.patches)  # an ellipse for each component
        ('column 0', 2)
    """
    if not hasattr(fit, "means") or hasattr(fit, "nodes"):
        raise TypeError("fit must be the fit of a mixture. For a GTM, use gtm_map.")
    if fit.levels and all(fit.levels):
        return levels(cast("StudentFit", fit), ax=ax)
    ax = axes_or_new(ax)
    x = fit._table(x)
    x = x[:: -(-len(x) // _MOST_POINTS)]
    proba, filled, flagged = map(np.asarray, fit.describe(x))
    x, filled = split(np.asarray(x), fit.levels)[0], split(filled, fit.levels)[0]
    kept = _candidates(fit) if columns is None else _positions(fit, columns)
    labels, components = proba.argmax(axis=1), _components(fit, proba.shape[1], kept)
    x, filled, numeric = x[:, kept], filled[:, kept], _numeric(fit)
    headings = [column_label(fit.columns, numeric[column]) for column in kept]
    chosen = telling_pair(components) if columns is None else list(range(len(kept)))
    names = [*(headings[column] for column in chosen), "row"]
    axes, imputed = np.eye(x.shape[1])[:, chosen], np.isnan(x[:, chosen]).any(axis=1)
    if columns is None:
        projection = better_axes(components, chosen, filled[~flagged], labels[~flagged])
        if projection is not None:
            axes, imputed = projection, np.isnan(x).any(axis=1)
            names = [_discriminant(headings, components, axes, number) for number in (0, 1)]
    points = filled @ axes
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
        scatter(own & ~imputed, s=size, color=colour, linewidths=0, label=name)
        scatter(own & imputed, s=2 * size, facecolors="none", edgecolors=colour)
    if (imputed & ~flagged).any():
        ax.scatter([], [], s=40, facecolors="none", edgecolors="grey", label="imputed")
    if flagged.any():
        scatter(
            flagged,
            s=1.5 * size,
            color="black",
            marker="x",
            linewidths=1,
            label="outlier",
        )
    ax.autoscale_view()
    ax.set_autoscale_on(False)
    for _, mean, scale, df, label in zip(*components.along(axes), strict=True):
        if len(chosen) == 2:
            ax.add_patch(_ellipse(mean, scale, df, palette(label % palette.N)))
    ax.set(xlabel=names[0], ylabel=names[1])
    # Given explicitly, so that a class whose name starts with an underscore is listed too.
    shown = [dots for dots in ax.collections if not str(dots.get_label()).startswith("_child")]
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


def _ellipse(centre: np.ndarray, scale: np.ndarray, df: float, colour: ColorType) -> Polygon:
    tail = -2 * np.log(1 - _COVERAGE)
    radius = np.sqrt(df * np.expm1(tail / df) if np.isfinite(df) else tail)
    angle = np.linspace(0, 2 * np.pi, 100)
    # Factoring the correlation keeps the shape right when the two units differ vastly.
    sd = np.sqrt(np.diag(scale))
    phase = np.arccos(np.clip(scale[0, 1] / sd.prod(), -1, 1))
    outline = centre + radius * sd * np.column_stack([np.cos(angle), np.cos(angle + phase)])
    return Polygon(outline, fill=False, edgecolor=colour, linewidth=1.2)
