import csv
import datetime
import io

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from vbmix.io import Dialect, file_chunks, read_table
from vbmix.io.writing import csv_bytes, with_gaps_filled, with_new_columns

CLEAN = "name,größe,mass\nAnn,1.5,1200.25\nBo,,-3\nCy,2.25,4e-3\nDee,0.5,1000000\n"
VALUES = [[1.5, 1200.25], [np.nan, -3], [2.25, 0.004], [0.5, 1e6]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "thousands": CLEAN.replace("1200.25", '"1,200.25"').replace("1000000", '"1,000,000"'),
    "european thousands": EUROPEAN.replace("1200,25", "1.200,25").replace(
        "1000000", "1\u00a0000\u00a0000"
    ),
    "title": "Survey of 2024\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\nCy", "\n\n,,\nCy") + ",,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "minus sign": CLEAN.replace(",-3", ",−3"),
    **{mark: CLEAN.replace("Bo,,", f"Bo,{mark},") for mark in ("NA", "NaN", "?", "#N/A", "null")},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_as_the_clean_table(read, spelling):
    table = read(SPELLINGS[spelling])
    assert (table.columns, table.set_aside) == (("größe", "mass"), {"name": "text"})
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize("text", [CLEAN, EUROPEAN])
def test_a_table_without_a_header_keeps_its_first_row(read, text):
    np.testing.assert_array_equal(read(text.partition("\n")[2]).values, VALUES)


def test_numbers_can_be_names(read):
    assert read("0,1\n0.5,2.5\n1.5,3.5\n").columns == ("0", "1")


def test_cyrillic_names_survive_a_code_page(read):
    text = "длина крыла,масса тела\n1.5,2.5\n3.5,1.5\n"
    assert read(text.encode("cp1251")).columns == ("длина крыла", "масса тела")


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=20))
def test_every_float_is_read_exactly(tmp_path_factory, values):
    text = "a,b\n" + "".join(f"{value!r},0.5\n" for value in values)
    (path := tmp_path_factory.mktemp("floats") / "table").write_text(text)
    table = read_table(path, ["a"])
    np.testing.assert_array_equal(table.values[:, 0], values)


def test_binary_formats(tmp_path):
    values = np.array([[1.234567890123e-12, 2], [np.nan, 5], [1 / 3, 4]])
    np.save(tmp_path / "table.npy", values)
    frame = pl.DataFrame(values, ["a", "b"]).with_columns(day=datetime.date(2024, 5, 1))
    frame.write_parquet(tmp_path / "table.parquet")
    with xlsxwriter.Workbook(tmp_path / "table.xlsx") as book:
        frame.fill_nan(None).write_excel(book, "data", position="B3")
        book.get_worksheet_by_name("data").write("B1", "A title")
    for suffix in ("npy", "parquet", "xlsx"):
        table = read_table(tmp_path / f"table.{suffix}")
        np.testing.assert_allclose(table.values, values, rtol=1e-15)
        assert table.set_aside == ({} if suffix == "npy" else {"day": "dates"})


def test_text_dates_and_row_numbers_are_set_aside_and_kept(read):
    text = ",day,patient_id,code,x\n0,2024-01-05,907,007a,1.5\n"
    text += "1,2024-01-06,,b,2\n2,2024-02-01,55,c,0\n"
    table = read(text)
    reasons = {
        "column_1": "row numbers",
        "day": "dates",
        "patient_id": "named like an id, with cells such as 907",
        "code": "text",
    }
    assert (table.columns, table.set_aside) == (("x",), reasons)
    assert table.frame["code"].to_list() == ["007a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (",a,b\n7,1.5,2\n2,0.5,9\n4,1,1\n", ("a", "b")),
        (",value\n0,1.5\n1,0.5\n2,1\n", ("value",)),
        ("NO,NO2\n7,1\n2,5\n7,9\n", ("NO", "NO2")),
        ('a,note\n1.5,"two\nlines"\n2.5,x\n', ("a",)),
    ],
)
def test_the_measurements_are_told_from_an_index(read, text, columns):
    assert read(text).columns == columns


