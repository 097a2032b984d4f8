"""What every plot needs: axes to draw on, and labels that stay plain text."""

from collections.abc import Sequence

from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # choosing a backend is slow, and needless given an `ax`

    return pyplot.subplots(layout="constrained")[1]


def plain(text: object) -> str:
    """Users' text, escaped so that matplotlib does not read `$` as mathematics."""
    return str(text).replace("$", r"\$")


def column_label(columns: Sequence[str] | None, column: int) -> str:
    """The name of a column, or its number if it has none."""
    return plain(columns[column]) if columns else f"column {column}"
