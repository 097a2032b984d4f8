"""A frame of text and a file of the same text are judged alike, and their cells come back."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import vbmix
from vbmix.estimators import LaplaceMixture, StudentMixture
from vbmix.estimators.filling import as_frame
from vbmix.io import read_table
from vbmix.io.writing import csv_bytes, rounded_like, with_gaps_filled

LONG = 1_700_000_000_000_000_001
NUMBERS = ["3|12|0", "0.5|00.25|7", "1e5|2.5E-3|-4", " 3|+4|.5", "1|nan", f"{LONG}|5|8"]
# Each in the order of its levels.
LEVELS = [
    "01234|10001|90210",
    "5_17|18_24|25_34",
    "1 - never|2|3|4|5 - always",
    "0|1|2|3+",
    "<5|5|6|10|>10|refused",
    "500-999|1,000-1,999|2,000+",
    "١|٢|٣",
    "inf|sup",
    f"{LONG}|{LONG + 1}|{LONG + 2}",
]


def both(read, name, cells, **options):
    """The column as the shell takes it, and as Python does."""
    cells = cells.split("|")[::-1] * 12
    rows = "".join(f'{n * n % 7}.5,"{cell}"\n' for n, cell in enumerate(cells))
    table = read(f"x,{name}\n{rows}", skip_footer=0, **options)
    return table, vbmix.Schema.infer(pd.DataFrame({name: cells}))[name]


@pytest.mark.parametrize("cells", NUMBERS)
def test_text_that_spells_numbers_is_numbers(read, cells):
    table, column = both(read, "v", cells)
    assert column.is_numeric and table.schema["v"] == column


@pytest.mark.parametrize(
    ("name", "cells"), [*(("v", c) for c in LEVELS), ("zip", "10001|90210"), ("siteId", "4|9")]
)
def test_codes_bands_and_grades_are_levels_in_order(read, name, cells):
    table, column = both(read, name, cells)
    assert name in table.set_aside and column.levels == tuple(cells.split("|"))
    assert (
        both(read, name, cells, categories="all" if name == "v" else [name])[0].schema[name]
        == column
    )


@pytest.mark.parametrize("word", ["18_24", "n.d.", "inf"])
def test_a_word_among_numbers_is_refused(read, word):
    cells = ["1.5", "7", word, "2.25", "4"]
    with pytest.raises(ValueError, match=r"row 4, column 'v'"):
        read("x,v\n" + "".join(f"{n}.5,{cell}\n" for n, cell in enumerate(cells)))
    with pytest.raises(ValueError, match=r"row 2, column 'v'"):
        vbmix.Schema.infer(pl.DataFrame({"v": cells}))


def test_a_rare_leading_zero_is_seen_in_a_long_file(read):
    cells = ["90210", "01234", *["10001", "60601", "73301"] * 1000]
    table = read("x,v\n" + "".join(f"{n % 7}.5,{cell}\n" for n, cell in enumerate(cells)))
    assert table.set_aside == {"v": "codes"}


def test_numbers_beside_a_grade_are_levels():
    x = pd.DataFrame({"children": pd.Series([2, "3+", 0, 1.0, None, 2], dtype=object)})
    assert vbmix.Schema.infer(x)["children"].levels == (0, 1, 2, "3+")


@pytest.mark.parametrize("cell", ["01234", "18_24"])
@pytest.mark.parametrize("make", [pd.DataFrame, np.array, list])
def test_models_of_numbers_take_no_code_for_an_amount(cell, make):
    x = make([[1.5, cell], [2.5, "90210"], [0.5, "10001"]])
    for use in (vbmix.prepare, LaplaceMixture().fit, StudentMixture().fit):
        with pytest.raises(ValueError, match=f"olumn 1.*'{cell}'|'{cell}'.*column 1"):
            use(x)


def test_a_column_of_numbers_still_reads_padded_ones():
    schema = vbmix.Schema.from_levels([0])
    assert schema.encode(pd.DataFrame({"a": ["007", "010"]})).tolist() == [[7], [10]]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_shell_writes_long_integers_in_full(tmp_path, suffix):
    frame = pl.DataFrame({"x": [1.5, 7, 2, 4], "n": [LONG, None, LONG + 3, 5]})
    getattr(frame, f"write_{suffix}")(tmp_path / "t")
    table = read_table(tmp_path / "t")
    filled = rounded_like(np.nan_to_num(table.values, nan=1e18), table.values, table.schema)
    written = pl.read_csv(io.BytesIO(csv_bytes(with_gaps_filled(table, filled))))
    assert written.equals(frame.fill_null(10**18)) and written["n"].dtype == pl.Int64


TICKS = {
    "Pets [Dog]": ["Dog", None, None, "Dog"],
    "x": [1.5, 7, 2, 4],
    "q2_1": [None, "Bus", "Bus", None],
    "q2_none": ["None", None, None, None],
    "y": [0.5, 3, 9, 4],
    "country": ["Peru", None, "Peru", "Peru"],
}
TICKED = [[0, 1, 0, 0], [1, 0, 1, np.nan], [1, 0, 1, 0], [0, 1, 1, 0]]


def test_a_blank_option_in_a_file_is_not_ticked_and_stays_blank(read):
    table = read(pl.DataFrame(TICKS).write_csv(), categories="all")
    np.testing.assert_array_equal(table.values[:, [0, 2, 3, 5]], TICKED)
    assert "In 'Pets [Dog]', 'q2_1', 'q2_none', a blank" in table.notes[0]
    filled = with_gaps_filled(table, np.nan_to_num(table.values))
    assert filled["q2_1"].to_list() == TICKS["q2_1"] and not filled["country"].has_nulls()
    new = read(pl.DataFrame(TICKS)[1].write_csv(), columns=list(TICKS), categories=table.schema)
    np.testing.assert_array_equal(new.values, table.values[1:2])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_blank_option_in_a_frame_is_not_ticked_and_stays_blank(make):
    with pytest.warns(UserWarning, match="'q2_1', 'q2_none', a blank is read as .not ticked"):
        schema = vbmix.Schema.infer(x := make(TICKS))
    np.testing.assert_array_equal(schema.encode(x)[:, [0, 2, 3, 5]], TICKED)
    filled = pa.table(as_frame(x, np.nan_to_num(schema.encode(x)), schema)).to_pydict()
    assert filled == TICKS | {"country": ["Peru"] * 4}
