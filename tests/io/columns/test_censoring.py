"""Censored cells in files: every way to write them gives the same bounds. Nothing is fitted."""

import io

import numpy as np
import polars as pl
import pytest

from vbmix import Intervals
from vbmix.core.columns.intervals import concatenated, points
from vbmix.io import Dialect, file_chunks, read_table
from vbmix.io.formats import batch
from vbmix.io.writing import csv_bytes, rounded_like, with_gaps_filled

NAN = np.nan
LOWER = np.array([[NAN, 7.5], [0.8, 9], [NAN, 3.5], [1.25, 4.5], [2.5, 6], [NAN, 9]])
UPPER = np.array([[0.5, 7.5], [0.8, NAN], [NAN, 3.5], [1.25, 4.5], [2.5, 6], [0.5, NAN]])
ROWS = "zinc,wage\n{0},7.5\n0.8,{1}\n,3.5\n1.25,4.5\n2.5,6\n{0},{1}\n"
FLAGGED = (
    "zinc,zinc_f,wage,wage_f\n{2},{0},7.5,{1}\n0.8,{1},9,{3}\n,,3.5,{1}\n1.25,{1},4.5,{1}\n"
    "2.5,{1},6,{1}\n{2},{0},9,{3}\n"
)
PAIRED = (
    "zinc_lo,zinc_hi,wage_lo,wage_hi\n-Inf,0.5,7.5,7.5\n0.8,0.8,9,Inf\n,,3.5,3.5\n"
    "1.25,1.25,4.5,4.5\n2.5,2.5,6,6\nNA,0.5,9,\n"
)
SPELLED = ROWS.format("<0.5", ">9")
LIMITS = {"below": {"zinc": 0.5}, "above": ["wage=9"]}
FLAGS = {"below": ["zinc:zinc_f=TRUE"], "above": ["wage:wage_f=true"]}
FORMS = [
    (SPELLED, {}),
    (ROWS.format("ND < 0.5", "9+"), {}),
    (ROWS.format("[-inf:0.5]", '"(9, inf)"'), {}),
    (ROWS.format("≤0.5", "≥ 9").replace(",", ";").replace(".", ","), {}),
    ("Wells\n\n" + SPELLED + "\nND means not detected\n", {}),
    (ROWS.format("n.d.", "TNTC"), LIMITS),
    (ROWS.format(0, 12), LIMITS),
    (ROWS.format(0.5, 9), LIMITS),
    (FLAGGED.format("TRUE", "FALSE", 0.5, "TRUE"), FLAGS),
    (FLAGGED.format("<=", "", 0.5, ">"), {"below": ["*_f=<="], "above": ["*_f=>"]}),
    (FLAGGED.format(0, 1, 0.5, 2.0), {"below": ["*_f=0"], "above": ["*_f=2"]}),
    (FLAGGED.format("U", "", "", "G"), {"below": ["*_f=U", "zinc=0.5"], "above": ["*_f=G"]}),
    (FLAGGED.format("U", "", 0, "G"), {"below": ["*_f=U", "zinc=0.5"], "above": ["*_f=G"]}),
    (PAIRED, {"between": ["*_lo:*_hi"]}),
    (PAIRED, {"between": ["wage_lo:wage_hi", "zinc_lo:zinc_hi"]}),
]


def check(cells, lower=LOWER, upper=UPPER):
    np.testing.assert_array_equal(cells.lower, lower)
    np.testing.assert_array_equal(cells.upper, upper)


@pytest.mark.parametrize(("text", "flags"), FORMS)
def test_every_form_gives_the_same_cells_whole_and_in_chunks(read, tmp_path, text, flags):
    table, chunks = read(text, **flags), file_chunks(tmp_path / "table", dialect=Dialect(**flags))
    check(table.values)
    check(concatenated(list(chunks)))
    assert table.columns == chunks.columns == ("zinc", "wage") and table.schema == chunks.schema
    assert not any("--be" in note for note in table.notes)


@pytest.mark.parametrize(("text", "flags"), FORMS)
def test_fills_take_the_place_of_censored_cells_and_of_no_others(read, text, flags):
    table = read(text, **flags)
    written = pl.read_csv(io.BytesIO(csv_bytes(with_gaps_filled(table, np.full((6, 2), 0.125)))))
    np.testing.assert_array_equal(written["zinc", "wage"], np.where(LOWER == UPPER, LOWER, 0.125))
    assert written.columns[: table.frame.width] == table.frame.columns


def test_the_frame_keeps_the_cells_as_written_with_a_decimal_point(read):
    assert read(FORMS[3][0]).frame.row(5) == ("≤0.5", "≥ 9")
    assert read(ROWS.format("n.d.", 12), **LIMITS).frame.row(5) == ("n.d.", "12")


@pytest.mark.parametrize(
    "listed",
    [
        "column,limit\nzinc,0.5\nwage,\n",
        "name;LOD\nzinc;<0,5\n",
        "zinc,wage\n0.5,NA\n",
        "analyte,unit,DL\nzinc,mg,0.5\n",
        "zinc,0.5\nwage,1\n",
    ],
)
def test_limits_come_from_a_file(read, tmp_path, listed):
    (tmp_path / "limits.csv").write_text(listed)
    check(read(ROWS.format(0, "9+"), below=tmp_path / "limits.csv").values)


