"""The observed values of each column, against those that were drawn for its gaps."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, PercentFormatter

from vbmix.core import checks
from vbmix.core.columns.intervals import Intervals, as_intervals, exact, is_missing
from vbmix.core.columns.schema import unused
from vbmix.core.types import TableLike
from vbmix.jobs.impute.result import ImputerFit
from vbmix.jobs.reporting import one_line
from vbmix.plots.canvas import axes_or_new, plain

_MOST_COLUMNS, _MOST_LEVELS, _MOST_BOUNDS, _BINS = 20, 8, 8, 20
_LOG_RANGE = 100  # which holds two powers of ten to label
_LINE = 90  # about the characters of a label that fit across the figure
_OBSERVED: dict[str, Any] = {"label": "observed", "color": "#a6c4e0"}
_DRAWN: dict[str, Any] = {"label": "drawn", "edgecolor": "#d6402b", "linewidth": 1.3, "fill": False}
_CENSORED: dict[str, Any] = {"label": "censored, as drawn", "color": "#f0d58c"}
_BOUND: dict[str, Any] = {"label": "bound", "color": "black", "linestyle": "--", "linewidth": 0.7}


def imputations(
    fit: ImputerFit,
    x: TableLike,
    tables: Iterable[TableLike],
    *,
    columns: Iterable[str | int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a panel for each column with gaps: the shares of its observed and of its drawn cells.

    The panels are `ax.child_axes`. The end bins of a histogram also hold the far tails, and a
    category shows its 8 commonest levels. The draws of censored cells are stacked on the observed
    cells, with which they make one distribution, and their 8 commonest bounds are dashed lines.
    Such a column gets a logarithmic axis if it is positive and spans a factor of 100.

    Args:
        fit: what `vbmix.fit_imputer` returned, or an estimator's `result_`.
        x: (n, d) a frame, or numbers and codes, with its gaps. Or `Intervals`.
        tables: completions of `x`, from `impute_multiple`.
        columns: names or positions. None takes the 20 with most gaps.
        ax: where to draw; None makes a new figure.

    Examples:
        >>> imputer = vbmix.fit_imputer(key, x)
        >>> ax = vbmix.plots.imputations(imputer, x, imputer.impute_multiple(key, x, 5))
        >>> [panel.get_title() for panel in ax.child_axes]
        ['column 1 (5% drawn)']
    """
    if not isinstance(fit, ImputerFit):
        raise TypeError("fit must come from fit_imputer, or be a MixtureImputer's result_.")
    schema, names = fit.schema, fit.schema.names or fit.base_fit.columns
    ends = jax.tree.map(np.asarray, as_intervals(fit.base_fit._cells(x)))
    cells = exact(ends)
    single = checks.is_frame(tables) or getattr(tables, "ndim", 3) < 3
    completed = [] if single else [np.asarray(fit.base_fit._table(own)) for own in tables]
    if {own.shape for own in completed} != {cells.shape}:
        raise ValueError(f"tables must list completions of x, each of shape {cells.shape}.")
    gaps = np.isnan(cells) & ~unused(schema, len(schema))
    shares = gaps.mean(axis=0)
    if columns is None:
        most = np.argsort(-shares, kind="stable")[: min(np.count_nonzero(shares), _MOST_COLUMNS)]
        shown = sorted(most.tolist())
    else:
        listed = [columns] if isinstance(columns, str) else columns
        shown = [checks.position_of(own, names, len(schema)) for own in listed]
        shown = [j for j in shown if shares[j]]
    if not shown:
        raise ValueError("These columns of x have no gaps. Give the table before it was imputed.")

    ax = axes_or_new(ax)
    across = int(np.ceil(np.sqrt(len(shown))))
    panels, room = _panels(ax, len(shown), across), _LINE // across
    for panel, j in zip(panels, shown, strict=True):
        drawn = np.concatenate([own[gaps[:, j], j] for own in completed])
        name = one_line(names[j], max(room - 8, 12)) if names else f"column {j}"
        if not np.isfinite(drawn).all():
            raise ValueError(f"tables still have gaps in {name}.")
        if schema[j].is_numeric:
            column = np.where(gaps[:, j], [own[:, j] for own in completed], cells[:, j])
            _histograms(panel, ends[:, j], column, room)
        else:
            _bars(panel, cells[~gaps[:, j], j], drawn, schema[j].levels, room)
        share = f"{shares[j]:.0%}" if shares[j] >= 0.01 else "<1%"
        panel.set_title(plain(f"{name} ({share} drawn)"), size=min(9, room / 2.8), pad=3)
    left_out = np.count_nonzero(shares) - len(shown) if columns is None else 0
    keys = {k.get_label(): k for own in panels for k in own.get_legend_handles_labels()[0]}
    ax.legend(
        handles=list(keys.values()),
        title=f"not shown: {left_out} columns with fewer gaps" if left_out else None,
        ncols=4,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
    )
    return ax


