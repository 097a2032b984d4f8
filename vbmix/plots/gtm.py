"""Plots of a GTM's latent space: a square for a sheet, and the horizontal axis for a curve."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from vbmix.core.types import HostOrDevice, TableLike, Targets
from vbmix.gtm.result import GTMFit
from vbmix.plots.canvas import axes_or_new, column_label, plain

_MAX_LABELS = 20
_DOT: dict[str, Any] = {"s": 22, "edgecolors": "white", "linewidths": 0.5}
_ABOVE: dict[str, Any] = {
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "frameon": False,
    "fontsize": "small",
    "handletextpad": 0,
    "columnspacing": 0.8,
}


def gtm_map(
    fit: GTMFit,
    x: TableLike,
    *,
    labels: Targets | None = None,
    feature: int | str | None = None,
    method: str = "mean",
    ax: Axes | None = None,
) -> Axes:
    """Draw the rows of `x` where the GTM projects them.

    Args:
        fit: a fitted `GTM`.
        x: (n, d) rows; NaN is missing.
        labels: (n,) classes to colour the rows by, at most 20 different ones.
        feature: a column's name or number. The map's value of it is shaded behind the rows, or
            drawn through them for a curve. Without `labels`, rows show their own value.
        method: "mean" or "mode", as in `fit.project`.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> ax = vbmix.plots.gtm_map(vbmix.fit(vbmix.GTM((10,)), key, x), x, labels=y)
        >>> [len(dots.get_offsets()) for dots in ax.collections]
        [200, 200]
    """
    _check_fit(fit)
    latent = np.asarray(fit.project(x, method))
    groups = None if labels is None else _groups(labels, len(latent))
    column = None if feature is None else _column_number(fit, feature)
    ax = axes_or_new(ax)
    across = latent[:, 0]
    colours: dict[str, Any] = {}
    is_sheet = latent.shape[1] == 2
    up: HostOrDevice = latent[:, -1]

    if column is not None:
        cells, name = fit._table(x)[:, column], column_label(fit.columns, column)
        mesh = _draw_field(ax, fit, np.asarray(fit.means)[:, column], name, "viridis")
        if mesh is None:
            up = cells
        else:
            palette = mesh.cmap.with_extremes(bad="lightgrey")
            colours = {"c": cells, "cmap": palette, "norm": mesh.norm, "plotnonfinite": True}
    elif not is_sheet:
        # A curve leaves the vertical axis free, so use it to spread the rows out.
        up = np.asarray(fit.log_prob(x))
        ax.set_ylabel("log density")

    if groups is None:
        ax.scatter(across, up, **colours, **_DOT)
    else:
        palette = colormaps["tab10" if len(groups) <= 10 else "tab20"]
        dots = [
            ax.scatter(across[rows], up[rows], color=palette(number), **_DOT)
            for number, rows in enumerate(groups.values())
        ]
        # A GTM spreads the rows over the whole square, which leaves no room inside for a legend.
        ax.legend(dots, list(groups), ncols=3 if len(groups) <= 10 else 5, **_ABOVE)
    return _label_axes(ax, fit)


def gtm_magnification(fit: GTMFit, *, ax: Axes | None = None) -> Axes:
    """Draw how much the map is stretched. Ridges of high magnification separate clusters.

    Args:
        fit: a fitted `GTM`.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> ax = vbmix.plots.gtm_magnification(vbmix.fit(vbmix.GTM((10,)), key, x))
        >>> ax.get_ylabel(), len(ax.lines[0].get_xdata())
        ('magnification factor', 10)
    """
    _check_fit(fit)
    ax = axes_or_new(ax)
    _draw_field(ax, fit, np.asarray(fit.magnification), "magnification factor", "Greys")
    return _label_axes(ax, fit)


def _draw_field(
    ax: Axes, fit: GTMFit, at_nodes: np.ndarray, name: str, palette: str
) -> QuadMesh | None:
    """Show a value for each node: as shading, which is returned, or as a line for a curve."""
    grid, nodes = fit.model.grid, np.asarray(fit.nodes)
    if len(grid) == 1:
        ax.plot(nodes[:, 0], at_nodes, color="black")
        ax.set_ylabel(name)
        return None
    across, up, shade = (field.reshape(grid) for field in (*nodes.T, at_nodes))
    mesh = ax.pcolormesh(across, up, shade, cmap=palette, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=name)
    return mesh


def _label_axes(ax: Axes, fit: GTMFit) -> Axes:
    edges = [1 + 1 / (count - 1) for count in fit.model.grid]
    ax.set(xlabel="latent 1", xlim=(-edges[0], edges[0]), xticks=[-1, 0, 1])
    if len(edges) == 2:
        ax.set(ylabel="latent 2", ylim=(-edges[1], edges[1]), yticks=[-1, 0, 1], aspect="equal")
    return ax


def _check_fit(fit: object) -> None:
    if not isinstance(fit, GTMFit):
        raise TypeError(f"fit must be the fit of a GTM, not a {type(fit).__name__}.")
    fit._check_single()


def _groups(labels: Targets, n_rows: int) -> dict[str, np.ndarray]:
    """The mask of each label's rows, under the label's text."""
    labels = np.asarray(labels)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"labels must have shape ({n_rows},), one for each row, not {labels.shape}."
        )
    # Objects may mix text with None, which cannot be sorted.
    names, group = np.unique(
        labels.astype(str) if labels.dtype == object else labels, return_inverse=True
    )
    if len(names) > _MAX_LABELS:
        raise ValueError(
            f"labels has {len(names)} different values, but only {_MAX_LABELS} colours can be "
            "told apart. To colour by a measurement, use feature=."
        )
    return {plain(name): group == number for number, name in enumerate(names)}


def _column_number(fit: GTMFit, feature: int | str) -> int:
    names, n_columns = fit.columns or (), len(fit.frame.spread)
    if isinstance(feature, str) and feature in names:
        return names.index(feature)
    if isinstance(feature, int | np.integer) and 0 <= feature < n_columns:
        return int(feature)
    by_name = f" or one of {', '.join(map(repr, names))}" if names else ""
    raise ValueError(
        f"feature must be a column number from 0 to {n_columns - 1}{by_name}, not {feature!r}."
    )
