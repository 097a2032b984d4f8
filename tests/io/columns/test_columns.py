"""Decimal marks, codes, gaps and signs."""

import datetime
import shlex

import numpy as np
import polars as pl
import pytest

from vbmix.cli.options import names_in
from vbmix.io import Dialect, file_chunks, read_table

ANSWERS = 'q,h\n"1,2",1.734\n3,1.650\n"2,4",1.802\n'


def test_an_unused_column_has_no_say_in_the_decimal_mark(read):
    assert read(ANSWERS, ignore=["q"]).values[0, 0] == 1.734
    assert read(ANSWERS, categories=["q"]).values[0, 1] == 1.734
    with pytest.raises(ValueError, match="ambiguous"):
        read(ANSWERS)


def test_a_borrowed_or_guessed_mark_gets_a_note(read):
    borrowed = read("a;b\n1,5;1.200\n2,5;3.400\n")
    assert borrowed.values[0, 1] == 1200 and "separate thousands" in borrowed.notes[0]
    guessed = read("a\tb\n1.125\t1.200\n2.250\t3.400\n")
    assert guessed.values[0, 1] == 1.2 and "separate decimals" in guessed.notes[0]


def test_thousands_or_decimals_is_left_to_the_flag(read):
    text = "town\tpeople\na\t2.400\nb\t815\nc\t31.075\n"
    with pytest.raises(ValueError, match=r"ambiguous.*--decimal"):
        read(text)
    assert read(text, decimal=",").values[:, 0].tolist() == [2400, 815, 31075]


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("area", ["01067", "80331", "20095"]),
        ("card", ["5500123412341234567", "5500123412341234999", "5500123412341230000"]),
        ("Postal code", ["80331", "80331", "20095"]),
        ("RespondentNo", ["17", "4", "17"]),
    ],
)
def test_codes_are_set_aside_as_they_are_written(read, name, column):
    text = f"{name},x\n" + "".join(f"{c},{x}\n" for c, x in zip(column, (1.5, 7, 2), strict=True))
    table = read(text)
    assert table.columns == ("x",) and table.frame[name].to_list() == column
    assert read(text, columns=[name]).values[0, 0] == float(column[0])


@pytest.mark.parametrize(
    "day",
    ["3 Jan 2024", "03-JAN-24", "January 3, 2024", "2024. 01. 03.", "2024年1月3日", "20240103"],
)
def test_dates_are_neither_categories_nor_measurements(read, day):
    table = read(f"when;x\n{day};1.5\n{day};7\n{day};2\n", categories="all")
    assert table.set_aside == {"when": "dates"}


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("v", "1412.07.00|977.81|2003.11.00", "numbers mixed with text, such as '1412.07.00'"),
        ("v", "12.07.00|9.81|3.11.00", "numbers mixed with text, such as '12.07.00'"),
        ("v", "few|3|many", "numbers mixed with text, such as 'few'"),
        ("v", "1412.07.00|977.31.00|2003.11.00", "text, such as '1412.07.00'"),
        ("v", "10.1.12.7|10.1.12.9|10.2.11.4", "text, such as '10.1.12.7'"),
        ("v", "078-05-1120|219-09-9999|457-55-5462", "text, such as '078-05-1120'"),
        ("v", "1:20|1:40|1:160", "text, such as '1:20'"),
        ("v", "9:05|36:00:10|4:30 PM", "times"),
        ("v", "31.12.2023|12/31/23|2024-01-05T10:00:00Z|24-01-31|1.2.2024. 8:00", "dates"),
        ("v", "1|2|3", "row numbers"),
        ("v", "1998|1999|2000", "numbers that count up by one from 1998"),
        ("days to due date", "12|3|40", "named like a date, with cells such as 12"),
        ("site id", "4|4|9", "named like an id, with cells such as 4"),
        ("phone", "1|0|1", "named like a code, with cells such as 1"),
        ("zip", "01067|80331|20095", "codes"),
    ],
)
def test_the_reason_for_setting_aside_is_true(read, name, cells, reason):
    rows = "".join(f"{n * n % 7}.5;{cell}\n" for n, cell in enumerate(cells.split("|")))
    assert read(f"x;{name}\n{rows}", skip_footer=0).set_aside == {name: reason}


def test_text_among_numbers_can_be_a_category_or_keeps_its_reason(read):
    rows = [f"{n % 7}.5;{'few' if n % 3 else 3};{n}.07{'.00' * (n % 3 > 0)}" for n in range(90)]
    table = read("\n".join(["x;pets;rain", *rows]), categories="all")
    assert table.columns == ("x", "pets") and "'1.07.00'" in table.set_aside["rain"]


def test_a_typed_column_is_set_aside_as_what_it_holds(tmp_path):
    cells = {"at": datetime.time(9), "took": datetime.timedelta(2), "ok": True, "raw": b"a"}
    frame = pl.DataFrame({"x": [1.5, 7]} | {name: [cell] * 2 for name, cell in cells.items()})
    frame.write_parquet(tmp_path / "t")
    table = read_table(tmp_path / "t")
    assert list(table.set_aside.values()) == ["times", "durations", "true or false", "Binary data"]
    assert table.candidates == ("ok",)


