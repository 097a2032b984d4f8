"""What a look through a sheet's XML finds that fastexcel does not tell."""

from dataclasses import dataclass, field


@dataclass
class Survey:
    """Rows and columns count from 0, at cell A1.

    Attributes:
        shown: by column and then by row, the text of codes, times and errors, which it would lose.
        uncomputed: the places of formulas that were saved without a result.
    """

    shown: dict[int, dict[int, str]] = field(default_factory=dict)
    uncomputed: list[str] = field(default_factory=list)
