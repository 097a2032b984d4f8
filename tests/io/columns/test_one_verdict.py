"""One table of text goes through a file, pandas, polars and Arrow, and is read the same way."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import vbmix
from vbmix import Column, Schema
from vbmix.core import checks
from vbmix.core.columns import parse_numbers
from vbmix.estimators import LaplaceMixture, MixtureImputer
from vbmix.estimators.filling import as_frame
from vbmix.io import read_table
from vbmix.jobs import functions

KEY, NAN, TIMES = jax.random.key(0), np.nan, 6
FRAMES = [pd.DataFrame, pl.DataFrame, pa.table]
# Each column's cells, and its values; or its levels and codes; or None if it is set aside.
TABLE = {
    "plain": ("1.5|7|-2e1|0.25", [1.5, 7, -20, 0.25]),
    "comma": ("1,5|1.200,25|-3|0,75", [1.5, 1200.25, -3, 0.75]),
    "grouped": ("1,200.5|12,34,567|8|1 000", [1200.5, 1234567, 8, 1000]),
    "dollars": ("$3.50|($1,200.25)|$ 7|$0.5", [3.5, -1200.25, 7, 0.5]),
    "euros": ("3,50 €|12 €|−1,25 €|7 €", [3.5, 12, -1.25, 7]),
    "share": ("12%|7.5%|0%|100 %", [12, 7.5, 0, 100]),
    "marks": ("?|4|N/A|9", [NAN, 4, NAN, 9]),
    "packages": (".a|2.5|#DIV/0!|None", [NAN, 2.5, NAN, NAN]),
    "answer": (" yes|no|NA|yes ", (("no", "yes"), [1, 0, NAN, 1])),
    "drug": ("None|-|aspirin|?", (("-", "None", "aspirin"), [1, 0, 2, NAN])),
    "area": ("01067|80331|01067|20095", (("01067", "20095", "80331"), [0, 2, 0, 1])),
    "children": ("0|3+|1|0", (("0", "1", "3+"), [0, 2, 1, 0])),
    "when": ("2024-01-31|2023-12-01|2024-01-31|2024-02-29", None),
    "day": ("20240131|20231201|20240131|20240229", None),
    "price": ("$3|€4|$5|€3", None),
    "blank": ("|NA| |", None),
    "running": ("|".join(str(1001 + n) for n in range(4 * TIMES)), None),
    "customer_id": ("|".join(str(n * n + 7) for n in range(4 * TIMES)), None),
}
CELLS = {name: (cells.split("|") * TIMES)[: 4 * TIMES] for name, (cells, _) in TABLE.items()}


def through(way, cells, folder):
    """The columns that are modelled, each with its values."""
    if way in FRAMES:
        with warnings.catch_warnings(action="ignore"):
            schema = Schema.infer(way(cells))
        values = schema.encode(way(cells))
    else:
        getattr(pl.DataFrame(cells), f"write_{way}")(folder / "t")
        table = read_table(folder / "t", categories="all", keep_blank=False)
        schema, values = table.schema, table.values
    return {c.name: (c, v) for c, v in zip(schema, values.T, strict=True) if c.kind != "ignored"}


@pytest.mark.parametrize("way", ["csv", "parquet", *FRAMES])
def test_every_way_in_gives_one_verdict(way, tmp_path):
    found, in_file = through(way, CELLS, tmp_path), through("csv", CELLS, tmp_path)
    assert list(found) == [name for name, (_, expected) in TABLE.items() if expected]
    for name, (column, values) in found.items():
        expected = TABLE[name][1]
        levels, expected = expected if isinstance(expected, tuple) else ((), expected)
        assert column.levels == levels
        assert dataclasses.replace(column, decimal=None) == in_file[name][0]
        np.testing.assert_array_equal(values, expected * TIMES, name)


@pytest.mark.parametrize("way", ["csv", *FRAMES])
@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("1,200|3,400|5,600", "ambiguous.*decimal"),
        ("1.5|<LOD|2|7", "beyond a detection limit"),
        ("0.5|12%|2|7", "per cent sign"),
        ("$1.5|$2|lost|$7", "not a number.*missing"),
    ],
)
def test_every_way_in_refuses_for_one_cause(way, cells, cause, tmp_path):
    cells = cells.split("|") * 3
    with pytest.raises(ValueError, match=f"column 'v',.*{cause}"):
        through(way, {"x": ["1", "7", "4"] * (len(cells) // 3), "v": cells}, tmp_path)


def test_what_a_frame_loses_or_has_guessed_is_told(recwarn):
    Schema.infer(pd.DataFrame(CELLS))
    told = [str(warning.message) for warning in recwarn]
    quiet = {"plain", "comma", "grouped", "marks", "area", "children"}
    assert {name for name in TABLE if not any(f"'{name}'" in text for text in told)} == quiet


@pytest.mark.filterwarnings("ignore:In column")
def test_a_model_of_numbers_reads_text_by_the_same_rule():
    numbers = {name: v * TIMES for name, (_, v) in TABLE.items() if isinstance(v, list)}
    x = pd.DataFrame(CELLS)[list(numbers)]
    for table in (checks.as_table(x), LaplaceMixture()._validate(x.to_numpy(), reset=True)):
        np.testing.assert_array_equal(table, pd.DataFrame(numbers))


def test_a_stored_schema_decides(tmp_path):
    learned = Schema.infer(pd.DataFrame({"a": ["1,5", "2.000,25", "7"]}))
    assert learned.encode(pd.DataFrame({"a": ["1.200"]})).tolist() == [[1200]]
    stored = Schema((Column("category", levels=("1,5", "NA", " b", "b")),))
    new = {"a": ["NA", "b", "1,5", " b", "?"]}
    pl.DataFrame(new).write_parquet(tmp_path / "t")
    from_file = read_table(tmp_path / "t", ["a"], categories=stored).values
    for values in (stored.encode(pd.DataFrame(new)), from_file):
        np.testing.assert_array_equal(values[:, 0], [1, 3, 0, 2, NAN])


MARKED = {"dose": [0, 2.5, 4, 0], "falls": [0, 3, 0, 1], "pay": ["7", "lost", "9", "-9.0"]}
MARKED["ward"] = ["a", "refused", "b", "a"]
MARKS = {"dose": 0, "pay": ["lost", -9], "ward": "refused"}
UNMARKED = [[NAN, 0, 7, 0], [2.5, 3, NAN, NAN], [4, 0, 9, 1], [NAN, 1, NAN, 0]]


@pytest.mark.parametrize("make", FRAMES)
def test_a_mark_can_be_for_one_column_of_a_frame(make, tmp_path):
    given = {name: Column(missing=marks) for name, marks in MARKS.items()}
    x = make(MARKED | {"dose": np.array(MARKED["dose"])})
    request = functions._request(KEY, x, None, None, given, "auto")
    np.testing.assert_array_equal(request.x, UNMARKED)
    assert [column.kind for column in request.schema] == ["real", "whole", "whole", "category"]
    np.testing.assert_array_equal(MixtureImputer(schema=given)._validate(x, reset=True), UNMARKED)
    pd.DataFrame(MARKED).to_csv(tmp_path / "t", index=False)
    table = read_table(tmp_path / "t", list(MARKED), categories=request.schema)
    np.testing.assert_array_equal(table.values, UNMARKED)
    with pytest.warns(UserWarning, match="'falls', the missing mark '99' matches no cell"):
        Schema.infer(x, overrides=given | {"falls": Column(missing=99)})


def test_a_job_takes_no_marks_for_an_array_that_its_result_would_read_without_them():
    with pytest.raises(ValueError, match="only NaN is missing"):
        vbmix.fit_imputer(KEY, np.eye(3), schema={0: Column(missing=0)})


def test_a_fit_keeps_its_marks_when_it_is_saved(tmp_path):
    x = pd.DataFrame({"dose": [0, 2.5, 4, 0, 3, 1] * 4, "cost": ["1,5", "2", "7,25"] * 8})
    schema = Schema.infer(x, overrides={"dose": Column(missing=0)})
    fit = vbmix.fit(vbmix.LaplaceMixture(1), KEY, x, schema=schema, max_iter=2, n_init=1)
    vbmix.save(tmp_path / "fit", fit)
    new = pd.DataFrame({"dose": [0], "cost": ["1.200"]})
    np.testing.assert_array_equal(vbmix.load(tmp_path / "fit")._table(new), [[NAN, 1200]])
    assert fit.means[0, 0] > 2  # with the zeros, the median would be under 2


@pytest.mark.filterwarnings("ignore:In column")
@pytest.mark.parametrize("make", FRAMES)
def test_marks_are_filled_as_their_column_is_written(make):
    cells = {"a": ["1,5", "?", "2"], "b": ["4%", "8%", "NA"], "c": ["u", "n/a", "v"]}
    schema = Schema.infer(x := make(cells))
    filled = as_frame(x, np.array([[1.5, 4, 0], [0.25, 8, 1], [2, 6.5, 1]]), schema)
    expected = {"a": ["1,5", "0,25", "2"], "b": ["4%", "8%", "6.5%"], "c": ["u", "v", "v"]}
    assert pa.table(filled).to_pydict() == expected


def test_blank_columns_of_a_frame_are_set_aside_together_unless_they_are_named():
    x = pd.DataFrame({"p": [NAN] * 3, "x": [1.5, 7, 2], "q": [None, "", "NA"]})
    with pytest.warns(UserWarning, match="nothing is observed in them: 'p', 'q'") as told:
        request = functions._request(KEY, x, None, None, None, "auto")
    assert len(told) == 1 and [c.kind for c in request.schema] == ["ignored", "real", "ignored"]
    for named in ({"p": "real"}, {"p": "category"}):
        with pytest.raises(ValueError, match="Nothing is observed in column 'p'"):
            functions._request(KEY, x[["p", "x"]], None, None, named, "auto")


def test_a_job_parses_each_column_once(monkeypatch):
    parsed, parse = [], parse_numbers.parse
    monkeypatch.setattr(parse_numbers, "parse", lambda *a: parsed.append(a) or parse(*a))
    x = pd.DataFrame(CELLS)[["plain", "comma", "marks", "area"]]
    functions._request(KEY, x, None, None, None, "auto")
    assert len(parsed) == 3


@pytest.mark.parametrize(
    ("name", "days", "is_noted"),
    [
        ("visit", [45292, 45310, 45401, 45655, 45293], True),
        ("created_at", [45292.25, 45310.5, 47001.75], True),
        ("DOB", [45292 - 20000, 31007, 36526], True),
        ("salary", [45292, 31007, 78500], False),
        ("steps per day", [9000, 12345, 15001], False),
    ],
)
def test_dates_saved_as_serial_numbers_get_a_note(read, recwarn, name, days, is_noted):
    x = pd.DataFrame({name: days * 8, "x": np.sin(np.arange(8 * len(days)))})
    Schema.infer(x)
    day = pd.to_datetime(min(days), unit="D", origin="1899-12-30").date()
    for told in (read(x.to_csv(index=False)).notes, [str(w.message) for w in recwarn]):
        assert [f"is {day}." in text for text in told] == [True] * is_noted
