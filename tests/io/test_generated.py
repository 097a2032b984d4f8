"""A generated table, written in a generated dialect, reads back equal or is refused with a cause.

For a long run: VBMIX_READER_CASES=10000 pytest tests/io/test_generated.py
"""

import csv
import gzip
import io
import os
import re
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st

from vbmix.io import Dialect, read_table

NAMES = ["length", "mass (g)", "größe", "a,b", "x;y", 'say "a"', "CO2", "per cent", "Na", "t|u"]
LABELS = ["ash", "Mill Lane, 12", "a;b", "1;3", "two\nlines", '5" pipe', " pad ", "Zoë", "Total"]
STYLES = {
    "whole": st.integers(-(10**7), 10**7).map(str),
    "small": st.integers(0, 9).map(str),
    "cents": st.integers(-(10**7), 10**7).map(lambda n: f"{n / 100:.2f}"),
    "three decimals": st.integers(0, 99_999).map(lambda n: f"{n / 1000:.3f}"),
    "any float": st.floats(allow_nan=False, allow_infinity=False).map(repr),
}


@st.composite
def tables(draw):
    """Names, and rows of numbers as plain text or None, with a last column of labels or not."""
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    styles = [STYLES[draw(st.sampled_from(list(STYLES)))] for _ in names]
    full = st.tuples(*styles)
    gappy = st.tuples(styles[0], *(st.none() | style for style in styles[1:]))
    rows = draw(st.lists(full | gappy, min_size=2, max_size=8))
    rows.insert(draw(st.integers(0, len(rows))), draw(full))
    labels = st.lists(st.sampled_from(LABELS), min_size=len(rows), max_size=len(rows))
    return names, rows, draw(st.none() | labels)


@dataclass
class Writer:
    delimiter: str
    decimal: str
    grouped: bool
    encoding: str
    newline: str
    quoting: int
    gap: str
    header: bool
    above: list[str]
    below: list[str]
    labels_first: bool
    trailing: bool
    packed: bool

    def number(self, plain):
        if plain is None:
            return self.gap or "NA" * (self.delimiter == " ")
        # Between commas, 1.234 for a thousand cannot be told from the usual spelling.
        grouped = self.grouped and "e" not in plain and not self.delimiter == self.decimal == ","
        spelled = f"{Decimal(plain):,}" if grouped else plain
        return spelled.translate(str.maketrans(".,", ",.")) if self.decimal == "," else spelled

    def write(self, names, rows, labels):
        lines = [list(names), *([self.number(cell) for cell in row] for row in rows)]
        for line, label in zip(lines, ["label", *labels] if labels else [], strict=False):
            line.insert(0 if self.labels_first else len(line), label)
        padding = [""] * (self.trailing and self.delimiter != " ")
        text = io.StringIO()
        text.writelines(f"{line}\n" for line in self.above)
        writer = csv.writer(
            text, delimiter=self.delimiter, quoting=self.quoting, lineterminator="\n"
        )
        writer.writerows(line + padding for line in lines[not self.header :])
        text.writelines(f"{line}\n" for line in self.below)
        content = text.getvalue().replace("\n", self.newline).encode(self.encoding)
        return gzip.compress(content) if self.packed else content

    def flags(self):
        return Dialect(
            encoding=self.encoding,
            delimiter=self.delimiter,
            decimal=self.decimal,
            header=self.header,
            skip_rows=len(self.above),
            skip_footer=sum(map(bool, self.below)),
        )


WRITERS = st.builds(
    Writer,
    delimiter=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    gap=st.sampled_from(["", "NA", "?", "#N/A"]),
    header=st.sampled_from([True, True, False]),
    above=st.sampled_from([[], [], ["Survey", ""], ["# made by hand, twice", "# on: 3"]]),
    below=st.sampled_from([[], [], [""], ["", "Source: our own"]]),
)


@settings(
    max_examples=int(os.environ.get("VBMIX_READER_CASES", 100)),
    suppress_health_check=list(HealthCheck),
)
@given(tables(), WRITERS)
def test_a_table_reads_back_equal_or_a_flag_is_named(tmp_path_factory, table, writer):
    names, rows, labels = table
    path = tmp_path_factory.getbasetemp() / "generated"
    path.write_bytes(writer.write(*table))
    expected = np.array(rows, float)
    if not writer.header:
        first = 1 + bool(labels and writer.labels_first)
        names = [f"column_{first + position}" for position in range(len(names))]

    told = read_table(path, names, dialect=writer.flags())
    np.testing.assert_array_equal(told.values, expected)
    if labels and writer.header:
        assert [cell.strip() for cell in told.frame["label"]] == [s.strip() for s in labels]

    try:
        guessed = read_table(path, names)
    except ValueError as error:
        event("refused")
        assert re.search("--(delimiter|decimal|header|skip-rows)|has no column", str(error))
        return
    if np.array_equal(guessed.values, expected, equal_nan=True):
        event("equal")
        return
    # Another reading is allowed only if the notes name the flags that put it right.
    event("another reading, with a note")
    notes, right = " ".join(guessed.notes), vars(writer.flags())
    named = {flag: value for flag, value in right.items() if flag.replace("_", "-") in notes}
    mended = read_table(path, names, dialect=replace(Dialect(), **named))
    np.testing.assert_array_equal(mended.values, expected)
