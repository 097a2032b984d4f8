"""The settings that say how a file is written."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from vbmix.core.columns.text import as_marks

Limits = Sequence[str] | Mapping[str, object] | os.PathLike[str]


@dataclass(frozen=True)
class Dialect:
    """Settings that settle an ambiguous file. Each is detected when left None.

    Attributes:
        encoding: such as "utf-8" or "cp1250".
        delimiter: one character, "tab" or "space".
        decimal: the decimal mark, "." or ",".
        header: whether the first row names the columns.
        skip_rows: the number of lines above the table.
        sheet: the name of a workbook's sheet.
        skip_footer: the number of rows below the table, blank ones aside; 0 keeps every row.
        comment: what a line to be skipped starts with, or "none".
        missing: codes for a missing cell, such as "-999", beside the usual marks. "bmi=0" is for
            that column alone, and so is {"bmi": 0} or {"bmi": [0, 99]}.
        below: detection limits that the cells do not state; a cell at or under its limit is
            censored there. Each is "zinc=0.5", or {"zinc": 0.5}; or a file of names and limits;
            or "zinc:remark=<" if zinc holds its limit where the column remark holds "<".
            "*Cen=TRUE" does that for every column whose flags are named like it, with Cen added.
        above: top codes, likewise.
        between: columns of lower and upper ends, as "left:right", or "*_lo:*_hi" for every such
            pair. Each pair is one measurement, named for what its two names share.

    Examples:
        >>> np.savetxt("rows.csv", [[1.5, -999], [2.5, 4.5]], "%g", ",", header="a,b", comments="")
        >>> dialect = vbmix.io.Dialect(missing=["-999"])
        >>> vbmix.io.read_table("rows.csv", dialect=dialect).values.tolist()
        [[1.5, nan], [2.5, 4.5]]
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    skip_footer: int | None = None
    comment: str | None = None
    missing: Sequence[str] | Mapping[str, object] = ()
    below: Limits = ()
    above: Limits = ()
    between: Sequence[str] = ()

    def __post_init__(self) -> None:
        named = {"tab": "\t", "\\t": "\t", "space": " "}
        object.__setattr__(self, "delimiter", named.get(self.delimiter or "", self.delimiter))
        for option in ("missing", "below", "above", "between"):
            given = getattr(self, option)
            if hasattr(given, "items"):
                given = [f"{name}={code}" for name, own in given.items() for code in as_marks(own)]
            object.__setattr__(self, option, as_marks(given))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"--delimiter must be one character or 'tab', not {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        for flag, count in (("--skip-rows", self.skip_rows), ("--skip-footer", self.skip_footer)):
            if count is not None and count < 0:
                raise ValueError(f"{flag} cannot be negative: {count}.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"--encoding {self.encoding!r} is not a known encoding.") from None

    def missing_in(self, column: str) -> list[str]:
        """`missing` as it applies to `column`. Another column's code keeps its name in front."""
        return [code.removeprefix(f"{column.strip()}=") for code in self.missing]


def split_setting(text: str) -> tuple[str, str]:
    """The two sides of "zinc=0.5" or "flag=<=". The first is empty if there is no sign."""
    found = re.fullmatch(r"(.+?)=([<>]=|[^=]*)", text)
    return (found[1].strip(), found[2].strip()) if found else ("", text)
