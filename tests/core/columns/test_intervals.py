"""The ways into a table of intervals, and back out. Nothing is fitted."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.model_selection import train_test_split

from vbmix import Column, Intervals, Schema
from vbmix.core.columns.containers import column_names
from vbmix.core.columns.dataframes import as_cells, as_table
from vbmix.core.columns.intervals import points
from vbmix.core.columns.schema import coded, described, new_rows
from vbmix.estimators import GTM, LaplaceMixture, MixtureImputer, StudentMixture
from vbmix.estimators.filling import as_array, as_frame, were_missing

NAN, INF = np.nan, np.inf
FRAMES = [pd.DataFrame, pl.DataFrame, pa.table]
X = np.array([[0.5, 7], [0.8, 9], [NAN, 3], [0.1, 12]])
LOWER = np.array([[NAN, 7], [0.8, 9], [NAN, 3], [NAN, 9]])
UPPER = np.array([[0.5, 7], [0.8, NAN], [NAN, 3], [0.5, NAN]])
KIND = ["a", "b", None, "a"]


def check(cells, lower=LOWER, upper=UPPER):
    np.testing.assert_array_equal(cells.lower, lower)
    np.testing.assert_array_equal(cells.upper, upper)


def named(x, *names):
    return dict(zip(names or ("zinc", "wage"), x.T, strict=True))


@pytest.mark.parametrize(
    ("cell", "lower", "upper"),
    [
        *((cell, NAN, 0.5) for cell in ("<0.5", "< 0.5", " <=0.5", "≤.5", "ND<0.5", "<5E-1")),
        *((cell, 90, NAN) for cell in (">90", "≥90", ">= 90", "90+", "[90:+inf]")),
        (">2,419.6", 2419.6, NAN),
        ("<-3", NAN, -3),
        ("[0.56:1.28]", 0.56, 1.28),
        ("(0,5]", 0, 5),
        ("(-inf, 2.5]", NAN, 2.5),
        (pd.Interval(0.1, 1 / 3), 0.1, 1 / 3),
    ],
)
def test_each_spelling_is_its_interval(cell, lower, upper):
    x = pd.DataFrame({"v": [1.25, cell, "NA", "7", cell]})
    for cells in (as_cells(x), as_cells(x.to_numpy().tolist()), Schema.infer(x).encode(x)):
        check(cells[:, 0], [1.25, lower, NAN, 7, lower], [1.25, upper, NAN, 7, upper])


@pytest.mark.parametrize("make", FRAMES)
def test_a_bound_has_the_decimal_mark_of_its_column_and_can_show_it(make):
    x = {"u": ["1,5", "≤0,5", ">1.200,5", "[0,5:2]"] * 3, "v": ["<0,25", *map(str, range(11))]}
    schema, cells = described(make(x), None, None)
    check(cells[:4, 0], [1.5, NAN, 1200.5, 0.5], [1.5, 0.5, NAN, 2])
    assert cells.upper[0, 1] == 0.25 and schema["v"] == Column(lower=0, name="v", decimal=",")


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        *((cell, "limit.*below=") for cell in ("ND", "n.d.", "BDL", "<LOD", "< LOQ", "trace")),
        ("TNTC", "limit.*above="),
        *((cell, "no interval") for cell in ("[3:2]", "<5%", "<1.2.3")),
        ("18-24", "not a number"),
    ],
)
def test_a_cell_that_states_no_interval_is_named(cell, cause):
    with pytest.raises(ValueError, match=f"row 2, column 'v'.*{cause}"):
        Schema.infer(pd.DataFrame({"v": ["1.5", "<0.5", cell, "2", "3", "4"]}))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("<1|<1|<1|<1|<1|<1|2|3", Column(lower=0)),
        ("2.5|2.5|2.5|2.5|2.5|3|90+", Column(lower=0)),
        ("<0|1.5|2", Column()),
        ("[-1:1]|1.5|2", Column()),
        ("<1|-1.5|2", Column()),
        ("<18|18-24|65+", Column("category", levels=("<18", "18-24", "65+"))),
        ("0|1|3+|3+|3+", Column("category", levels=("0", "1", "3+"))),
    ],
)
def test_the_kind_and_bounds_owe_nothing_to_the_limits(cells, expected):
    assert Schema.infer(np.array(cells.split("|") * 3)[:, None])[0] == expected


def test_brackets_are_numbers_unless_they_are_a_category():
    bands = pd.cut([1, 9, 2, NAN], [0, 5, 10])
    x = pd.DataFrame({"cut": bands, "own": pd.IntervalIndex(bands.tolist())})
    assert [column.kind for column in Schema.infer(x)] == ["category", "real"]
    cells = Schema.infer(x, overrides={"cut": "real"}).encode(x)
    for column in (0, 1):
        check(cells[:, column], [0, 5, 0, NAN], [5, 10, 5, NAN])
    assert Schema.infer(Intervals(cells.lower, cells.upper))[0] == Column(lower=0)


def test_a_bound_that_is_named_as_missing_is_a_gap_with_a_warning():
    x = pd.DataFrame({"v": ["<1.0", "2.5", "3", ">9"]})
    with pytest.warns(UserWarning, match="'<1.0' is read as missing, but it is a bound"):
        cells = described(x, None, {"v": Column(missing=["<1.0"])})[1]
    check(cells[:, 0], [NAN, 2.5, 3, 9], [NAN, 2.5, 3, NAN])


@pytest.mark.parametrize("make", FRAMES)
def test_frames_pair_by_name_and_then_by_position(make):
    lower = named(np.nan_to_num(LOWER, nan=-INF), "zinc_lo", "wage") | {"kind": KIND}
    upper = {"kind": KIND, "wage": UPPER[:, 1], "zinc_hi": UPPER[:, 0]}
    x = Intervals(make(lower), make(upper))
    schema, cells = described(x, None, None)
    assert schema.names == column_names(x) == ("zinc", "wage", "kind")
    check(cells[:, :2])
    check(cells[:, 2], [0, 1, NAN, 0], [0, 1, NAN, 0])
    np.testing.assert_array_equal(x.censored, [[1, 0, 0], [0, 1, 0], [0, 0, 0], [1, 1, 0]])
    check(new_rows(x[:, ::-1], None, ("zinc", "wage"), 2))
    for rows in (slice(1, 4), np.array([3, 0]), np.array([True, False, True, True]), [-1]):
        check(schema.encode(x[rows])[:, :2], LOWER[rows], UPPER[rows])
    part, _, rows, _ = train_test_split(x, np.arange(4), random_state=0)
    check(coded(part, schema)[:, :2], LOWER[rows], UPPER[rows])


def test_lists_arrays_and_a_frame_beside_an_array_are_one_table():
    listed = np.where(np.isnan(LOWER), None, LOWER).tolist()
    check(as_cells(Intervals(listed, np.nan_to_num(UPPER, nan=INF).tolist())))
    check(as_cells(Intervals(np.ma.masked_invalid(LOWER), pl.DataFrame(named(UPPER)))))
    check(jax.jit(lambda *ends: as_cells(Intervals(*ends)))(LOWER, UPPER))
    for same in (X, pd.DataFrame(X)):
        assert type(as_cells(Intervals(same, same))) is np.ndarray


@pytest.mark.parametrize(
    ("below", "above"),
    [
        (0.5, 9),
        ([0.5, None], np.array([INF, 9])),
        (np.tile([0.5, NAN], (4, 1)), {1: 9}),
        ({"zinc": [0.5, 0.5, 0.5, 0.5]}, pd.Series({"wage": 9, "zinc": None})),
        (pl.DataFrame({"zinc": [0.5] * 4}), pd.DataFrame({"wage": [9], "zinc": [NAN]})),
    ],
)
@pytest.mark.parametrize("make", FRAMES)
def test_every_form_of_limits_gives_the_same_cells(make, below, above):
    check(as_cells(Intervals.from_limits(make(named(X)), below, above)))


def test_limits_of_arrays_are_met_in_their_own_precision_and_traced():
    check(Intervals.from_limits(X.tolist(), 0.5, 9))
    check(Intervals.from_limits(Intervals.from_limits(X, below=0.5), below=0.7, above=9))
    traced = jax.jit(Intervals.from_limits)(X, {0: 0.5}, np.array([NAN, 9]))
    check(traced)
    for x in (X.astype(np.float32), pd.DataFrame(X.astype(np.float32))):
        assert Intervals.from_limits(x, below=0.1).censored[:, 0].tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("make", [*FRAMES, lambda x: np.array(list(x.values()), object).T])
def test_a_mark_takes_the_limit_of_its_row_and_a_category_none(make):
    x = make({"v": ["ND", "<0.2", "TNTC", "0.3", "bdl", "", "4"], "kind": list("abababa")})
    cells = Intervals.from_limits(x, below={0: [0.5, 0.5, 0.5, 0.5, 1, 1, 1]}, above=9)
    schema, cells = described(cells, None, None)
    check(cells[:, 0], [NAN, NAN, 9, NAN, NAN, NAN, 4], [0.5, 0.2, NAN, 0.5, 1, NAN, 4])
    assert schema[1].levels == ("a", "b")


def test_a_code_for_a_gap_is_not_censored_silently():
    with pytest.warns(UserWarning, match="-999 is taken to be beyond the limit"):
        Intervals.from_limits(pd.DataFrame({"v": [1.5, -999, 3, 0.2]}), below=0.5)


FRAME = pd.DataFrame(named(X) | {"kind": KIND})
CODES = Schema.from_levels([0, 13])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Intervals(X, X - [0, 1]), r"\(7.0\) is above.*row 0, column 1"),
        (lambda: Intervals(FRAME, FRAME.assign(wage=8)), "above.*row 1, column 'wage'"),
        (lambda: Intervals(X, X[:3]), r"shape \(4, 2\) and upper \(3, 2\)"),
        (lambda: Intervals(FRAME, FRAME[::-1]), "indexes differ"),
        (lambda: Schema.infer(Intervals(FRAME, FRAME.assign(kind="a"))), "row 1, column 'kind'"),
        (lambda: coded(Intervals(LOWER, UPPER), CODES), "row 1, column 1, is an interval"),
        (lambda: new_rows(Intervals(LOWER, UPPER), CODES, None, 2), "column 1, is an interval"),
        (lambda: Schema.infer(Intervals(LOWER, UPPER), [1]), "row 1, column 1, is an interval"),
        (lambda: Intervals.from_limits(FRAME, {"lead": 1}), "no column 'lead'"),
        (lambda: Intervals.from_limits(FRAME, {"kind": 1}), "column 'kind'"),
        (lambda: Intervals.from_limits(FRAME.astype("category"), {0: 1}), "'zinc' is a category"),
        (lambda: Intervals.from_limits(FRAME, 5, {"wage": 2}), "less than above.*'wage'"),
        (lambda: Intervals.from_limits(X, [1, 2, 3]), r"below must.*not \(3,\)"),
        (lambda: Intervals.from_limits(X * INF, 1), "infinite in row 0"),
        (lambda: Intervals.from_limits(FRAME.assign(wage=INF), {0: 1}), "infinite.*'wage'"),
        (lambda: as_table(Intervals(LOWER, UPPER)), "row 0, column 0.*at most 0.5.*four jobs"),
        (lambda: as_table(pl.DataFrame({"v": ["1.5", "7+"]})), "row 1, column 'v'.*at least 7"),
        (lambda: jax.jit(as_table)(Intervals(LOWER, UPPER)), "takes no cells"),
        (lambda: GTM().fit(Intervals(LOWER, UPPER)), "GTM takes no"),
        (lambda: LaplaceMixture().fit([["<1"], [2.5]]), "LaplaceMixture takes no"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


SPELLED = {"zinc": ["<0.5", "0.8", None, "<0.5"], "wage": ["7", "9+", "3.0", ">9"]}


@pytest.mark.parametrize("estimator", [MixtureImputer(), StudentMixture()])
def test_estimators_read_intervals_under_their_names(estimator):
    for x in (pd.DataFrame(SPELLED), Intervals.from_limits(pl.DataFrame(named(X)), 0.5, 9)):
        check(estimator._validate(x, reset=True))
        assert tuple(estimator.feature_names_in_) == estimator._schema.names == ("zinc", "wage")


@pytest.mark.parametrize("make", FRAMES)
@pytest.mark.parametrize("spelled", [True, False])
def test_a_filled_column_is_numbers(make, spelled):
    x = make((SPELLED if spelled else named(X)) | {"kind": KIND})
    x = x if spelled else Intervals.from_limits(x, 0.5, 9)
    schema, cells = described(x, None, None)
    filled = np.nan_to_num(points(cells)) + 0.25 * cells.censored
    expected = [[0.75, 7, "a"], [0.8, 9.25, "b"], [0, 3, "a"], [0.75, 9.25, "a"]]
    assert as_array(x, filled, schema).tolist() == expected
    for library in (None, "polars"):
        frame = as_frame(x, filled, schema, library)
        assert [np.asarray(frame[name]).dtype for name in SPELLED] == [float, float]
        assert (
            list(map(list, zip(*map(np.asarray, (frame[n] for n in schema.names)), strict=True)))
            == expected
        )
    np.testing.assert_array_equal(were_missing(x, cells, schema), cells.lower != cells.upper)
