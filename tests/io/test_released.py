"""What released versions stored, besides the files of test_archive.py. Never edit the fixtures."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import vbmix
from tests.tables import KEY

FIXTURES = Path(__file__).with_name("version_1")
ROWS = np.array(json.loads((FIXTURES / "expected.json").read_text())["rows"], float)
ANSWERS = json.loads((FIXTURES / "estimators.json").read_text())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ANSWERS)
def test_pickled_estimators_predict_as_they_did(name):
    estimator = pickle.loads((FIXTURES / "estimators.pickle").read_bytes())[name]
    assert clone(estimator).get_params() == estimator.get_params()
    for method, answer in ANSWERS[name].items():
        found = getattr(estimator, method)(pd.DataFrame(ROWS, columns=["a", "b"]))
        if found.dtype.kind == "f":
            np.testing.assert_allclose(found, answer, rtol=1e-9, atol=1e-12)
        else:
            assert found.tolist() == answer


@pytest.mark.parametrize(
    ("name", "model"), [("student", vbmix.StudentMixture(3)), ("gtm", vbmix.GTM((4, 4)))]
)
def test_checkpoints_resume_to_the_fit_that_they_were_making(name, model, tmp_path):
    passes = []
    fit = vbmix.fit_stream(
        model,
        KEY,
        np.load(FIXTURES / "streamed.npy").astype(float),
        chunk_rows=1024,
        pilot_rows=900,
        tol=1e-9,
        max_iter=8,
        n_init=1,
        checkpoint=shutil.copy(FIXTURES / f"{name}.checkpoint", tmp_path),
        progress=lambda number, _: passes.append(number),
    )
    assert passes == [4, 5, 6, 7, 8]
    expected = json.loads((FIXTURES / "checkpoints.json").read_text())[name]
    np.testing.assert_allclose(fit.trace, expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.xdist_group("mixed")
def test_version_2_files_and_pickles_predict_as_they_did():
    folder = FIXTURES.with_name("version_2")
    answers = json.loads((folder / "expected.json").read_text())
    rows = pd.DataFrame(answers.pop("rows")).astype({"height": float, "weight": float})
    estimators = pickle.loads((folder / "estimators.pickle").read_bytes())
    for name in ("clusterer", "classifier"):
        for model in (estimators[name], vbmix.load(folder / f"{name}.npz")):
            np.testing.assert_allclose(model.predict_proba(rows), answers[name], atol=1e-9)
    assert estimators["clusterer"].fit_.model.cells
    np.testing.assert_allclose(
        estimators["detector"].score_samples(rows), answers["detector"], 1e-6
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.xdist_group("mixed")
def test_version_3_files_and_pickles_predict_as_they_did():
    folder = FIXTURES.with_name("version_3")
    answers = json.loads((folder / "expected.json").read_text())
    rows = pd.DataFrame(answers["rows"]).astype({"height": float, "weight": float})
    estimators = pickle.loads((folder / "estimators.pickle").read_bytes())
    for model in (estimators["clusterer"], vbmix.load(folder / "clusterer.npz")):
        np.testing.assert_allclose(
            model.predict_proba(rows)[:, :2], answers["clusterer"], atol=1e-9
        )
    assert sum(estimators["clusterer"].profile_.sizes) == 400
    ensemble = vbmix.load(folder / "ensemble.npz")
    np.testing.assert_allclose(ensemble.log_prob(rows), answers["ensemble"])
    filled = estimators["imputer"].transform(rows)
    assert filled.tolist() == [pytest.approx(row) for row in answers["imputer"]]
    clusterer = estimators["clusterer"]
    assert clusterer.agreement_ == {} and np.isfinite(clusterer.score(rows))


@pytest.mark.xdist_group("mixed")
def test_version_4_files_predict_as_they_did():
    rows = json.loads(FIXTURES.with_name("version_3").joinpath("expected.json").read_text())["rows"]
    rows = pd.DataFrame(rows).astype({"height": float, "weight": float})
    folder = FIXTURES.with_name("version_4")
    answers = json.loads((folder / "expected.json").read_text())
    fit = vbmix.load(folder / "clusterer.npz")
    np.testing.assert_allclose(fit.predict_proba(rows)[:, :2], answers["clusterer"], atol=1e-9)
    assert list(fit.agreement.values()) == list(answers["agreement"].values())
