import io
import json

import numpy as np
import polars as pl
import pytest

from tests.tables import wrong_cells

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
