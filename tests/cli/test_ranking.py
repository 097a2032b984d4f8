"""`vbmix outliers`, and `vbmix predict` with an imputer or a detector."""

import io
import json

import numpy as np
import polars as pl
import pytest

import vbmix
from tests.tables import KEY, blank, wrong_cells

pytestmark = pytest.mark.xdist_group("functions")

NUMBERS, GROUP, _ = wrong_cells(share=0)
NUMBERS = np.vstack([NUMBERS[:2, :3] + [[0, 30, 0], [90, -70, 80]], blank(NUMBERS[2:, :3], 0.1)])
FRAME = pl.DataFrame(NUMBERS, ["u", "=v", "w"]).with_columns(kind=np.array(["a", "b"])[GROUP])


@pytest.fixture
def file(tmp_path):
    FRAME.fill_nan(None).write_csv(tmp_path / "table.csv")
    return tmp_path / "table.csv"


def test_rows_are_ranked_as_by_the_function_and_new_ones_by_the_saved_model(run, file, tmp_path):
    summary = json.loads(run("outliers", file, "--categories=all", "--json", "--out", tmp_path).out)
    rows = pl.read_csv(tmp_path / "rows.csv")
    np.testing.assert_allclose(rows["p_value"], vbmix.fit_detector(KEY, FRAME).p_value(FRAME), 1e-3)
    assert {entry["row"] for entry in summary["worst_rows"][:2]} == {1, 2} == set(rows["rank"][:2])
    assert rows["wrong_cells"][0] == "'=v" and summary["outliers"] == rows["outlier"].sum() < 12

    FRAME[2:].with_columns(kind=pl.lit("new")).fill_nan(None).write_csv(file)
    new = pl.read_csv(io.StringIO(run("predict", tmp_path / "model.npz", file).out))
    assert new["outlier"].all() and new["wrong_cells"].str.contains("kind").all()
    run("predict", tmp_path / "model.npz", file, "--out", tmp_path / "new")
    assert "new" in pl.read_csv(tmp_path / "new" / "suspects.csv")["value"]


def test_people_are_told_the_rows_and_the_cells(run, file):
    text = run("outliers", file, "--categories=all").out
    assert "row 1: p = " in text and "an outlier; wrong: =v" in text and "clusters" not in text


def test_a_saved_imputer_fills_as_the_command_did(run, file, tmp_path):
    run("impute", file, "--categories=all", "--out", tmp_path)
    again = run("predict", tmp_path / "imputer.npz", file).out
    assert again == (tmp_path / "imputed.csv").read_text() and ",," not in again


@pytest.mark.parametrize("flags", [("--level", 1), ("--model", "gtm")])
def test_bad_flags_are_named(run, file, flags):
    assert flags[0] in run("outliers", file, *flags, code=2).err
