"""The commands on a file with a detection limit and a top code. tests/jobs has its programs."""

import io

import numpy as np
import polars as pl
import pytest

from tests.jobs.test_censoring import LIMIT, TOP, assay, inside, two_groups
from vbmix.cli.loading import load_table
from vbmix.cli.options import Reading

NAMES = ["zinc", "wage", "lead"]


def write(path, cells):
    """With ND for a cell under the limit, which therefore needs --below."""
    text = np.where(np.isnan(cells.lower), "", cells.lower.astype(str))
    text = np.where(cells.censored, ["ND", f">{TOP}", ""], text)
    pl.DataFrame(text, NAMES).write_csv(path)
    return path, f"--below=zinc={LIMIT}"


def check(source, cells):
    table = pl.read_csv(source)[NAMES].to_numpy()
    assert inside(cells[cells.censored], table[cells.censored]) and not np.isnan(table).any()
    assert len(np.unique(table[cells.censored[:, 0], 0])) > 100  # and so no pile at the limit
    return table


def test_fills_and_draws_lie_within_their_bounds(run, tmp_path):
    x, cells = assay(0)
    file, below = write(tmp_path / "table.csv", cells)
    assert "'ND' in row" in run("impute", file, code=2).err
    text = run("impute", file, below, "-m", 2, "--out", tmp_path).out
    assert f"zinc {np.sum(x[:, 0] < LIMIT)}, wage {np.sum(x[:, 1] > TOP)}." in text
    for name in ("imputed.csv", "imputed_1.csv", "imputed_2.csv"):
        logs = np.log(check(tmp_path / name, cells))
        np.testing.assert_allclose(logs.mean(axis=0), np.log(x).mean(axis=0), atol=0.08)


def test_clusters_are_found_drawn_and_saved(run, tmp_path):
    labels, cells = two_groups(0)
    file = write(tmp_path / "table.csv", cells)
    run("fit", *file, "--out", tmp_path)
    check(tmp_path / "imputed.csv", cells)
    found = pl.read_csv(io.StringIO(run("predict", tmp_path / "model.npz", *file).out))
    assert abs(np.corrcoef(found["cluster"], labels)[0, 1]) > 0.9
    assert (found["zinc"] == "ND").sum() == cells.censored[:, 0].sum()


def test_a_wrong_bound_is_named_beside_the_value_that_was_expected(run, tmp_path):
    file, below = write(tmp_path / "table.csv", assay(0)[1])
    file.write_text(file.read_text().rsplit("\n", 2)[0] + "\n1.1,>9000,0.9\n")
    run("outliers", file, below, "--out", tmp_path)
    worst = pl.read_csv(tmp_path / "suspects.csv").row(0, named=True)
    assert worst["value"] == ">9000" and worst["expected"] < 20


def test_columns_of_flags_are_not_said_to_be_set_aside(tmp_path, capsys):
    (tmp_path / "table.csv").write_text("zinc,flag,site\n0.5,U,a\n1.5,,b\n2.5,,c\n")
    load_table(tmp_path / "table.csv", Reading(below="zinc:flag=U"))
    assert capsys.readouterr().err.startswith("Bounds are read from flag.\nSet aside: site (text).")


@pytest.mark.parametrize("model", ["laplace", "gtm", "binned"])
def test_other_families_say_that_they_take_no_censored_cells(run, tmp_path, model):
    file = write(tmp_path / "table.csv", assay(0)[1])
    assert "column 'zinc' has some" in run("fit", *file, "--model", model, code=2).err
