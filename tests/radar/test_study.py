"""The two experiments on a few pulses."""

import json
import sys

import numpy as np
import pytest

from experiments.radar import methods, missing, study

CONFIG = """
snr_db = [-10]
methods = ["gsmm", "sklearn"]
repeats = 1
held_out_per_class = 4
also_on_paper_features = false
pulses = {seed = 0, per_class = 4, carrier = 250e6}
paper_features = {n_components = 3, window = 256, hop = 128}
default_features = {n_components = 3, window = 256, hop = 128}
open_settings = {first_step = "random", prior_scale = 0.01}

[sweep]
starts = 3
clustering_starts = 1
clustering_components = []
batch_size = 2
tol = 1e-4
max_iter = 50
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(config, *options, out="out"):
        (tmp_path / "study.toml").write_text(config)
        arguments = [str(tmp_path / "study.toml"), "--out", str(tmp_path / out), *options]
        monkeypatch.setattr(sys, "argv", ["radar", *arguments])
        study.main()
        return capsys.readouterr()

    return run


def test_an_interrupted_study_resumes_to_the_same_rows(run, tmp_path, monkeypatch):
    rows = json.loads(run(CONFIG, "--json", out="straight").out)
    assert all(row.keys() >= {"accuracy", "cross_entropy", "ari"} for row in rows)
    assert [(row["method"], row["snr_db"], row["fits"]) for row in rows] == [
        ("gsmm", -10, 3),
        ("sklearn", -10, 1),
    ]
    assert all(row["accuracy"] > 0.2 and row["ari"] > 0 for row in rows)
    assert (tmp_path / "straight" / "radar-spectrogram.png").read_bytes().startswith(b"\x89PNG")

    batches, random_starts = [], methods.random_starts

    def interrupt_the_second_batch(*arguments):
        batches.append(list(arguments[4]))
        if len(batches) == 2:
            raise KeyboardInterrupt
        return random_starts(*arguments)

    monkeypatch.setattr(methods, "random_starts", interrupt_the_second_batch)
    with pytest.raises(SystemExit, match="130"):
        run(CONFIG, "--json")
    assert json.loads(run(CONFIG, "--json").out) == rows
    assert batches == [[0, 1], [2, 3], [2, 3]]

    changed = run(CONFIG.replace("tol = 1e-4", "tol = 1e-2"))
    assert batches[3:] == [[0, 1], [2, 3]]
    assert "sklearn-1: resumed" in changed.err
    assert "Table 4" in changed.out
    assert "| -10 | 0.709 |" in changed.out  # the paper's accuracy, beside ours


class KnownClusters:
    """The exact fit to ten clusters at (k, k). It spares this test two compiles of a search."""

    def predict_proba(self, x):
        return np.eye(10)[np.clip(np.rint(np.nanmean(x, axis=1)), 0, 9).astype(int)]

    def impute(self, x):
        return np.where(np.isnan(x), np.nanmean(x, axis=1, keepdims=True), x)


def test_the_missing_data_study_scores_only_the_clean_rows(monkeypatch):
    monkeypatch.setattr("vbmix.fit", lambda model, key, x: KnownClusters())
    labels = np.repeat(np.arange(10), 25)
    table = {"x": np.stack([labels, labels], axis=1).astype(float), "labels": labels}
    found = missing.compare(table, 0.3, 0.02, seed=0, number=0)
    assert (found["accuracy joint"], found["rmse joint"]) == (1, 0)
    assert found["accuracy mean"] < 0.8
    assert found["rmse mean"] == pytest.approx(labels.std(), rel=0.15)