def _panels(ax: Axes, count: int, across: int) -> list[Axes]:
    down = -(-count // across)
    ax.set_axis_off()
    panels = []
    for row, place in (divmod(number, across) for number in range(count)):
        box = (place + 0.16) / across, 1 - (row + 0.82) / down, 0.8 / across, 0.68 / down
        panels.append(panel := ax.inset_axes(box))
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=7 if across < 4 else 5.5, length=2, pad=1)
        panel.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5]))
        panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return panels


def _histograms(panel: Axes, cells: Intervals, completed: np.ndarray, room: int) -> None:
    """Of one column's (n,) `cells`, and their (tables, n) completions."""
    gaps, bounded = np.asarray(is_missing(cells)), np.asarray(cells.censored)
    # Observed and censored cells make one distribution, and the gaps another.
    groups = [completed[:, rows] for rows in (~gaps, gaps) if rows.any()]
    # One wild cell would otherwise squeeze all the others into a bin.
    ends = [np.quantile(own, [0.005, 0.995], method="nearest") for own in groups]
    low, high = np.min(ends), np.max(ends)
    whole = not (completed % 1).any()
    if logged := bounded.any() and 0 < low < high / _LOG_RANGE:
        edges = np.geomspace(low, high, _BINS + 1)
    elif whole or low == high:  # bins with unequal counts of whole numbers would make a comb
        step = np.ceil((high - low + 1) / _BINS)
        edges = low - 0.5 + step * np.arange((high - low) // step + 2)
    else:
        edges = np.linspace(low, high, _BINS + 1)

    def shares(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
        counts = np.histogram(np.clip(completed[:, rows], low, high), edges)[0]
        return counts / max(completed[:, among].size, 1)

    panel.stairs(observed := shares(~gaps & ~bounded, ~gaps), edges, fill=True, **_OBSERVED)
    if gaps.any():
        panel.stairs(shares(gaps, gaps), edges, zorder=2, **_DRAWN)
    if bounded.any():
        panel.stairs(shares(~gaps, ~gaps), edges, baseline=observed, fill=True, **_CENSORED)
        bounds = np.r_[cells.lower[bounded], cells.upper[bounded]]
        least, most = (low / 10, 10 * high) if logged else (2 * low - high, 2 * high - low)
        bounds, counts = np.unique(bounds[(least < bounds) & (bounds < most)], return_counts=True)
        for bound in bounds[np.argsort(-counts, kind="stable")[:_MOST_BOUNDS]]:
            panel.axvline(bound, **_BOUND)
    if logged:
        panel.set_xscale("log")
        panel.xaxis.set_major_locator(LogLocator(numticks=min(room // 6, 6)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.minorticks_off()
    else:
        panel.xaxis.set_major_locator(MaxNLocator(min(room // 6, 6), integer=whole))
    panel.xaxis.get_offset_text().set_fontsize("x-small")


def _bars(
    panel: Axes, observed: np.ndarray, drawn: np.ndarray, levels: tuple[object, ...], room: int
) -> None:
    shares = [
        np.bincount(cells.astype(int), minlength=len(levels))[: len(levels)] / max(len(cells), 1)
        for cells in (observed, drawn)
    ]
    shown = np.sort(np.argsort(-np.add(*shares), kind="stable")[:_MOST_LEVELS])
    for own, style in zip(shares, (_OBSERVED, _DRAWN), strict=True):
        panel.bar(range(len(shown)), own[shown], **style)
    labels = [plain(one_line(levels[code], max(room // len(shown), 10))) for code in shown]
    slant: dict[str, Any] = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"}
    crowded = max(map(len, labels)) * len(shown) > room
    panel.set_xticks(range(len(shown)), labels, **(slant if crowded else {}))
