"""Every frame and column type works, or is refused by name."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import vbmix
from tests.core.columns.column_types import TYPES, blank_types, check, check_blank_record
from vbmix.core import checks
from vbmix.estimators import LaplaceMixture, MixtureImputer, StudentMixture
from vbmix.estimators.filling import as_frame

CASES = [(library, *row) for library, rows in TYPES.items() for row in rows]


@pytest.mark.parametrize(("library", "kind", "cells", "source"), CASES)
def test_a_column_comes_back_exactly_or_is_refused_by_name(library, kind, cells, source):
    check(library, kind, cells, source, {library, "pandas", "polars"})


@pytest.mark.parametrize(("library", "source"), [(n, s) for n in TYPES for s in blank_types(n)])
def test_a_blank_column_of_any_type_is_filled(library, source):
    check_blank_record(library, source, {library, "pandas", "polars"})


@pytest.mark.parametrize("case", ["pandas pyarrow", "polars pyarrow", "polars pyarrow pandas"])
def test_types_need_no_optional_package(case):
    command = [sys.executable, "-m", "tests.core.columns.column_types", *case.split()]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[3])


@pytest.mark.parametrize(
    ("x", "advice"),
    [
        (pl.LazyFrame({"a": [1.5, 2]}), r"LazyFrame.*collect\(\)"),
        (pl.Series([1.5, 2]), r"Series.*to_frame\(\)"),
        (pd.Series(["a", "b"]), r"Series.*to_frame\(\)"),
        (np.array([[1], [2]], "datetime64[ns]"), "dates or durations"),
        (np.array([[np.timedelta64(1, "ns")], [2.5]], object), "dates or durations"),
    ],
)
def test_what_is_no_table_of_cells_is_refused_by_name(x, advice):
    estimators = LaplaceMixture(), MixtureImputer(), StudentMixture()
    for use in (vbmix.prepare, vbmix.Schema.infer, *(each.fit for each in estimators)):
        with pytest.raises(ValueError, match=advice):
            use(x)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_names_and_float32_reach_the_core(make):
    x = make({"a": np.float32([1, 2]), "b": np.float32([3, 5])})
    assert checks.column_names(x) == ("a", "b")
    table = checks.as_table(checks.match_columns(x, ("b", "a")))
    assert table.dtype == np.float32 and table.tolist() == [[3, 1], [5, 2]]


@pytest.mark.parametrize("names", [["a", "a"], [1, 0], [("a", 1), ("a", 2)]])
def test_names_may_repeat_or_be_no_text(names):
    x = pd.DataFrame([[1.5, "u"], [None, "v"], [2, "u"]], [4, 4, 1], names)
    schema = vbmix.Schema.infer(x)
    filled = as_frame(x, np.nan_to_num(schema.encode(x), nan=9), schema)
    pd.testing.assert_frame_equal(filled, x.fillna(9))


def test_a_fill_too_large_for_its_type_widens_it():
    x = pl.DataFrame({"a": [1, None], "b": [1, None], "c": [1, None]})
    x = x.cast({"a": pl.UInt8, "b": pl.UInt8, "c": pl.Decimal(2, 1)})
    filled = as_frame(x, np.array([[1, 1, 1], [255, 256, 10.0]]), vbmix.Schema.infer(x))
    assert filled.row(1) == (255, 256, 10) and filled["a"].dtype == pl.UInt8


def test_names_of_text_and_numbers_are_matched_by_name():
    x = pd.DataFrame({1990: [1.5, 2, 4], "town": ["u", "v", "u"], 0: [7.5, 8, 3]})
    schema = vbmix.Schema.infer(x)
    assert schema.names == ("1990", "town", "0")
    for other in (x[[0, "town", 1990]], pl.from_pandas(x.rename(columns=str))[:, ::-1]):
        np.testing.assert_array_equal(schema.encode(other), schema.encode(x))
    with pytest.raises(ValueError, match="lacks the column '1990'"):
        schema.encode(x.rename(columns={1990: 1991}))
    with pytest.raises(TypeError, match="string names"):  # scikit-learn's own rule
        MixtureImputer().fit(x)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_an_id_or_a_refusal_in_a_frame_is_named_and_stays_modelled(make, recwarn):
    rng = np.random.default_rng(0)
    doubtful = {
        "order": 5000 + rng.permutation(130)[:100],
        "PatientID": rng.integers(0, 30, 100),
        "trust": rng.choice([1, 2, 3, 4, 9], 100),
    }
    sound = {"age": rng.integers(18, 90, 100), "pay": rng.integers(10**4, 10**6, 100)}
    x = make(doubtful | sound)
    for use in (vbmix.Schema.infer, lambda x: LaplaceMixture()._validate(x, reset=True)):
        use(x)
        assert [str(w.message).split("'")[1] for w in recwarn] == list(doubtful)
        recwarn.clear()
        warnings.simplefilter("always")
    vbmix.Schema.infer(x, overrides=dict.fromkeys(doubtful, "whole"))
    assert not recwarn and all(column.is_numeric for column in vbmix.Schema.infer(x))


@pytest.mark.parametrize("in_pandas", [False, True])
def test_an_ordered_arrow_dictionary_keeps_its_order_and_type(in_pandas):
    order = ["poor", "fair", "good"]
    part = pa.DictionaryArray.from_arrays(pa.array([2, None, 0, 1], "int8"), order, ordered=True)
    x = pa.table({"health": pa.chunked_array([part, part])})
    x = x.to_pandas(types_mapper=pd.ArrowDtype) if in_pandas else x
    schema = vbmix.Schema.infer(x)
    assert schema["health"].levels == tuple(order)
    filled = pa.table(as_frame(x, np.nan_to_num(schema.encode(x), nan=1), schema))["health"]
    assert filled.type == part.type and filled.chunk(0).dictionary.to_pylist() == order
    assert filled.to_pylist() == ["good", "fair", "poor", "fair"] * 2
