import io
import json

import numpy as np
import polars as pl
import pytest

from tests.tables import blank, wrong_cells

pytestmark = pytest.mark.xdist_group("four columns")

CLEAN = wrong_cells(share=0)[0].round(2)


@pytest.fixture
def file(tmp_path):
    x = CLEAN.copy()
    x[4, 1], x[9, 0], x[20] = 55.5, -12, [90, -120, -80, 100]
    pl.DataFrame(x, ["=a", "b", "c", "d"]).write_csv(tmp_path / "t.csv")
    return tmp_path / "t.csv"


def test_the_worst_cells_are_named_and_listed(run, file, tmp_path):
    printed = run("fit", file, "-k", 2, "--out", tmp_path).out
    assert "row 5, b: 55.5, where" in printed
    suspects = pl.read_csv(tmp_path / "suspects.csv")
    assert suspects.columns == ["row", "column", "value", "expected", "deviation"]
    assert suspects[:, :3].rows() == [(5, "b", 55.5), (10, "'=a", -12)]
    np.testing.assert_allclose(suspects["expected"], CLEAN[[4, 9], [1, 0]], atol=1.2)
    assert pl.read_csv(tmp_path / "rows.csv")["outlier"].gather([4, 9, 20]).all()
    assert (tmp_path / "cells.png").read_bytes().startswith(b"\x89PNG")
    summary = json.loads(run("predict", tmp_path / "model.npz", file, "--json").out)
    assert summary["suspect_cells"] == 2 and summary["worst_cells"][1]["column"] == "=a"


def test_only_repair_changes_an_observed_cell(run, file):
    given = pl.read_csv(file).to_numpy()
    plain, repaired = (
        pl.read_csv(io.StringIO(run("impute", file, "-k", 2, *flags).out)).to_numpy()
        for flags in ([], ["--repair"])
    )
    np.testing.assert_array_equal(plain, given)
    assert np.argwhere(repaired != given).tolist() == [[4, 1], [9, 0]]
    np.testing.assert_array_equal(repaired, repaired.round(2))
    assert np.abs(repaired - CLEAN)[[4, 9]].max() < 1.2
    assert "--repair needs" in run("impute", file, "--repair", "--model", "gtm", code=2).err


@pytest.fixture
def counts(tmp_path):
    """Counts, amounts and two columns of two decimals. Row 1 has a strange cell beside its gap."""
    x = np.column_stack([np.exp(CLEAN[:, 0] / 2).round(), np.maximum(CLEAN[:, 1], 0), CLEAN[:, 2:]])
    x = blank(x, 0.1)
    x[0] = 1, 2.0, 777, np.nan
    frame = pl.DataFrame(x, ["n", "rain", "c", "d"]).fill_nan(None).cast({"n": int})
    frame.write_csv(tmp_path / "t.csv")
    return tmp_path / "t.csv"


@pytest.mark.parametrize("command", [["fit"], ["impute", "-m", 1]])
def test_fills_are_written_like_the_rest_of_their_column(run, counts, tmp_path, command):
    run(*command, counts, "-k", 2, "--out", tmp_path)
    for path in tmp_path.glob("imputed*.csv"):
        filled = pl.read_csv(path, infer_schema_length=None)
        assert filled["n"].dtype == pl.Int64 and filled["rain"].min() == 0
        np.testing.assert_array_equal(filled.to_numpy(), filled.to_numpy().round(2))
    assert pl.read_csv(tmp_path / "imputed.csv", infer_schema_length=None)["d"][0] > 0.7


def test_the_check_is_reported_beside_the_table_and_never_in_it(run, counts):
    printed = run("impute", counts, "-k", 2, "--check")
    assert printed.out == run("impute", counts, "-k", 2).out and "baseline" in printed.err
    check = json.loads(run("impute", counts, "-k", 2, "--check", "--json").out)["check"]
    assert [entry["column"] for entry in check] == ["n", "rain", "c", "d"]
    assert all(entry["error"] < 0.8 * entry["baseline"] for entry in check)
