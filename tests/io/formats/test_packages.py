"""The files of Stata, SPSS and SAS, and ordered categories in Parquet."""

import datetime
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from vbmix.io import Dialect, file_chunks, read_table
from vbmix.io.writing import csv_bytes, with_gaps_filled

NAN = np.nan
HEALTH = ["poor", "fair", "good"]
SURVEY = pd.DataFrame(
    {
        "pay": [1.5, -9, 7, 2.25, 4],
        "health": [3.0, 1, 9, 2, 3],
        "trust": [0.0, 4, 10, 7, 4],
        "town": ["Köln", "=Bonn", "", "Köln", "=Bonn"],
    }
)


@pytest.fixture
def spss(tmp_path):
    labels = {"health": {1: "poor", 2: "fair", 3: "good", 9: "refused"}}
    labels["trust"] = {0: "not at all", 10: "fully"}
    missing = {"pay": [{"lo": -99, "hi": -1}], "health": [9]}
    pyreadstat.write_sav(
        SURVEY, tmp_path / "t", variable_value_labels=labels, missing_ranges=missing
    )
    return tmp_path / "t"


def test_labels_become_levels_in_order_and_missing_codes_gaps(spss):
    table = read_table(spss, categories="all")
    assert table.schema["health"].levels == tuple(HEALTH)
    assert table.schema["town"].levels == ("=Bonn", "Köln")
    expected = [[1.5, NAN, 7, 2.25, 4], [2, 0, NAN, 1, 2], SURVEY["trust"], [1, 0, NAN, 1, 0]]
    np.testing.assert_array_equal(table.values.T, expected)
    assert "'trust' (10 is 'fully')" in table.notes[0]
    written = csv_bytes(with_gaps_filled(table, np.nan_to_num(table.values))).decode()
    assert written.splitlines()[3] == "7.0,poor,10.0,'=Bonn"
    (chunk,) = file_chunks(spss, categories="all")
    np.testing.assert_array_equal(chunk, table.values)


def test_a_labelled_column_gives_its_codes_when_they_are_named(spss):
    assert read_table(spss).candidates == ("health", "town")
    np.testing.assert_array_equal(read_table(spss, ["health"]).values[:, 0], [3, 1, NAN, 2, 3])
    for mark in ("health=2", "fair"):
        table = read_table(spss, categories=["health"], dialect=Dialect(missing=[mark]))
        assert table.schema["health"].levels == ("poor", "good")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_a_stata_file_from_another_writer_is_read(tmp_path, version):
    health = pd.Categorical(["good", None, "poor", "fair"], HEALTH)
    x = pd.DataFrame({"x": [1.5, NAN, 7, 2], "health": health, "seen": pd.Timestamp("2024-03-01")})
    x.to_stata(tmp_path / "t", version=version, write_index=False, convert_dates={"seen": "td"})
    table = read_table(tmp_path / "t", categories=["health"])
    np.testing.assert_array_equal(table.values.T, [x["x"], [2, NAN, 0, 1]])
    assert table.set_aside == {"seen": "dates"}
    assert table.frame["seen"][0] == datetime.date(2024, 3, 1)


def test_statas_lettered_gaps_are_missing_and_one_label_for_two_codes_is_two_levels(tmp_path):
    x = pd.DataFrame({"x": [1.5, "a", 7.0, 2.0], "job": [1, 2, 3, 1]})
    labels = {"job": {1: "cook", 2: "other", 3: "other"}, "x": {"a": "refused"}}
    pyreadstat.write_dta(
        x, tmp_path / "t", missing_user_values={"x": ["a"]}, variable_value_labels=labels
    )
    table = read_table(tmp_path / "t", categories="all")
    np.testing.assert_array_equal(table.values[:, 0], [1.5, NAN, 7, 2])
    assert table.schema["job"].levels == ("cook", "other (2)", "other (3)")


@pytest.mark.parametrize(
    ("ending", "package"),
    [("dta", "Stata"), ("sav", "SPSS"), ("por", "SPSS"), ("xport", "SAS"), ("sas7bdat", "SAS")],
)
def test_each_format_is_read_or_named_with_what_to_do(tmp_path, monkeypatch, read, ending, package):
    x = pd.DataFrame({"A": [1.5, NAN, 7], "B": [4, 0.25, 9]})
    getattr(pyreadstat, f"write_{ending}")(x, tmp_path / "t")
    content = (tmp_path / "t").read_bytes()
    np.testing.assert_array_equal(read(content).values, x)
    with pytest.raises(ValueError, match=f"{package} file.*cannot be read"):
        read(content[:100])
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ValueError, match=rf'{package} file.*CSV.*pip install "\.\[stats]"'):
        read(content)


@pytest.mark.parametrize("from_pandas", [True, False])
def test_an_ordered_category_in_parquet_keeps_its_order(tmp_path, monkeypatch, from_pandas):
    health = pd.Categorical(["good", "poor", None, "fair"], ["bad", *HEALTH], ordered=True)
    x = pa.table(pd.DataFrame({"health": health, "any": health.as_unordered(), "x": 1.5}))
    pq.write_table(x if from_pandas else x.replace_schema_metadata(), tmp_path / "t", 2)
    table = read_table(tmp_path / "t", categories=["health", "any"])
    assert [column.levels for column in table.schema] == [(*HEALTH,), (*sorted(HEALTH),), ()]
    np.testing.assert_array_equal(table.values[:, 0], [2, 0, NAN, 1])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert 'pip install ".[arrow]"' in read_table(tmp_path / "t", categories="all").notes[0]
