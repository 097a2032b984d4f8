"""What `vbmix fit --stream` of 0.2 and 0.3 had written after three passes. Never edit them."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vbmix
from tests.tables import mixed_frame, two_blobs
from vbmix.cli import models
from vbmix.jobs.cluster import members, mixture

pytestmark = pytest.mark.xdist_group("command line")

FIXTURES = Path(__file__).parents[1] / "io" / "version_3"


def command(name, folder, monkeypatch):
    """A table is streamed if it has over twice the rows of its pilot."""
    monkeypatch.setattr(
        vbmix, "fit_stream", partial(vbmix.fit_stream, pilot_rows=400, chunk_rows=400)
    )
    monkeypatch.setattr(models, "Request", partial(models.Request, pilot_rows=400))
    if name == "numbers":
        frame = pd.DataFrame(two_blobs(sizes=(700, 300))[0], columns=["a", "b"])
    else:
        frame = pd.concat([mixed_frame(seed)[0] for seed in range(3)])
        frame[["height", "weight"]] = np.random.default_rng(0).normal(size=(1200, 2))
    frame.to_csv(folder / "table.csv", index=False)
    flags = "-k", 2, "--stream", "--json", "--categories", "all"
    return "fit", folder / "table.csv", *flags, "--checkpoint", folder / "progress"


def test_a_plain_fit_resumes_to_the_result_that_it_was_making(run, tmp_path, monkeypatch):
    shutil.copy(FIXTURES / "numbers.checkpoint", tmp_path / "progress")
    printed = run(*command("numbers", tmp_path, monkeypatch))
    assert "Pass 4:" in printed.err and "Pass 3:" not in printed.err
    expected = json.loads((FIXTURES / "checkpoints.json").read_text())["numbers"]
    found = json.loads(printed.out)
    assert found["cluster_sizes"] == expected["cluster_sizes"]
    assert found["objective"] == pytest.approx(expected["objective"], rel=1e-9)


def test_a_fit_to_latent_classes_goes_on_from_its_classes(run, tmp_path, monkeypatch):
    shutil.copy(FIXTURES / "categories.checkpoint", tmp_path / "progress")
    arguments = command("categories", tmp_path, monkeypatch)
    printed = run(*arguments)
    assert "earlier release" in printed.err
    assert (tmp_path / "progress").read_bytes() == (FIXTURES / "categories.checkpoint").read_bytes()
    expected = json.loads((FIXTURES / "checkpoints.json").read_text())["categories"]
    sizes = json.loads(printed.out)["cluster_sizes"]
    np.testing.assert_allclose(sizes, expected["cluster_sizes"], atol=10)
    table = pd.read_csv(tmp_path / "table.csv")
    for other in (
        table[:-5],
        table.assign(height=table.height + 1),
        table.replace({"S": "M", "M": "S"}),
    ):
        other.to_csv(tmp_path / "table.csv", index=False)
        assert "belongs to another" in run(*arguments, code=2).err


def test_a_jobs_checkpoint_outlives_its_search_but_not_its_flags(run, tmp_path, monkeypatch):
    arguments = command("numbers", tmp_path, monkeypatch)
    whole = json.loads(run(*arguments[:-2]).out)
    run(*arguments, "--max-iter", 5)
    assert json.loads(run(*arguments).out) == whole
    monkeypatch.setattr(members, "SHORT_RUN", 1)  # as a later release might
    monkeypatch.setattr(mixture, "SHORT_RUN", 1)
    assert json.loads(run(*arguments).out)["objective"] == whole["objective"]
    for flag in (("-k", 3), ("--seed", 1), ("--covariance", "diag")):
        others = [*arguments[:2], *flag, *arguments[2 if flag[0] != "-k" else 4 :]]
        assert "belongs to another" in run(*others, code=2).err


@pytest.mark.parametrize("name", ["numbers", "categories"])
def test_a_checkpoint_of_format_4_resumes_to_its_result(name, run, tmp_path, monkeypatch):
    folder = FIXTURES.with_name("version_4")
    shutil.copy(folder / f"{name}.checkpoint", tmp_path / "progress")
    printed = run(*command(name, tmp_path, monkeypatch))
    assert "Pass 4:" in printed.err and "Pass 3:" not in printed.err
    found, expected = json.loads(printed.out), json.loads((folder / "checkpoints.json").read_text())
    assert found["cluster_sizes"] == expected[name]["cluster_sizes"]
    assert found["objective"] == pytest.approx(expected[name]["objective"], rel=1e-9)
