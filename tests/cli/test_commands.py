import io
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from sklearn.metrics import adjusted_rand_score, homogeneity_score

import vbmix
from tests.tables import two_blobs
from vbmix.cli import models

pytestmark = pytest.mark.xdist_group("command line")

X, LABELS = two_blobs(sizes=(280, 120))


@pytest.fixture
def file(tmp_path):
    kind = [["=left", "right"][label] if row % 5 == 0 else None for row, label in enumerate(LABELS)]
    frame = pl.DataFrame({"id": range(400), "cost $^{": X[:, 0], "$b$": X[:, 1], "kind": kind})
    frame.fill_nan(None).write_csv(tmp_path / "table.csv")
    return tmp_path / "table.csv"


def test_the_demo_finds_the_three_species(run, tmp_path):
    summary = json.loads(run("demo", "--json", "--out", tmp_path).out)
    assert (summary["rows"], summary["missing_cells"], summary["n_clusters"]) == (344, 35, 3)
    rows = pl.read_csv(tmp_path / "rows.csv")
    assert summary["ari"] == pytest.approx(adjusted_rand_score(rows["Species"], rows["cluster"]))
    assert summary["ari"] >= 0.95
    assert (tmp_path / "clusters.png").read_bytes().startswith(b"\x89PNG")


def test_fit_then_predict_by_name(run, file, tmp_path):
    out = tmp_path / "out"
    printed = run("fit", file, "--json", "--out", out)
    summary = json.loads(printed.out)
    assert (summary["columns"], summary["status"]) == (["cost $^{", "$b$"], "CONVERGED")
    assert (summary["cluster_sizes"], summary["missing_cells"]) == ([280, 120], 20)
    assert "id (row numbers), kind (text)" in printed.err

    rows, filled = pl.read_csv(out / "rows.csv"), pl.read_csv(out / "imputed.csv")
    assert rows["id"].to_list() == list(range(400)) and rows["kind"][0] == "'=left"
    np.testing.assert_array_equal(rows["cluster"], LABELS)
    np.testing.assert_array_equal(filled[:, 1:3], vbmix.load(out / "model.npz").impute(X))

    pl.read_csv(file).select("$b$", "kind", "cost $^{").write_parquet(tmp_path / "new.parquet")
    predicted = pl.read_csv(
        io.StringIO(run("predict", out / "model.npz", tmp_path / "new.parquet").out)
    )
    assert predicted["cluster", "probability"].equals(rows["cluster", "probability"])

    swapped = run("predict", out / "model.npz", file, "--columns", "$b$,cost $^{").out
    assert pl.read_csv(io.StringIO(swapped))["probability"].equals(rows["probability"])

    pl.read_csv(file).drop("$b$").write_csv(tmp_path / "narrow.csv")
    assert (
        "no column '$b$'" in run("predict", out / "model.npz", tmp_path / "narrow.csv", code=2).err
    )
    assert "would replace the input" in run("fit", out / "rows.csv", "--out", out, code=2).err


def test_the_summary_profiles_the_clusters_and_predict_regroups_them(run, file, tmp_path):
    printed = run("fit", file, "--out", tmp_path).out
    assert printed.count("clear") == 2 and "no clusters" not in printed
    profile = pl.read_csv(tmp_path / "profile.csv").filter(column="$b$")
    medians = [np.nanmedian(X[label == LABELS, 1]) for label in (0, 1)]
    np.testing.assert_allclose(profile["median"], medians, atol=0.05)
    assert profile["rows"].to_list() == [280, 120] and (tmp_path / "profiles.png").exists()

    assert (tmp_path / "agreement.png").read_bytes().startswith(b"\x89PNG")

    model = tmp_path / "model.npz"
    summary = json.loads(run("predict", model, file, "-k", 1, "--json").out)
    assert (summary["cluster_sizes"], summary["plausible_counts"]) == ([400], [2])
    assert max(summary["agreement"], key=summary["agreement"].get) == "2"
    assert "has 2 components" in run("predict", model, file, "-k", 3, code=2).err

    np.save(tmp_path / "cloud.npy", X - 6 * LABELS[:, None])
    assert "shows no clusters" in run("fit", tmp_path / "cloud.npy").out
    np.save(tmp_path / "nested.npy", X + np.outer(np.arange(400) % 2, [12, -12]))
    assert "several levels are stable" in run("fit", tmp_path / "nested.npy").out


def test_labels_with_blanks_classify_every_row(run, file, tmp_path):
    assert "=left" in run("fit", file, "--label", "kind", "--out", tmp_path).out
    predicted = pl.read_csv(io.StringIO(run("predict", tmp_path / "model.npz", file).out))
    assert predicted["cluster"].to_list() == [["'=left", "right"][label] for label in LABELS]


def test_several_imputations_differ_only_in_the_gaps(run, file, tmp_path):
    run("impute", file, "-k", 2, "-m", 2, "--out", tmp_path)
    first, second = (pl.read_csv(tmp_path / f"imputed_{n}.csv")[:, 1:3].to_numpy() for n in (1, 2))
    np.testing.assert_array_equal(first != second, np.isnan(X))


def test_impute_draws_its_picture_if_there_are_gaps(run, file, tmp_path):
    run("impute", file, "-k", 2, "--out", tmp_path)
    assert (tmp_path / "imputations.png").read_bytes().startswith(b"\x89PNG")
    assert not (tmp_path / "imputed_1.csv").exists()
    run("impute", tmp_path / "imputed.csv", "-k", 2, "--out", tmp_path / "again")
    assert not (tmp_path / "again" / "imputations.png").exists()