def test_typed_files_meet_limits_in_their_own_precision(tmp_path):
    x = np.array([[0.1, 2.5], [0.3, 1.5], [0.7, 3.5]], np.float32)
    np.save(tmp_path / "t.npy", x)
    frame = pl.DataFrame(x, ["column_1", "column_2"]).with_columns(seen=pl.Series([1, 1, 0]) > 0)
    frame.write_parquet(tmp_path / "t.parquet")
    for name, above in (("t.npy", "column_2=3.5"), ("t.parquet", "column_2:seen=False")):
        dialect = Dialect(below=["column_1=0.1"], above=[above])
        (chunk,) = file_chunks(tmp_path / name, dialect=dialect)
        for cells in (chunk, read_table(tmp_path / name, dialect=dialect).values):
            assert cells.censored.tolist() == [[1, 0], [0, 0], [0, 1]]


def test_a_first_bound_in_a_late_batch_leaves_the_rows_before_it_exact(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_BATCH_CELLS", 600)
    x = np.random.default_rng(0).normal(5, 1, (3000, 2)).round(3)
    cells = pl.DataFrame(x.astype(str), ["a", "b"]).with_columns(k=pl.Series(["v", "u"] * 1500))
    cells[2000, "b"] = "<1"
    cells.write_parquet(tmp_path / "t")
    lower = np.column_stack([x, [1, 0] * 1500])
    upper = lower.copy()
    lower[2000, 1], upper[2000, 1] = NAN, 1
    check(concatenated(list(file_chunks(tmp_path / "t", categories=["k"]))), lower, upper)


def test_a_file_with_no_censored_cell_is_an_array(read):
    assert type(read(ROWS.format(0.6, 8), **LIMITS).values) is np.ndarray


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (ROWS.format("ND", 9), {}, "'ND' in row 2, column 'zinc'.*--below"),
        (ROWS.format(1, "TNTC"), {"below": ["wage=1"]}, "'TNTC' in row 3, column 'wage'.*--above"),
        (ROWS.format("[2:1]", 9), {}, "row 2, column 'zinc', is no interval"),
        (PAIRED.replace("6,6", "6,5"), FORMS[-1][1], "row 6, column 'wage_lo', is above.* 5 "),
        (SPELLED, {"below": ["lead=1"]}, "--below names 'lead'.*no such column"),
        (SPELLED, {"above": ["wage:top=1"]}, "--above names 'wage:top'"),
        (SPELLED, {"between": ["*_lo:*_hi"]}, "no such pair"),
        (SPELLED, {"below": ["zinc=low"]}, "'low', which is no number"),
        (SPELLED, {"below": ["0.5"]}, "COLUMN=LIMIT.*or a file"),
        (SPELLED, {"below": ["zinc=2"], "above": ["zinc=1"]}, "less than --above.*'zinc'"),
        (SPELLED, {**LIMITS, "categories": ["zinc"]}, "'zinc' is a category"),
    ],
)
def test_a_mistake_is_named(read, text, flags, message):
    with pytest.raises(ValueError, match=message):
        read(text, **flags)


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        (SPELLED, {"missing": ["<0.5"]}, "'<0.5' is read as missing, but it is a bound"),
        (ROWS.format("not detected", 9), {"missing": ["not detected"]}, "but it is a bound"),
        (ROWS.format(0, 9), {"below": ["zinc=0.8", "wage=3.5"]}, "like those under it: zinc 1. If"),
        (PAIRED.replace("Inf", "9"), {}, "--between '*_lo:*_hi'"),
        (FORMS[8][0].replace("_f", "Cen"), {}, "--below '*Cen=VALUE'"),
        (FORMS[9][0], {}, "--below COLUMN:zinc_f=VALUE"),
        (FORMS[8][0], {"below": ["*_f=yes"]}, "No flag of the columns in use is 'yes'"),
        (FORMS[11][0], {"below": ["*_f=U"]}, "row 2. Give their limit with --below zinc=LIMIT"),
        ("id,v\n7,1.5\n7,2\n9,3\n9,4\n", {}, "Rows share the ids in 'id'"),
    ],
)
def test_a_bound_or_a_link_that_goes_unused_gets_a_note(read, text, flags, words):
    assert words in "\n".join(read(text, **flags).notes)


def test_rounding_keeps_fills_inside_their_bounds_and_positive():
    known = np.r_[np.arange(1, 13) / 10, NAN, NAN, NAN, NAN][:, None]
    cells = Intervals(known.copy(), known.copy())
    cells.upper[12:14, 0], cells.lower[14] = [0.1, 0.05], 1.2
    guesses = points(cells)
    guesses[12:, 0] = 0.0712345, 0.0499999, 1.2345678, 0.0123456
    assert rounded_like(guesses, cells, None)[12:, 0].tolist() == [
        0.07123,
        0.0499999,
        1.235,
        0.01235,
    ]


def test_fills_among_brackets_alone_are_short():
    cells = Intervals(np.array([[0], [250], [NAN]]), np.array([[249], [499], [NAN]]))
    guesses = np.array([[0.0123456], [286.23586], [198.23062]])
    assert rounded_like(guesses, cells, None)[:, 0].tolist() == [0.01235, 286.24, 198.23]
