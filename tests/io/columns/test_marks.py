"""Marks for a gap, decimal marks and declared levels hold on every way in, and for new rows."""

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
from vbmix.core.columns.column import NOT_TICKED
from vbmix.core.columns.schema import described
from vbmix.core.fit import Problem
from vbmix.core.large.chunks import iterate_chunks
from vbmix.estimators import MixtureImputer
from vbmix.estimators.filling import as_frame, were_missing
from vbmix.io import Dialect, file_chunks, read_table
from vbmix.io.writing import csv_bytes, with_gaps_filled

KEY, NAN = jax.random.key(0), np.nan
FRAMES = [pd.DataFrame, pl.DataFrame, pa.table]
pytestmark = pytest.mark.filterwarnings("ignore:In ")


@pytest.fixture
def saved(tmp_path):
    def save(cells, way="csv"):
        getattr(pl.DataFrame(cells), f"write_{way}")(tmp_path / "t")
        return tmp_path / "t"

    return save


def told_by(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as told:
        call(*arguments, **options)
    return [str(warning.message) for warning in told]


@pytest.mark.parametrize("way", ["csv", "parquet"])
def test_a_stored_decimal_mark_settles_the_cells_that_fit_both(saved, way):
    schema = Schema.infer(pd.DataFrame({"c": ["1.200,5", "950,0", "2.000"], "x": [0.5, 1, 2]}))
    path = saved({"c": ["1.200", "3.400"], "x": [0.5, 1.5]}, way)
    table = read_table(path, ["c", "x"], categories=schema)
    assert table.values[:, 0].tolist() == [1200, 3400] and "--decimal" in table.notes[0]
    assert next(iter(file_chunks(path, ["c", "x"], categories=schema)))[0, 0] == 1200
    told = read_table(path, ["c", "x"], categories=schema, dialect=Dialect(decimal="."))
    assert told.values[:, 0].tolist() == [1.2, 3.4]


def test_output_with_points_is_read_back_by_a_model_of_commas(saved):
    cells = {"c": ["1.200,5", "950,0", "2.000"], "d": ["1,234", "2,500", "7,125"]}
    schema = Schema.infer(pd.DataFrame(cells))
    table = read_table(path := saved(cells), list(cells), categories=schema)
    path.write_bytes(csv_bytes(table.frame))
    again = read_table(path, list(cells), categories=schema)
    assert again.values.T.tolist() == [[1200.5, 950, 2000], [1.234, 2.5, 7.125]]


def test_marks_leave_a_named_category_a_category():
    x = pd.DataFrame({"ward": [1, 2, 9, 1]})
    schema = Schema.infer(x, ["ward"], {"ward": Column(missing=9)})
    assert schema[0] == Column("category", levels=(1, 2), name="ward", missing=9)


TICKS = {"a": ["Yes", "refused", None] * 3, "b": ["Yes", None, None] * 3, "x": [0.5, 7, 2] * 3}


def test_a_marked_cell_among_ticks_is_a_gap_and_a_blank_is_not(saved):
    schema = Schema.infer(x := pd.DataFrame(TICKS), overrides={"a": Column(missing="refused")})
    assert schema["a"].levels == schema["b"].levels == ("Yes", NOT_TICKED)
    stored = read_table(path := saved(TICKS), list(TICKS), categories=schema)
    told = read_table(path, list(TICKS), categories="all", dialect=Dialect(missing=["refused"]))
    for values in (schema.encode(x), stored.values, told.values):
        np.testing.assert_array_equal(values[:3, :2], [[0, 0], [NAN, 1], [1, 1]])
    filled = np.nan_to_num(stored.values, nan=1)
    filled[1, 0], expected = 0, ["Yes", "Yes", None, "Yes", None, None]
    assert with_gaps_filled(stored, filled)["a"].to_list()[:6] == expected
    typed = [x.astype({"a": "category"}), pl.DataFrame(TICKS).cast({"a": pl.Categorical})]
    for frame in (*(make(TICKS) for make in FRAMES), *typed):
        assert pa.table(as_frame(frame, filled, schema))["a"].to_pylist()[:6] == expected


def test_a_batch_of_a_category_may_be_all_marks(saved):
    schema = Schema((Column("category", levels=("u", "v"), missing="refused"), Column()))
    path = saved({"a": ["refused"] * 2, "x": [0.5, 1.5]})
    assert np.isnan(read_table(path, ["a", "x"], categories=schema).values[:, 0]).all()


COSTS = pd.DataFrame({"dose": np.sin(np.arange(24)), "cost": ["1,5", "2", "7,25"] * 8})


@pytest.mark.parametrize(
    "model", [vbmix.LaplaceMixture(1), vbmix.GTM(), vbmix.BinMarginalMixture(1)], ids=type
)
def test_a_model_of_numbers_keeps_the_names_of_a_frame_with_marks(model):
    for schema in (Schema.infer(COSTS), Schema((Column(), Column(decimal=",")))):
        problem = Problem.of(model, KEY, COSTS, schema=schema)
        assert (problem.columns, problem.schema) == (("dose", "cost"), schema)


def test_a_sweep_keeps_the_names_and_the_schema():
    schema, options = Schema.infer(COSTS), {"max_iter": 2, "n_init": 1}
    sweep = vbmix.sweep_components(
        vbmix.LaplaceMixture(1), KEY, COSTS, [1], schema=schema, **options
    )
    assert (sweep.best.columns, sweep.best.schema) == (("dose", "cost"), schema)
    assert sweep.best._table(pd.DataFrame({"cost": ["1.200"], "dose": [3]})).tolist() == [[3, 1200]]


REGIONS = ["NA", "EU", "--", None] * 2


@pytest.mark.parametrize(
    "x",
    [
        pd.DataFrame({"r": pd.Categorical(REGIONS)}),
        pl.DataFrame({"r": REGIONS}, {"r": pl.Enum(["--", "EU", "NA"])}),
        pl.DataFrame({"r": REGIONS}, {"r": pl.Categorical}),
        pa.table({"r": pa.array(REGIONS).dictionary_encode()}),
    ],
    ids=["pandas", "enum", "polars", "arrow"],
)
def test_a_level_that_a_type_declares_is_no_gap(x, saved):
    assert not told_by(Schema.infer, x)
    schema, table = Schema.infer(x), read_table(path := saved(x, "parquet"), categories="all")
    for found, values in ((schema, schema.encode(x)), (table.schema, table.values)):
        assert found.decode(values)[:, 0].tolist() == REGIONS
    # To a model that lacks them they are unseen levels, which are never overwritten.
    other, kept = Schema((Column("category", levels=("EU",)),)), ["NA", "EU", "--", "EU"] * 2
    assert pa.table(as_frame(x, np.zeros((8, 1)), other))["r"].to_pylist() == kept
    with pytest.warns(vbmix.UnseenLevelWarning):
        table = read_table(path, ["r"], categories=other)
    assert with_gaps_filled(table, np.zeros((8, 1)))["r"].to_list() == kept


def test_a_value_label_is_no_gap(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    x, labels = pd.DataFrame({"r": [1.0, 2, 1, 2]}), {"r": {1: "NA", 2: "EU"}}
    pyreadstat.write_sav(x, str(tmp_path / "t.sav"), variable_value_labels=labels)
    table = read_table(tmp_path / "t.sav", categories="all")
    assert table.schema[0].levels == ("NA", "EU") and table.values[:, 0].tolist() == [0, 1, 0, 1]


def test_the_warning_of_a_mark_names_the_remedy():
    (told,) = told_by(Schema.infer, x := pd.DataFrame({"r": ["NA", "EU", "AS"] * 2}))
    assert 'Column("category", levels=' in told
    given = {"r": Column("category", levels=("NA", "EU", "AS"))}
    assert not told_by(described, x, None, given)


NEW = pd.DataFrame({"r": ["NA", "u", "v"] * 2, "p": ["10%"] * 6, "q": ["(2.5)", "4", "1"] * 2})
PLAIN = Schema((Column("category", levels=("u", "v")), Column(missing=99), Column()))


def test_new_rows_are_warned_of_marks_signs_and_brackets():
    mark, sign, bracket = told_by(PLAIN.encode, NEW)
    assert "'NA' is read as missing" in mark and "% sign" in sign and "brackets" in bracket
    assert told_by(checks.as_table, NEW[["p", "q"]]) == [sign, bracket]


@pytest.mark.parametrize("schema", [None, PLAIN, {"r": PLAIN[0]}])
def test_one_fit_warns_of_each_once(schema):
    imputer = MixtureImputer(schema=schema)
    assert len(told_by(imputer._validate, NEW, reset=True)) == 3
    imputer.fit_ = type("Fitted", (), {"schema": imputer._schema})()
    assert not told_by(imputer._validate, NEW)  # as in `fit_transform`
    assert len(told_by(imputer._validate, NEW.assign(q="$3"))) == 1
    assert not told_by(were_missing, NEW, np.zeros((6, 3)), PLAIN)
    assert len(told_by(list, iterate_chunks(NEW, 3, PLAIN))) == 3


@pytest.mark.parametrize("schema", [None, Schema((Column(),))])
def test_a_decimal_mark_holds_for_later_chunks(schema):
    x = pd.DataFrame({"c": ["1,5", "2,5", "1.200", "1.300"]})
    assert np.vstack(list(iterate_chunks(x, 2, schema)))[:, 0].tolist() == [1.5, 2.5, 1200, 1300]
    with pytest.raises(ValueError, match=r"row 2, column 'c', .* not fit the decimal mark '\.'"):
        list(iterate_chunks(x[::-1], 2, schema))


def test_spaced_digits_are_codes_if_the_name_says_so(saved):
    cells = {name: ["110 001", "400 001"] * 3 for name in ("zip", "pay")}
    cells |= {"phone": ["555 123 456", "555123457"] * 3, "pipe id": ["1,5", "2,25"] * 3}
    for schema in (
        Schema.infer(pd.DataFrame(cells)),
        read_table(saved(cells), categories="all").schema,
    ):
        assert [column.kind for column in schema] == ["category", "whole", "category", "real"]


def test_none_among_numbers_is_remarked_on(saved):
    cells = {"kids": ["None", "1", "2"], "x": [0.5, 7, 2]}
    for (told,) in (told_by(Schema.infer, pd.DataFrame(cells)), read_table(saved(cells)).notes):
        assert "'kids'" in told and "'None' is read as missing" in told
    assert not told_by(Schema.infer, pd.DataFrame(cells), None, {"kids": Column(missing="None")})


@pytest.mark.parametrize("mark", [-99.9, 99999999])
@pytest.mark.parametrize("kind", ["real", "category"])
def test_a_mark_matches_in_single_precision(saved, mark, kind):
    cells = {"v": np.array([1.5, mark, 2.5, 1.5], np.float32)}
    for make in FRAMES:
        schema, values = described(make(cells), None, {"v": Column(kind, missing=mark)})
        assert np.isnan(values[:, 0]).tolist() == [False, True, False, False]
    table = read_table(saved(cells, "parquet"), ["v"], categories=schema)
    np.testing.assert_array_equal(table.values, values)
    assert Schema((Column(missing=99999999),)).encode(pd.DataFrame({"v": [1e8]})) == 1e8


def test_a_number_beyond_floats_is_named():
    x = np.array([[1.5, 2], [2.5, 10**400]], object)
    for read in (checks.as_table, Schema.infer):
        with pytest.raises(ValueError, match="row 1, column 1"):
            read(x)
