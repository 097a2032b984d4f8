"""`--categories`, and that the shell and the estimators give one answer."""

import io
import json

import numpy as np
import polars as pl
import pytest

from tests.tables import mixed_frame
from vbmix.estimators import MixtureClassifier, MixtureClusterer
from vbmix.io import file_chunks, read_table
from vbmix.io.formats import batch

pytestmark = pytest.mark.xdist_group("mixed")

FRAME, LABELS = mixed_frame()
FRAME = FRAME.astype({"size": object})


@pytest.fixture
def file(tmp_path):
    FRAME.assign(name=[f"person {i}" for i in range(400)]).to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv"


def test_text_is_set_aside_with_a_suggestion(run, file):
    printed = run("fit", file, "-k", 2, "--json")
    assert json.loads(printed.out)["columns"] == ["height", "weight"]
    assert "Could be categories: colour, smoker, size." in printed.err


def test_fit_and_predict_agree_with_the_estimator(run, file, tmp_path):
    printed = run("fit", file, "-k", 2, "--categories", "all", "--out", tmp_path)
    assert "name (text of too many levels)" in printed.err
    assert "XL" in printed.out and "(4 levels)" in printed.out
    clusterer, rows = (
        MixtureClusterer(2, random_state=0).fit(FRAME),
        pl.read_csv(tmp_path / "rows.csv"),
    )
    np.testing.assert_allclose(
        rows["probability"], clusterer.predict_proba(FRAME).max(1), atol=1e-6
    )
    filled = pl.read_csv(tmp_path / "imputed.csv")
    assert set(filled["colour"]) == {"'=blue", "green", "red"} and not filled["smoker"].has_nulls()

    new = mixed_frame(1)[0].astype({"size": object}).iloc[:, ::-1]
    new.loc[1000, "size"] = "XXL"
    new.to_parquet(tmp_path / "new.parquet", index=False)
    printed = run("predict", tmp_path / "model.npz", tmp_path / "new.parquet", "--out", tmp_path)
    assert "never saw ('XXL')" in printed.err
    assert pl.read_csv(tmp_path / "imputed.csv")["size"][0] == "XXL"
    with pytest.warns(UserWarning):
        expected = clusterer.predict(new[FRAME.columns])
    np.testing.assert_array_equal(pl.read_csv(tmp_path / "rows.csv")["cluster"], expected)


def test_a_saved_classifier_agrees_with_the_estimator(run, tmp_path):
    FRAME.assign(kind=LABELS).to_csv(tmp_path / "t.csv", index=False)
    run("fit", tmp_path / "t.csv", "--label", "kind", "--categories", "all", "--out", tmp_path)
    rows = pl.read_csv(io.StringIO(run("predict", tmp_path / "model.npz", tmp_path / "t.csv").out))
    expected = MixtureClassifier(random_state=0).fit(FRAME, LABELS).predict_proba(FRAME)
    np.testing.assert_allclose(rows["probability"], expected.max(axis=1), atol=1e-6)


def test_categories_alone_are_clustered_and_drawn(run, file, tmp_path):
    flags = ["-k", 2, "--ignore", "height,weight", "--categories", "all", "--json"]
    summary = json.loads(run("fit", file, *flags, "--out", tmp_path).out)
    assert summary["clusters"][0]["levels"]["smoker"]["False"] > 0.8
    assert json.loads(run("fit", file, *flags, "--stream").out) == summary
    assert (tmp_path / "clusters.png").stat().st_size > 5000


def test_levels_that_appear_in_late_batches_are_coded_as_in_one_read(file, monkeypatch):
    FRAME.sort_values("colour", ascending=False).to_csv(file, index=False)
    whole = read_table(file, categories=["colour", "size"])
    monkeypatch.setattr(batch, "_BATCH_CELLS", 200)
    chunks = file_chunks(file, categories=["colour", "size"])
    assert chunks.schema == whole.schema and whole.schema["colour"].levels[0] == "=blue"
    np.testing.assert_array_equal(np.concatenate(list(chunks)), whole.values)


@pytest.mark.parametrize("slip", ["eu", "EU."])
def test_doubtful_levels_get_a_note(tmp_path, slip):
    (tmp_path / "t.csv").write_text(f"size,region\n1.5,EU\n2.5,NA\n3.5,{slip}\n0.5,EU\n")
    notes = " ".join(read_table(tmp_path / "t.csv", categories="all").notes)
    assert "'NA' is read as missing" in notes and f"'EU' and '{slip}' are two levels" in notes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--categories", "shape"], "no column 'shape'"),
        (["--categories", "size", "--ignore", "size"], "both a category and left out"),
        (["--ignore", "height,weight"], "--categories all"),
        *(
            (["--categories", "size", "--model", model], "not the categories in column 'size'")
            for model in ("laplace", "gtm", "binned")
        ),
    ],
)
def test_mistakes_exit_with_2_and_a_cause(run, file, arguments, message):
    assert message in run("fit", file, *arguments, code=2).err
