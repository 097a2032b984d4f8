"""Small tables for a terminal."""

from collections.abc import Sequence


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """One line for each row, with the first column to the left and the others to the right."""
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return [
        row[0].ljust(widths[0])
        + "".join(cell.rjust(width + 3) for cell, width in zip(row[1:], widths[1:], strict=True))
        for row in rows
    ]


def one_line(text: object, longest: int = 60) -> str:
    """Users' text without its line breaks, and cut short if it is long."""
    words = " ".join(str(text).split())
    return words if len(words) <= longest else words[: longest - 3] + "..."