def test_doubtful_codes_are_named_and_counts_are_not(read):
    table = read("Kunde,patient count\n48213,3\n10977,9\n77302,4\n35551,3\n")
    assert len(table.columns) == 2 and "could be codes: Kunde." in table.notes[0]


def test_a_code_for_a_gap_is_noticed_and_can_be_declared(read):
    text = "x,y,kind\n1.5,120,a\n-999.0,95,-999\n2.5,9999,b\n0.5,99,a\n4,lost,b\n"
    noticed = read(text, missing=["lost"])
    assert [note.split()[-1] for note in noticed.notes] == ["--missing=lost,-999,9999"]
    table = read(text, missing=["-999", "9999", "lost"], categories=["kind"])
    assert np.argwhere(np.isnan(table.values)).tolist() == [[1, 0], [1, 2], [2, 1], [4, 1]]
    assert table.schema["kind"].levels == ("a", "b")


def test_codes_for_a_gap_apply_to_typed_files(tmp_path):
    x = np.array([[1.5, -99], [-99, 3], [2, 7.5]])
    np.save(tmp_path / "x.npy", x)
    pl.DataFrame(x).write_parquet(tmp_path / "x.parquet")
    for name in ("x.npy", "x.parquet"):
        (chunk,) = file_chunks(tmp_path / name, dialect=Dialect(missing=["-99"]))
        np.testing.assert_array_equal(np.isnan(chunk), x == -99)


def test_a_typed_column_is_not_parsed_again(tmp_path):
    pl.DataFrame({"a": [1.234, 2.5], "b": ["7,5", "8,25"]}).write_parquet(tmp_path / "x")
    assert read_table(tmp_path / "x").values.tolist() == [[1.234, 7.5], [2.5, 8.25]]


def test_a_detection_limit_is_named(read):
    text = "lead,x\n<LOD,1.5\n0.75,4\nn.d.,2\n"
    assert "detection limit" in read(text).set_aside["lead"]
    with pytest.raises(ValueError, match=r"row 2.*detection limit"):
        read(text + "0.9,7\n1.5,3\n")


def test_currencies_do_not_merge(read):
    text = "price,x\n$3.50,1.5\n€4.25,4\n$1.00,2\n"
    assert read(text).set_aside == {"price": "mixed currencies: $ €"}
    with pytest.raises(ValueError, match="mixes the currencies"):
        read(text, columns=["price"])
    assert "without their $ sign" in read(text.replace("€", "$")).notes[0]


def test_accountants_brackets_are_negative_unless_every_cell_has_them(read):
    table = read("net;error\n($1,200.50);(0.25)\n$ (7);(0.5)\n$12,34,567;(1.5)\n$4.25;(0.75)\n")
    assert table.values.tolist() == [[-1200.5], [-7], [1234567], [4.25]]
    assert table.set_aside == {"error": "numbers in brackets, such as '(0.25)'"}
    assert "brackets" in table.notes[1]


@pytest.mark.parametrize("error", ["#DIV/0!", "#¡VALOR!", "#ДЕЛ/0!", "#N/B", "Err:502"])
def test_a_spreadsheets_error_is_a_gap_with_a_note(read, error):
    table = read(f"x,kind\n1.5,a\n{error},{error}\n7,#wow!\n2,a\n", categories=["kind"])
    assert np.argwhere(np.isnan(table.values)).tolist() == [[1, 0], [1, 1]]
    assert "In 'x', cells with an error" in table.notes[0]


def test_columns_that_disagree_on_the_decimal_mark_get_a_note(read):
    assert "In 'q', a comma" in read('q,h\n"1,2",1.75\n3,1.5\n"2,4",1.8\n').notes[0]


@pytest.mark.parametrize("codes", [["-999", "-998"], ["-32768"], ["9.969209968386869e+36"]])
def test_the_advice_on_codes_for_a_gap_removes_them_all(read, codes):
    text = "x\n" + "\n".join(["1.5", *codes, "7", "2.25", "99", "80"])
    advised = read(text).notes[0].partition("--missing=")[2].split(",")
    table = read(text, missing=advised)
    assert advised == codes and np.isnan(table.values).sum() == len(codes)


def test_cells_that_are_set_aside_come_back_as_written(read):
    written = [" padded ", "+44 20", "NA", "", "1e5", "word", "more"]
    table = read("x,note\n" + "".join(f"{n % 3}.5,{cell}\n" for n, cell in enumerate(written)))
    assert table.frame["note"].to_list() == written


@pytest.mark.parametrize("mark", [".a", ".Z", "._", "..", "*", "NA_real_", "<missing>", "#NULL!"])
def test_the_mark_of_a_statistics_package_is_a_gap_among_numbers(read, mark):
    table = read(f"x,n\n{mark},3\n1.5,{mark}\n7,1\n2,3\n")
    np.testing.assert_array_equal(table.values, [[np.nan, 3], [1.5, np.nan], [7, 1], [2, 3]])