def test_a_file_read_in_batches_is_read_as_a_whole(read, tmp_path, monkeypatch):
    monkeypatch.setattr("vbmix.io.formats.batch._BATCH_CELLS", 6)
    whole = read("a;b\n5;7\n1;3\n9;4\n12,5;1\n2,250;8\n0;6\n;\n")
    np.testing.assert_array_equal(
        np.concatenate(list(file_chunks(tmp_path / "table"))), whole.values
    )
    assert whole.values[:, 0].tolist() == [5, 1, 9, 12.5, 2.25, 0]


def test_a_column_cast_on_several_threads_keeps_its_rows_in_order(read, monkeypatch):
    monkeypatch.setattr("vbmix.io.formats.batch._BATCH_CELLS", 100)
    monkeypatch.setattr("vbmix.core.columns.parse_numbers._THREADED_CELLS", 100)
    x = np.random.default_rng(0).normal(size=(2000, 2)).round(3)
    cells = x.astype(str)
    cells[700, 0], x[700, 0] = "NA", np.nan
    cells[1500, 1], x[1500, 1] = '"1,234.5"', 1234.5
    table = read("a,b\n" + "\n".join(map(",".join, cells)))
    np.testing.assert_array_equal(table.values, x)


def test_an_empty_row_is_kept_where_gaps_are_the_rule(read):
    table = read("a,b\n1.5,\n,\n,2.5\n4,5\n")
    assert len(table.values) == 4 and "1, the first in row 3" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2.25", "tall"), "'tall' in row 4, column 'größe', is not a number"),
        (CLEAN.replace("2.25", "1e999"), "row 4, column 'größe', is infinite"),
        (CLEAN.replace("2.25", "22%"), "'22%' in row 4"),
        ("a;b\n1,234;5\n2,500;7\n", "'1,234' in row 2, column 'a', is ambiguous.*--decimal"),
        ("1,2,3\n5,3,8\n4,9,1\n", "--header or --no-header"),
        (CLEAN + "Eve,1,2,3\n", "Line 6 .* 4 fields"),
        (CLEAN + "Eve,1\n", "Line 6 .* 2 fields"),
        (CLEAN.encode().replace(b"Ann", b"A\xffn"), "stray byte"),
        ('a,b,note\n1.5,2,"big\n3.5,1,x\n4,7,y\n', "Line 2 .* a quote opens"),
        ("temp\n20,5\n31,2\n18,7\n", "one column with decimal commas"),
        ("land,1990,2000,2010\nx,1500,2500,1700\ny,2500,1500,2200\n", "--header or --no-header"),
        ("x,y,\nu,v,1.5\nw,z,2.5\n", "--header or --no-header"),
        ("a,b\n", "no rows"),
        ("", "is empty"),
        ("a,b\nx,y\nz,w\n", "No column holds measurements"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text table"),
        (b"PK\x03\x04 and no more", "not a readable Excel"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_flag_settles_the_decimal_mark(read):
    text = "a;b\n1,234;5\n2,500;7\n"
    assert read(text, dialect=Dialect(decimal=",")).values[0, 0] == 1.234
    assert read(text, dialect=Dialect(decimal=".")).values[0, 0] == 1234


def test_written_text_stays_text_and_observed_cells_keep_their_digits(read):
    table = read("=name,cluster,x\n=1+1,a,-1.50\n@cmd,-b,\n+x,c,3\n")
    frame = with_new_columns(
        with_gaps_filled(table, np.full((3, 1), -0.25)), {"cluster": [0, 1, 0]}
    )
    assert csv_bytes(frame).decode().splitlines() == [
        "'=name,cluster,x,vbmix_cluster",
        "'=1+1,a,-1.50,0",
        "'@cmd,'-b,-0.25,1",
        "'+x,c,3,0",
    ]


@pytest.mark.parametrize("mark", [";", "\t", "\n"])
@pytest.mark.parametrize("formula", ["=2*3", "@SUM(A1)", " +A1", '"-A1"'])
def test_no_part_of_a_written_cell_is_a_formula(mark, formula):
    cell = f"ok{mark}{formula}{mark}{formula}"
    written = csv_bytes(pl.DataFrame({"n": [1, 2, 3], cell: [cell, None, f"4{mark}-2.5{mark}-"]}))
    safe = cell.replace(mark, f"{mark}'")
    cells = [row[1] for row in csv.reader(io.StringIO(written.decode()))]
    assert cells == [safe, safe, "", f"4{mark}-2.5{mark}-"]
