"""Encodings, compressed files, pipes, and the limits on them."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest

from vbmix.cli import app, loading
from vbmix.cli.options import Reading
from vbmix.io import read_table
from vbmix.io.formats import open

CONTENT = b"a,b\n1.5,4\n0.25,9\n7,2\n"
VALUES = [[1.5, 4], [0.25, 9], [7, 2]]


def zipped(content, names=("data/t.csv", "__MACOSX/._t.csv")):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_compressed_file_is_read_up_to_a_limit(read, monkeypatch, pack):
    assert read(pack(CONTENT)).values.tolist() == VALUES
    with pytest.raises(ValueError, match=r"cannot be unpacked|not a readable"):
        read(pack(CONTENT)[:-9])
    monkeypatch.setattr(open, "MAX_UNPACKED_BYTES", len(CONTENT) - 1)
    with pytest.raises(ValueError, match=r"expands to over .* Unpack it"):
        read(pack(CONTENT))


def test_an_archive_of_several_files_names_them(read):
    with pytest.raises(ValueError, match=r"a\.csv, b\.csv"):
        read(zipped(CONTENT, ["a.csv", "b.csv"]))


def test_a_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=io.BytesIO(gzip.compress(CONTENT))))
    given = app.parse_args(["fit", "--missing", "-999,9", "--", "-"])[1].arguments
    table = loading.load_table(given["file"], given["reading"])
    np.testing.assert_array_equal(table.values, [[1.5, 4], [0.25, np.nan], [7, 2]])


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ("身高", "体重")),
        ("gbk", ("温度(℃)", "销售额")),
        ("cp932", ("身長", "体重")),
        ("cp932", ("長さ", "データ")),
        ("cp949", ("길이", "몸무게")),
        ("cp950", ("長度", "體重")),
        ("cp1251", ("Рост", "масса тела")),
        ("cp1252", ("Größe °C", "l’été")),
    ],
)
def test_names_survive_a_code_page(read, encoding, names):
    table = read(",".join(names).encode(encoding) + CONTENT[3:])
    assert table.columns == names and "--encoding" in table.notes[0]


def test_a_csv_for_the_macintosh_is_told_by_its_line_ends(read):
    content = "größe,été".encode("mac-roman") + CONTENT[3:].replace(b"\n", b"\r")
    assert read(content).columns == ("größe", "été")


@pytest.mark.parametrize(
    "name", ["PAR1", "PAR1_mean", "BZh91AY&SY", "“NUMPY”", "ý7zXZ", "<table>", "<html> %", '{"a"}']
)
def test_a_name_that_spells_a_signature_is_a_name(read, name):
    content = name.encode("cp1252") + CONTENT[1:]
    for packed in (content, gzip.compress(content)):
        table = read(packed, encoding="cp1252")
        assert table.columns == (name, "b") and table.values.tolist() == VALUES


@pytest.mark.parametrize("cell", ["x^2", "x^y", "x^n + 1", "x\x01"])
@pytest.mark.parametrize("batch_cells", [20, 2**19])
def test_a_cell_that_spells_a_signature_is_a_cell(read, monkeypatch, cell, batch_cells):
    monkeypatch.setattr("vbmix.io.formats.batch._BATCH_CELLS", batch_cells)
    x = np.random.default_rng(0).normal(size=60).round(2).tolist()
    table = read("term,x\n" + "".join(f"{cell},{value}\n" for value in x))
    assert table.frame["term"].to_list() == [cell] * 60 and table.values[:, 0].tolist() == x


def test_a_parquet_file_that_is_cut_short_is_named(read):
    pl.DataFrame(VALUES, orient="row").write_parquet(buffer := io.BytesIO())
    with pytest.raises(ValueError, match="damaged Parquet"):
        read(buffer.getvalue()[:60])


@pytest.mark.parametrize(
    "start",
    ['<?xml version="1.0"?>', "<HTML>\n<table>", '<table border="1"', '[\n {"a": 1.5,'],
)
def test_markup_is_named(read, start):
    with pytest.raises(ValueError, match="XML, HTML or JSON"):
        read(start + "\n1,2\n3,4\n")


def test_too_many_columns_are_refused_before_the_rows_are_read(read):
    text = "id,a,b,c\n" + "x,1.5,2,3\ny,4,0.5,1\n" * 200 + 'z,"never closed\n1,2\n'
    with pytest.raises(ValueError, match="3 columns are over the limit of 2"):
        read(text, max_columns=2)
    assert read(text[:49], max_columns=2, columns=["c"]).columns == ("c",)
    assert read(text[:49], max_columns=2, ignore=["c"]).columns == ("a", "b")


@pytest.mark.parametrize("flag", [None, "column_1,column_2"])
def test_predict_reads_once_whatever_the_order_of_columns(tmp_path, monkeypatch, flag):
    (tmp_path / "t").write_text("column_2,column_1\n1.5,4\n0.25,9\n7,2\n")
    reads = []
    monkeypatch.setattr(
        loading, "read_table", lambda *a, **k: reads.append(a) or read_table(*a, **k)
    )
    order = ("column_2", "column_1") if flag else ("column_1", "column_2")
    fit = SimpleNamespace(columns=order, levels=(), schema=None)
    table = loading.load_for_model(tmp_path / "t", Reading(columns=flag), fit)
    assert len(reads) == 1 and table.columns == order == tuple(c.name for c in table.schema)
    assert table.values[0].tolist() == ([1.5, 4] if flag else [4, 1.5])


@pytest.mark.parametrize("version", [114, 117, 118])
def test_a_stata_file_is_named_with_the_way_to_convert_it(tmp_path, read, monkeypatch, version):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    pd.DataFrame({"a": [1.5, 2]}).to_stata(tmp_path / "t.dta", version=version)
    with pytest.raises(ValueError, match=r"a Stata file.*CSV.*read_stata"):
        read((tmp_path / "t.dta").read_bytes())


@pytest.mark.parametrize(
    ("start", "package"),
    [
        (b"$FL2@(#) IBM SPSS STATISTICS", "SPSS"),
        (b"$FL3@(#) SPSS DATA FILE", "SPSS"),
        (bytes(12) + b"\xc2\xea\x81\x60\xb3\x14\x11\xcf", "SAS"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!", "SAS"),
        (b"X\n\0\0\0\3", "R"),
        (b"RDX3\nX\n\0\0\0\3", "R"),
        (b"MATLAB 5.0 MAT-file, Platform", "MATLAB"),
    ],
)
def test_the_file_of_a_statistics_package_is_named_packed_or_not(read, start, package):
    for content in (start + bytes(99), gzip.compress(start + bytes(99))):
        with pytest.raises(ValueError, match=f" {package} file. Save it as CSV"):
            read(content)


@pytest.mark.parametrize("unit", ["Y", "Q", "Q-MAR", "M", "D"])
def test_a_period_from_pandas_is_set_aside_as_it_prints(read, unit):
    when = pd.PeriodIndex(["1965-11-03", None, "2031-02-28"], freq=unit)
    table = read(pd.DataFrame({"when": when, "x": [1.5, 7, 2]}).to_parquet())
    assert table.set_aside == {"when": "dates"}
    assert table.frame["when"].to_list() == [str(when[0]), None, str(when[2])]


def test_no_level_of_a_pandas_index_is_measured_unless_it_is_named(read):
    frame = pd.DataFrame({"shop": [4, 4, 9], "week": [7, 2, 7], "x": [1.5, 7, 2]})
    content = frame.set_index(["shop", "week"]).rename_axis(["shop", None]).to_parquet()
    assert read(content).set_aside == dict.fromkeys(["shop", "__index_level_1__"], "the index")
    assert read(content, columns=["shop"]).values[:, 0].tolist() == [4, 4, 9]


@pytest.mark.parametrize(
    ("when", "cause"),
    [
        (pd.date_range("2020-03-01", periods=2, tz="-03:30"), "time zone -03:30"),
        (pd.period_range("2020-03-01", periods=2, freq="W"), r"period\[W-SUN]"),
    ],
)
def test_a_type_from_pandas_that_cannot_be_kept_is_refused_by_name(read, capfd, when, cause):
    with pytest.raises(ValueError, match=f"'when'.*{cause}"):
        read(pd.DataFrame({"when": when, "x": [1.5, 7]}).to_parquet())
    assert not capfd.readouterr().err