@pytest.mark.parametrize("model", ["laplace", "binned", "gtm"])
def test_the_other_families(run, file, tmp_path, model):
    size = ["-k", 4] if model == "gtm" else []
    run("fit", file, "--model", model, *size, "--out", tmp_path)
    rows = pl.read_csv(tmp_path / "rows.csv")
    assert homogeneity_score(LABELS, rows["cluster"]) > 0.95
    assert model == "gtm" or rows["cluster"].n_unique() == 2


def test_a_streamed_fit_finds_the_groups_of_a_long_table(run, tmp_path, monkeypatch):
    # A table is streamed if it has over twice the rows of its pilot.
    sizes = {"pilot_rows": len(X), "chunk_rows": len(X)}
    monkeypatch.setattr(vbmix, "fit_stream", partial(vbmix.fit_stream, **sizes))
    monkeypatch.setattr(models, "Request", partial(models.Request, pilot_rows=len(X)))
    x, labels = two_blobs(sizes=(700, 300))
    np.save(tmp_path / "long.npy", x)
    command = "fit", tmp_path / "long.npy", "-k", 2, "--json"
    printed = run(*command, "--stream", "--checkpoint", tmp_path / "progress")
    assert "Pass 2" in printed.err and (tmp_path / "progress").exists()
    streamed = json.loads(printed.out)
    np.testing.assert_allclose(streamed["cluster_sizes"], np.bincount(labels), rtol=0.005)
    assert streamed["missing_cells"] == np.isnan(x).sum()
    means = [np.nanmean(x[labels == label], axis=0) for label in (0, 1)]
    np.testing.assert_allclose([c["mean"] for c in streamed["clusters"]], means, atol=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--columns", "height"], "no column 'height'"),
        (["--columns", "kind"], "'=left' in row 2, column 'kind'"),
        (["--colour"], "Unknown option"),
    ],
)
def test_mistakes_exit_with_2_and_a_cause(run, file, arguments, message):
    printed = run("fit", file, *arguments, code=2)
    assert message in printed.err and not printed.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent -k 0", "-k must be between"),
        ("fit absent -k 100000", "-k must be between"),
        ("fit absent --label kind --model gtm", "--label needs"),
        ("fit absent --encoding klingon", "not a known encoding"),
        ("fit absent --checkpoint here", "needs --stream"),
        ("fit absent --stream --model laplace", "cannot --stream"),
        ("fit absent --stream -k 2 --checkpoint notes/progress", "another --checkpoint"),
        ("fit absent --out notes/results", "notes is a file"),
        ("impute absent --max-iter 0", "--max-iter must be"),
        ("impute absent -m 3", "needs --out"),
        ("predict absent absent -k 0", "-k must be"),
        ("demo --seed=-1", "--seed must be"),
    ],
)
def test_flags_are_checked_before_the_file(run, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").touch()
    assert message in run(*arguments.split(), code=2).err


def test_a_folder_that_cannot_be_written_is_refused_before_the_file(run, tmp_path, monkeypatch):
    def refuse(**_):  # permissions would not stop a test that runs as root
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    assert "Read-only" in run("fit", "absent", "--out", tmp_path / "new", code=2).err


def test_a_wide_table_is_pointed_to_a_diagonal_model(run, tmp_path):
    np.save(tmp_path / "wide.npy", np.random.default_rng(0).normal(size=(5, 300)))
    full = "--covariance", "full"
    assert "--covariance factor" in run("fit", tmp_path / "wide.npy", *full, code=2).err
    np.savetxt(
        tmp_path / "wider.csv", np.full((300, 600), 0.5), "%.1f", ",", footer='"', comments=""
    )
    assert "--covariance factor" in run("fit", tmp_path / "wider.csv", *full, code=2).err
    assert "not there" in run("fit", tmp_path / "absent.csv", code=2).err


def test_a_dash_reads_standard_input(run, file, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(file.read_bytes())))
    assert json.loads(run("fit", "-", "--json").out)["cluster_sizes"] == [280, 120]


def test_help_imports_no_jax():
    program = (
        "import sys, vbmix.cli; vbmix.cli.main(['fit', '--help']); assert 'jax' not in sys.modules"
    )
    assert b"--columns" in subprocess.check_output([sys.executable, "-c", program])


def test_a_second_run_loads_its_programs_and_survives_a_damaged_one(file, tmp_path):
    model = Path(__file__).parents[1] / "io" / "version_1" / "student.npz"
    command = [sys.executable, "-m", "vbmix", "predict", model, file, "--columns", "cost $^{,$b$"]
    environment = os.environ | {"VBMIX_CACHE_DIR": str(tmp_path / "cache")}
    first = subprocess.check_output(command, env=environment)
    *_, damaged, kept = sorted((tmp_path / "cache").iterdir(), key=os.path.getsize)
    damaged.write_bytes(b"half")
    written = kept.stat().st_ino
    assert subprocess.check_output(command, env=environment) == first
    assert kept.stat().st_ino == written and damaged.stat().st_size > 1000


def test_a_blank_column_that_is_named_is_an_error(run, tmp_path):
    (tmp_path / "t.csv").write_text("x,unasked\n1.5,\n7,\n2,\n")
    said = run("fit", tmp_path / "t.csv", "--columns", "x,unasked", code=2).err
    assert "Nothing is observed in column 'unasked'" in said
