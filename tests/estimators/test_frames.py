"""What goes into a fitted estimator comes back, whatever holds it."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.io.test_released import stored
from tests.io.write_estimators import tables

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    pytest.mark.xdist_group("released"),
]
IDS = [1_700_000_000_000_000_001 + 3 * n for n in range(12)]


def fitted(name):
    return pickle.loads(stored(3)[name][0]), tables()[0][name.partition("-")[2]][:12]


@pytest.mark.parametrize("table", ["numbers", "mixed"])
@pytest.mark.parametrize("ids", [IDS, list(map(str, IDS))])
def test_long_integers_come_back_exactly(table, ids):
    imputer, x = fitted(f"MixtureImputer-{table}")
    x = x.assign(b=ids)
    place = list(x).index("b")
    assert imputer.transform(x)[:, place].tolist() == ids
    assert fitted(f"StudentMixture-{table}")[0].impute(x)[:, place].tolist() == ids
    for draw in imputer.impute_multiple(x, 2):
        assert np.array(draw, object)[:, place].tolist() == ids
    assert imputer.set_output(transform="pandas").transform(x)["b"].equals(x["b"])
    assert imputer.set_output(transform="polars").transform(x)["b"].to_list() == ids


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_lists_give_floats_unless_floats_lose_digits():
    imputer, _ = fitted("MixtureImputer-numbers")
    assert imputer.transform([[np.nan, n, 1.5] for n in IDS])[:, 1].tolist() == IDS
    assert imputer.transform([[np.nan, 2**53, 1.5]] * 12).dtype == float


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("make", [pd.DataFrame, pl.from_pandas, pa.table, pd.DataFrame.to_numpy])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_any_table_gives_either_frame(make, library):
    imputer, x = fitted("MixtureImputer-mixed")
    expected = imputer.transform(x)
    filled = imputer.set_output(transform=library).transform(make(x))
    assert list(filled.columns) == list(x) and filled.to_numpy().tolist() == expected.tolist()
    assert [filled[name].to_numpy().dtype for name in "abc"] == [float] * 3
    seen = x.notna().to_numpy()
    assert expected[seen].tolist() == x.to_numpy()[seen].tolist()


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_new_records_with_blank_columns_are_filled(backend):
    imputer, _ = fitted("MixtureImputer-mixed")
    # Twelve of them, since that shape is compiled.
    records = pd.read_csv(io.StringIO("p,a,b,c,q\n" + ",5,,5.5,top\n" * 12), dtype_backend=backend)
    filled = imputer.set_output(transform="pandas").transform(records)
    assert filled["p"][0] == "top" and 3 < filled["b"][0] < 7
    assert filled[["a", "c", "q"]].equals(records[["a", "c", "q"]])
