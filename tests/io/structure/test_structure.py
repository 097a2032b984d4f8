"""Delimiters, headers, and the lines above, within and below a table."""

import numpy as np
import pytest

from vbmix.io import file_chunks
from vbmix.io.formats import batch

HEADER = "plot,depth,yield\n"
ROWS = "n,4.5,31.25\ne,1.25,28.5\ns,6.75,35.5\nw,2.5,30.75\nc,3.25,26.25\n"
TABLE = HEADER + ROWS
VALUES = [[4.5, 31.25], [1.25, 28.5], [6.75, 35.5], [2.5, 30.75], [3.25, 26.25]]
NUMBERS = "".join(f"{depth} {crop}\n" for depth, crop in VALUES)

# Each is the same table, and names what the notes must say.
LAYOUTS = {
    "units": (HEADER + ",m,t/ha\n" + ROWS, "line 2 (m, t/ha) as units"),
    "dashes for units": (HEADER + ",-,-\n" + ROWS, "line 2 (-, -) as units"),
    "bracketed units": (HEADER + "[-],[m],[t]\n" + ROWS, "as units"),
    "two rows of names": (HEADER + "Which plot?,How deep?,How much?\n" + ROWS, "line 2"),
    "group titles": (",Soil,\n" + TABLE, "line 1 above"),
    "comments": ("# a, b; c\n" * 700 + TABLE.replace(",", ";"), "700 lines"),
    "comment with a quote": ('# 5,"pipe\n' + TABLE, "line 1 above"),
    "metadata": ("Farm,North,\nArea,12.5,\nYear,2021,\n,,\n" + TABLE, "lines 1, 2, 3 above"),
    "metadata without a gap": ("Area,12.5\nYear,2021\n" + TABLE, "lines 1, 2 above"),
    "commented row": (TABLE.replace("s,", "#x,9,9\ns,"), "line 4 as comments"),
    "indented comment": (TABLE.replace("s,", "  # x,9,9\ns,"), "line 4 as comments"),
    "wider title": ("TOA5,north,CR6,v2,daily\n" + HEADER + ",m,t/ha\n" + ROWS, "line 1 above"),
    "spaces in a commented header": ("# depth yield\n" + NUMBERS.replace(" ", ","), "comment"),
    "commas in a commented header": ("# depth, yield\n" + NUMBERS, "comment"),
    "commented header": ("# run 4\n# depth yield\n" + NUMBERS, "comment in line 2"),
    "footnote": (TABLE + "\nMeasured in spring\n", "line 8 as a note"),
    "footnote with commas": (TABLE + "Source: Ames, Bell, 2020, p. 4\n", "line 7 as a note"),
    "padded footnotes": (TABLE + ",,\nSee text,,\nand tables,,\n", "lines 8, 9 as a note"),
    "total": (TABLE + "Insgesamt,18.25,152.25\n", "line 7 as totals"),
    "unlabelled total": (TABLE + ",18.25,152.25\n,,\n", "line 7 as totals"),
    "total and mean": (TABLE + "Total,18.25,30.45\n", "line 7 as totals"),
    "mean and spread": (TABLE + "Moyenne,3.65,30.45\nÉcart,2.10,3.45\n", "lines 7, 8 as totals"),
    "range and mean": (TABLE + "lo,1.25,26.25\nhi,6.75,35.5\nmid,3.65,30.45\n", "lines 7, 8, 9"),
    "total and note": (TABLE + "合計,18.25,152.25\n\n* dry\n", "line 7 as totals"),
    "row names": ("depth\tyield\n" + ROWS.replace(",", "\t"), "one name short"),
    "header ends with a delimiter": (HEADER.replace("\n", ",\n") + ROWS, ""),
    "rows end with a delimiter": (HEADER + ROWS.replace("\n", ",\n"), ""),
    "address": (TABLE.replace("e,1", '"Flat 2\n7, High St, Ely",1'), ""),
    "inches": (TABLE.replace("e,1", '5" pipe,1'), ""),
    "colours": (HEADER + "".join(f"#a{row}\n" for row in ROWS.split()), ""),
    "several answers": ("depth,yield,q\n" + "".join(f"{d},{y},2;5;6\n" for d, y in VALUES), ""),
    "spaces and decimal commas": ("depth yield\n" + NUMBERS.replace(".", ","), ""),
    "numbers in text": (
        "depth\tyield\tthe plot\n" + "".join(f"{d}\t{y}\tNo 4 5\n" for d, y in VALUES),
        "",
    ),
    "commas in names": ("plot, a, b;" + TABLE[5:].replace(",", ";").replace(".", ","), "';'"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_table_is_found_and_what_is_skipped_is_named(read, layout):
    text, note = LAYOUTS[layout]
    table = read(text)
    assert table.columns == ("depth", "yield")
    np.testing.assert_array_equal(table.values, VALUES)
    assert note in " ".join(table.notes) if note else not table.notes


@pytest.mark.parametrize(
    "last", ["Total,2.75,29.5", "z,3.65,29.5", "z,,", "#N/A,1,30", "#REF!,#REF!,#REF!", '"#2",1,30']
)
def test_a_last_row_of_data_is_kept(read, last):
    table = read(TABLE + last)
    assert len(table.values) == 6


@pytest.mark.parametrize("last", ["Media,3.7,30.5", "Médiane,3.25,30.75", "\nUpdated,2024,"])
def test_a_last_row_that_may_be_no_data_is_kept_with_a_note(read, last):
    table = read(TABLE + last)
    assert len(table.values) == 6 and "--skip-footer 1" in table.notes[0]


def test_a_header_below_long_metadata_is_refused_with_advice_that_works(read):
    text = "".join(f"setting {n},{n}.5,\n" for n in range(30)) + TABLE
    with pytest.raises(ValueError, match="add --skip-rows 30"):
        read(text)
    assert read(text, skip_rows=30).values.tolist() == VALUES


def test_a_first_row_of_dashes_is_kept_where_dashes_are_gaps(read):
    assert len(read(HEADER + ",-,-\n" + ROWS + "z,-,30\n").values) == 7


def test_a_word_for_a_summary_can_be_a_name_or_a_level(read):
    assert len(read(TABLE + "Max,1,30\nTotal,19.25,182.25\n").values) == 6
    rows = ["Low,1,7", "Average,5,2", "High,3,4", "Average,2,9", "Average,4,3", "Average,3,5"]
    assert len(read("\n".join(["rating,a,b", *rows])).values) == 6


def test_random_tables_keep_their_last_row(read):
    rng = np.random.default_rng(0)
    for size in rng.integers((4, 1), (30, 5), (60, 2)):
        x = rng.poisson(rng.choice([0.3, 3, 30]), size)
        text = "\n".join(",".join(map(str, row)) for row in ["abcd"[: size[1]], *x])
        np.testing.assert_array_equal(read(text, columns=list("abcd"[: size[1]])).values, x)


def test_flags_bring_back_what_was_skipped(read):
    assert read(TABLE + "All,18.25,152.25\n", skip_footer=0).values[-1, 0] == 18.25
    assert len(read(TABLE + "odd,1,2,3,4\n\nx,y,7\n", skip_footer=2).values) == 5
    assert len(read(TABLE + "#x,9,9\n", comment="none").values) == 6
    assert len(read(HEADER + "%x,9,9\n" + ROWS, comment="%").values) == 5


@pytest.mark.parametrize("statistic", [np.sum, np.mean])
def test_a_summary_of_many_batches_is_found(read, tmp_path, monkeypatch, statistic):
    monkeypatch.setattr(batch, "_BATCH_CELLS", 500)
    x = np.sort(np.random.default_rng(1).gamma(2, size=(1200, 2)).round(4), axis=0)
    rows = "".join(f"{a:.4f},{b:.4f}\n" for a, b in [*x, statistic(x, axis=0)])
    np.testing.assert_array_equal(read("a,b\n" + rows).values, x)
    np.testing.assert_array_equal(np.concatenate(list(file_chunks(tmp_path / "table"))), x)


@pytest.mark.parametrize("fault", ["7.5\n", "7.5,1,2\n", '"7,5"\n'])
def test_a_ragged_line_is_found_in_any_batch(read, monkeypatch, fault):
    monkeypatch.setattr(batch, "_BATCH_CELLS", 100)
    rows = "1.5,2\n0.5,\n" * 200
    with pytest.raises(ValueError, match=r"Line 404 .* fields"):
        read('a,b\n"1\n",2\n' + rows + fault + rows)


@pytest.mark.parametrize(
    "names", ["1995,2005,2020", "2020,2021,2022", "350.5,351.0,351.5", "900,800,700"]
)
def test_a_series_of_numbers_above_other_numbers_is_a_header(read, names):
    table = read(f"site,{names}\na,3,9,4\nb,7,2,5\nc,1,8,8\n")
    assert table.columns == tuple(names.split(",")) and len(table.values) == 3
    assert "--no-header" in table.notes[0]


@pytest.mark.parametrize(
    ("text", "flags", "first_row"),
    [
        ("450,520,660\n3,9,4\n7,2,5\n1,8,8\n", {"header": True}, [3, 9, 4]),
        ("450,520,660\n3,9,4\n7,2,5\n1,8,8\n", {"header": False}, [450, 520, 660]),
        ("land,2020\na,3\nb,7\nc,1\nd,5\n", {"header": True}, [3]),
        ("well,0,6,24\nA1,3,9,24\nA2,1,5,30\nB1,2,8,18\n", {"header": True}, [3, 9, 24]),
        ("7,5 120,25\n2,5 121,5\n9,25 119,75\n", {"delimiter": "space"}, [7.5, 120.25]),
        ("temp\n20,5\n31,2\n18,7\n", {"delimiter": ";"}, [20.5]),
        ("temp\n20,5\n31,2\n18,7\n", {"header": False}, [20, 5]),
    ],
)
def test_two_readings_are_refused_and_the_flag_settles_it(read, text, flags, first_row):
    with pytest.raises(ValueError, match=f"--{next(iter(flags))}|--no-header"):
        read(text)
    assert read(text, **flags).values[0].tolist() == first_row


def test_quotes_that_pair_up_across_rows_get_a_note(read):
    assert "look like rows" in read('a,b\n1.5,"x\n2.5,y"\n0.5,z\n4,z\n').notes[0]


@pytest.mark.parametrize("title", ["", "Staff survey\n\n"])
@pytest.mark.parametrize(
    ("top", "row", "names"),
    [
        ("Who,Team?,Mood?\n,Response,Response", "p{n},t{m},m{m}", "Who|Team?|Mood?"),
        ("Age?,Town?\nResponse,Open-Ended Response", "{n}.5,t{m}", "Age?|Town?"),
        (
            "Who,Age?,Rate us on,,\n,Response,Pay,Hours,Food",
            "p{n},4{n},{m},3,{m}",
            "Who|Age?|Rate us on - Pay|Rate us on - Hours|Rate us on - Food",
        ),
        ("Who,Like it?,\n,Pay,Food", "p{n},a{m},b{m}", "Who|Like it? - Pay|Like it? - Food"),
    ],
)
def test_a_surveys_two_rows_of_names_make_one_header(read, title, top, row, names):
    rows = [row.format(n=n * 5 % 9, m=n % 2) for n in range(9)]
    table = read(title + "\n".join([top, *rows]), categories="all")
    assert table.frame.columns == names.split("|") and len(table.frame) == 9
    assert "together" in table.notes[0]


def test_response_can_be_a_level_or_a_name(read):
    trial = read("site,outcome\n,Response\n" + "a,None\nb,Response\n" * 3, categories="all")
    assert len(trial.frame) == 7
    assert read(",Outcome\nDose,Response\n1.5,3\n7,2\n2,9\n").columns == ("Dose", "Response")
