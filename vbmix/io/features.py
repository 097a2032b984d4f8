"""Decide which columns are measurements, and turn them into numbers."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from vbmix.io.cells import Cells
from vbmix.io.numbers import Reading, read_numbers

_DATE = r"^\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|^\d{1,2}:\d{2}"
_IDENTIFIER = re.compile(
    r"(?i:(^|[ _.])id|^(idx|row|rownames|#|unnamed: 0|__index_level_0__))$"
    r"|[a-z](Id|ID)$|(?i:^(sample|row|case|record|subject|serial)[ _.]?(no\.?|nr|num|number))$"
)


class Columns:
    """The columns of some cells, read as numbers on demand."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.frame = cells, cells.frame
        self.readings: dict[str, Reading] = {
            column.name: read_numbers(column) for column in self.frame if column.dtype == pl.String
        }

    def require(self, names: Sequence[str]) -> None:
        """Raise unless the table has all these columns."""
        if absent := [name for name in names if name not in self.frame.columns]:
            raise ValueError(
                f"The table has no column {', '.join(map(repr, absent))}. "
                f"Its columns are {', '.join(map(repr, self.frame.columns[:30]))}."
            )

    def reason_to_set_aside(self, name: str) -> str | None:
        """Why a column is not a measurement, or None if it is one."""
        column, reading = self.frame[name], self.readings.get(name)
        if column.dtype.is_temporal():
            return "dates"
        if reading is None and not (column.dtype.is_numeric() or column.dtype == pl.Null):
            return "text"
        if reading is not None and reading.text.count() and reading.numeric_share < 0.5:
            dated = reading.text.str.contains(_DATE).sum() > reading.text.count() / 2
            return "dates" if dated else "text"
        if _IDENTIFIER.search(name) and reading is not None and reading.numeric_share < 1:
            return "text"
        whole = column if reading is None else reading.text
        values = whole.cast(pl.Float64, strict=False).to_numpy()
        values = values[~np.isnan(values)]
        if len(values) < max(whole.count(), 1) or np.any(values != np.round(values)):
            return None
        if re.search(r"(?i)(^|[ _])(date|datum|timestamp)($|[ _])", name):
            return "dates"
        counting = len(values) > max(2, 0.9 * len(column)) and np.all(np.diff(values) == 1)
        # These names can be measurements too, but then their values repeat.
        nameless = name == "column_1" and not all(
            n.startswith("column_") for n in self.frame.columns
        )
        index_like = nameless or name.lower().rstrip(".") in ("index", "no", "nr")
        indexing = index_like and len(np.unique(values)) == len(column)
        return "row numbers" if counting or indexing or _IDENTIFIER.search(name) else None

    def decimal_marks(self, names: Sequence[str]) -> dict[str, str]:
        """Each text column's decimal mark: as given, as it shows, or as the other columns show.

        A column of whole numbers may have none.
        """
        readings = {name: self.readings[name] for name in names if name in self.readings}
        if self.cells.dialect.decimal:
            return dict.fromkeys(readings, self.cells.dialect.decimal)
        numeric = {n: r for n, r in self.readings.items() if n in readings or r.numeric_share == 1}
        shown = {
            name: max(".,", key=reading.votes)
            for name, reading in numeric.items()
            if reading.votes(".") or reading.votes(",")
        }
        agreed = set(shown.values())
        for name, reading in readings.items():
            if name in shown:
                continue
            row = reading.first_ambiguous()
            # Only a file with semicolons is likely to write a thousand as 1.000.
            plain = self.cells.dialect.delimiter != ";" and "," not in agreed
            if row is not None and len(agreed) != 1 and ("," in reading.text[row] or not plain):
                raise ValueError(
                    f"{self._place(name, row)} is ambiguous: the mark may separate decimals or "
                    "thousands. Say which marks decimals with --decimal . or --decimal ,"
                )
            if row is not None or len(agreed) == 1:
                shown[name] = next(iter(agreed)) if len(agreed) == 1 else "."
        return shown

    def numbers(
        self, names: Sequence[str], marks: dict[str, str]
    ) -> tuple[np.ndarray, pl.DataFrame]:
        """The (rows, columns) values, and the table with those columns spelled plainly."""
        plain = [self._plain(name, marks.get(name, ".")) for name in names]
        values = np.column_stack([column.cast(pl.Float64).to_numpy() for column in plain])
        if np.isinf(values).any():
            row, position = np.argwhere(np.isinf(values))[0]
            raise ValueError(
                f"{self._place(names[position], int(row))} is infinite. Blank or mend it."
            )
        return values, self.frame.with_columns(plain)

    def _plain(self, name: str, mark: str) -> pl.Series:
        column, reading = self.frame[name], self.readings.get(name)
        if reading is None:
            if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)):
                raise ValueError(f"Column {name!r} holds {column.dtype}, not numbers.")
            return column.cast(pl.Int8) if column.dtype == pl.Boolean else column
        if (row := reading.first_stray(mark)) is not None:
            raise ValueError(
                f"{self._place(name, row)} is not a number. Mend it, blank it if it is missing, "
                "leave the column out with --ignore, or name it in --categories."
            )
        return reading.plain(mark)

    def _place(self, name: str, row: int) -> str:
        return f"{self.frame[name][row]!r} in row {self.cells.lines[row]}, column {name!r},"