def test_such_marks_without_numbers_are_levels(read):
    table = read("x,ending\n1.5,.c\n7,.h\n2,.c\n4,.h\n", categories="all")
    assert table.schema["ending"].levels == (".c", ".h")


def test_blank_columns_are_set_aside_together_unless_they_are_asked_for(read, tmp_path):
    text = "p,x,q,kind,r\n,1.5,NA,a,\n,7,NA,b,\n,2,,a,\n"
    table = read(text, categories="all", keep_blank=False)
    assert table.set_aside == dict.fromkeys("pqr", "blank") and table.columns == ("x", "kind")
    assert table.values.tolist() == [[1.5, 0], [7, 1], [2, 0]]
    assert table.frame["q"].to_list() == ["NA", "NA", ""]
    assert read(text, columns=["x", "q"], keep_blank=False).columns == ("x", "q")
    assert read(text).columns == ("p", "x", "q", "r")
    pl.DataFrame({"p": [None] * 2, "q": [np.nan] * 2, "x": [1.5, 7]}).write_parquet(tmp_path / "t")
    assert read_table(tmp_path / "t", keep_blank=False).values.tolist() == [[1.5], [7]]
    with pytest.raises(ValueError, match=r"No column holds.*'q' \(blank\)"):
        read(text, ignore=["x"], keep_blank=False)


def test_a_streamed_column_is_blank_only_if_it_is_so_to_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr("vbmix.io.formats.batch._BATCH_CELLS", 30)
    rows = "".join(f",{n % 7}.5,{'4.5' * (n == 250)}\n" for n in range(300))
    (tmp_path / "t").write_text("never,x,late\n" + rows)
    chunks = file_chunks(tmp_path / "t", keep_blank=False)
    assert chunks.schema.names == ("x", "late") and chunks.set_aside == {"never": "blank"}
    assert np.concatenate(list(chunks))[250].tolist() == [5.5, 4.5]
    np.save(tmp_path / "t.npy", np.concatenate(list(chunks)))
    assert len(file_chunks(tmp_path / "t.npy").columns) == 2


@pytest.mark.parametrize(
    "missing", [["dose=0", "dose=lost", "ward=0"], {"dose": [0, "lost"], "ward": 0}]
)
def test_a_mark_can_be_for_one_column(read, tmp_path, missing):
    text = "dose,falls,ward\nlost,0,2\n0.0,3,0\n1.5,0,2\n4,1,5\n"
    table = read(text, missing=missing, categories=["ward"])
    expected = [[np.nan, 0, 0], [np.nan, 3, np.nan], [1.5, 0, 0], [4, 1, 1]]
    np.testing.assert_array_equal(table.values, expected)
    assert not table.notes
    pl.DataFrame({"dose": [0.0, 2.5], "falls": [0, 7]}).write_parquet(tmp_path / "t")
    (chunk,) = file_chunks(tmp_path / "t", dialect=Dialect(missing=missing))
    np.testing.assert_array_equal(chunk, [[np.nan, 0], [2.5, 7]])


def test_a_mark_that_matches_nothing_gets_a_note(read):
    table = read("x,y\n1.5,0\n<=2,3\n7,1\n4,8\n", missing=["<=2", "x=0", "Y=0", "-99", "y=3"])
    assert table.notes[0] == "--missing 'x=0', 'Y=0', '-99' matches no cell of the columns in use."
    assert np.argwhere(np.isnan(table.values)).tolist() == [[1, 0], [1, 1]]


@pytest.mark.parametrize(
    ("scale", "codes"),
    [
        (range(1, 5), [8, 9]),
        (range(1, 8), [9]),
        (range(1, 3), [7, 9]),
        (range(11), [77, 88]),
        (range(1, 6), [97, 98, 99]),
        (range(1, 6), [-1, -2]),
        (range(5), [-8, -9]),
    ],
)
def test_codes_for_a_refusal_are_named_with_advice_that_spares_other_columns(read, scale, codes):
    item = np.random.default_rng(0).permutation([*scale] * 12 + codes * 4)
    text = '"Trust, in all",years\n' + "".join(f"{v},{n * 7 % 23}\n" for n, v in enumerate(item))
    (note,) = read(text).notes
    table = read(text, missing=names_in(*shlex.split(note.partition("--missing=")[2])))
    np.testing.assert_array_equal(np.isnan(table.values).T, [np.isin(item, codes), item * 0])
    assert not table.notes


@pytest.mark.parametrize(
    "cells",
    [[*range(1, 10)], [*range(-3, 4)], [-2, -1, 1, 2], [-1, 1], [0, 1, 2] * 9 + [3, 8], [0, 1, 12]],
)
def test_scales_and_counts_are_not_taken_for_refusals(read, cells):
    cells = np.random.default_rng(0).permutation(cells * (40 // len(cells)))
    assert not read("x,y\n" + "".join(f"{c},{n % 9}.5\n" for n, c in enumerate(cells))).notes
