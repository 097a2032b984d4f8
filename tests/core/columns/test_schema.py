import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import vbmix
from tests.tables import mixed_codes, mixed_frame
from vbmix import Column, Schema
from vbmix.jobs.transforms import Bins

FRAME = mixed_frame()[0]


def test_pandas_and_polars_frames_have_one_description_and_one_coding():
    polars = pl.from_pandas(FRAME).cast({"size": pl.Enum(["S", "M", "L", "XL"])})
    for frame in (FRAME, polars):
        schema = Schema.infer(frame)
        assert [column.levels for column in schema] == [
            ("=blue", "green", "red"),
            (),
            (False, True),
            (),
            ("S", "M", "L", "XL"),
        ]
        np.testing.assert_array_equal(schema.encode(frame[frame.columns[::-1]]), mixed_codes()[0])
    assert schema.decode([[2, 1.5, 1, 0, np.nan]]).tolist() == [["red", 1.5, True, 0, None]]


def test_kinds_and_bounds_come_from_the_cells():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "change": rng.normal(size=300),
            "income": rng.lognormal(size=300),
            "rating": rng.integers(1, 6, 300),
            "capped": np.minimum(rng.normal(size=300), 1.5),
            "spelled": rng.poisson(100, 300).astype(str),
        }
    )
    assert str(Schema.infer(frame)).splitlines() == [
        "change   real",
        "income   real from 0",
        "rating   whole number from 1 up to 5",
        "capped   real up to 1.5",
        "spelled  whole number from 0",
    ]
    overrides = {"income": Column(upper=99), 0: "ignored", "spelled": "real"}
    schema = Schema.infer(frame, ["rating"], overrides)
    assert [str(schema[name]) for name in ("change", "income", "rating", "spelled")] == [
        "set aside",
        "real up to 99",
        "category: 1, 2, 3, 4, 5",
        "real from 0",
    ]


def test_a_level_is_the_same_however_it_is_spelled():
    schema = Schema.infer(pd.DataFrame({"a": [10, 2], "b": [True, False]}), ["a"])
    spelled = pd.DataFrame({"a": ["2.0", "10"], "b": ["TRUE", "false"]})
    assert schema.encode(spelled).tolist() == [[0, 1], [1, 0]]


def test_booleans_intervals_and_float32_levels_match_in_other_types():
    bands = pd.cut([1, np.nan, 9], [0, 5, 10])
    frame = pd.DataFrame({"a": [True, False, True], "b": bands, "c": np.float32([0.1, 0.2, 0.1])})
    other = pd.DataFrame({"a": [0.0, 1.0], "b": pd.cut([9, 1], [0, 5, 10]), "c": [0.2, 0.1]})
    assert Schema.infer(frame, ["c"]).encode(other).tolist() == [[0, 1, 1], [1, 0, 0]]


def test_a_point_mass_at_either_end_of_a_column_keeps_a_bin_of_its_own():
    rare = (np.arange(100) < 10).astype(float)
    numbers = np.column_stack([rare, 1 - rare])
    binned = Bins.of(numbers, np.ones(100), 5).table(numbers, ())
    assert (binned[0] != binned[-1]).all()


def test_a_column_with_a_level_for_every_row_is_set_aside_by_name():
    with pytest.warns(UserWarning, match="'name' is set aside: it has 400 levels"):
        schema = Schema.infer(FRAME.assign(name=[f"person {i}" for i in range(400)]))
    assert schema["name"].kind == "ignored"


@pytest.mark.parametrize(
    ("x", "categorical", "message"),
    [
        (FRAME, ["age"], "no column 'age'"),
        (pd.DataFrame(np.eye(3), columns=[1, 2, 3]), [1], "1 could be a position"),
        (pd.DataFrame({"a": ["0.5", "1", "??", "2"]}), None, r"'\?\?' in row 2"),
        (FRAME, [5], "no column 5"),
        (FRAME, "colour", "must list names"),
        (pd.DataFrame({"a": [*map(str, range(30)), "n.d."]}), None, "'n.d.' in row 30, column 'a'"),
        (np.array([[1.5], [2], ["x"]], object), None, "'x' in row 2, column 0"),
        (pd.DataFrame({"a": [1, np.inf]}), None, "infinite in row 1, column 'a'"),
        (pd.DataFrame({"a": pd.Categorical([None, None])}), None, "Nothing is observed in .*'a'"),
        (pl.DataFrame({"day": [datetime.date(2020, 1, 1), None]}), None, "'day' holds dates"),
    ],
)
def test_faults_are_named(x, categorical, message):
    with pytest.raises(ValueError, match=message):
        Schema.infer(x, categorical)


@pytest.mark.parametrize("convert", [pd.to_datetime, pd.to_timedelta])
def test_a_missing_date_is_never_a_number(convert):
    frame = pd.DataFrame({"when": convert([1, None, 3], unit="D")})
    estimators = vbmix.estimators
    for use in (vbmix.prepare, estimators.LaplaceMixture().fit, estimators.MixtureImputer().fit):
        with pytest.raises(ValueError, match="'when' holds dates or durations"):
            use(frame)
