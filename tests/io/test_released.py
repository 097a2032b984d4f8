"""What released versions stored, besides the files of test_archive.py. Never edit the fixtures."""

import gzip
import json
import pickle
import pkgutil
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import vbmix
from tests.io import write_estimators, write_fits, write_signatures
from tests.tables import KEY
from vbmix.core.density import Density
from vbmix.core.pytree import Record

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


def unpickled(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


@cache
def stored(version):
    return unpickled(FIXTURES.with_name(f"version_{version}") / "every_estimator.pickle.gz")


TABLES = write_estimators.tables()[0] | write_estimators.censored_tables()


@pytest.mark.xdist_group("released")
@pytest.mark.parametrize(("version", "table"), [(4, "mixed"), (4, "wide"), (5, "limits")])
def test_saved_imputers_and_detectors_answer_as_their_estimators_did(version, table):
    x, folder = TABLES[table][:12], FIXTURES.with_name(f"version_{version}")
    imputer, detector = (f"{name}-{table}" for name in write_estimators.JOBS[2:])
    scores = vbmix.load(folder / f"{detector}.npz").log_p_value(x)
    np.testing.assert_allclose(scores, stored(version)[detector][1]["score_samples"], 1e-6, 1e-9)
    filled = vbmix.load(folder / f"{imputer}.npz").impute(x)[:, 1:4]
    expected = [row[1:4] for row in stored(version)[imputer][1]["transform"]]
    np.testing.assert_allclose(filled, expected, 1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.xdist_group("released")
@pytest.mark.parametrize("name", stored(5))
def test_every_estimator_of_format_5_opens_whole(name):
    estimator = pickle.loads(stored(5)[name][0])
    result = getattr(estimator, "result_", estimator.fit_)
    # JAX keeps only the fields that a class has, so one that was renamed or dropped would be lost.
    rebuilt = jax.tree.map(lambda leaf: leaf, result)
    assert set(field_paths(result)) <= set(field_paths(rebuilt))


def field_paths(value, path=()):
    yield path
    parts = enumerate(value) if isinstance(value, tuple) else ()
    for name, part in vars(value).items() if isinstance(value, Record) else parts:
        yield from field_paths(part, (*path, name))


# Each costs compiles, so those of format 5 that answer are the ones with what is new in it.
ANSWERING = [(version, name) for version in (1, 2, 3, 4) for name in stored(version)] + [
    (5, "MixtureClusterer-mixed"),
    (5, "MixtureClassifier-numbers"),
    (5, "MixtureImputer-column"),
    (5, "MixtureImputer-categories"),
    (5, "MixtureOutlierDetector-mixed"),
    (5, "MixtureOutlierDetector-wide"),
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.xdist_group("released")
@pytest.mark.parametrize(("version", "name"), ANSWERING)
def test_every_estimator_answers_as_it_did(version, name, tmp_path):
    pickled, answers, file, log_prob = stored(version)[name]
    x = TABLES[name.partition("-")[2]]
    estimator = pickle.loads(pickle.dumps(pickle.loads(pickled)))
    if version < 3:  # 0.2 corrected the draws of the parameters
        answers = {name: answer for name, answer in answers.items() if name != "impute_multiple"}
    found = write_estimators.answers(estimator, x, answers)
    for method, answer in answers.items():
        now, then = (np.array(table, object).ravel() for table in (found[method], answer))
        if method == "impute_multiple" and version == 3 and "Imputer" in name:
            # 0.3 changed an imputer's random numbers, so only its observed cells repeat.
            observed = np.tile(x[:12].notna().to_numpy().ravel(), 2)
            assert not pd.isna(now).any()
            now, then = now[observed], then[observed]
        text = np.array([isinstance(cell, str) for cell in then])
        assert now[text].tolist() == then[text].tolist()
        np.testing.assert_allclose(
            now[~text].astype(float), then[~text].astype(float), 1e-6, 1e-9, err_msg=method
        )
    (tmp_path / "fit").write_bytes(file)
    loaded = vbmix.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.log_prob(x[:12]), log_prob, rtol=1e-9)
    if "Classifier" in name:
        np.testing.assert_allclose(loaded.predict_proba(x[:12]), answers["predict_proba"], 1e-6)


FITS = {
    (version, name): fit
    for version in (4, 5)
    for name, fit in unpickled(FIXTURES.with_name(f"version_{version}") / "fits.pickle.gz").items()
}


@pytest.mark.xdist_group("released")
@pytest.mark.parametrize(("version", "name"), FITS)
def test_files_that_no_estimator_writes_answer_as_they_did(version, name, tmp_path):
    file, expected = FITS[version, name]
    (tmp_path / "file").write_bytes(file)
    found = write_fits.answers(vbmix.load(tmp_path / "file"))
    for method, answer in expected.items():
        np.testing.assert_allclose(found[method], answer, rtol=1e-9, err_msg=method)


# Each has a test of its own below, since no signature shows it.
FORMER_KEYWORDS = {"lead": "base_fit", "votes=": "stacking_weights="}


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_every_call_that_worked_is_still_accepted(version):
    stored = json.loads((FIXTURES.with_name(f"version_{version}") / "signatures.json").read_text())
    # An enum's signature is Python's own, and changes with its version. Its calls are checked here.
    del stored["vbmix.Status"]
    assert all(
        vbmix.Status(own.value) is vbmix.Status(value=own.value) is own for own in vbmix.Status
    )
    for name, signature in stored.items():
        then = [FORMER_KEYWORDS.get(own, own) for own in signature.split()]
        now = write_signatures.parameters(pkgutil.resolve_name(name))
        positional = [own.strip("=") for own in then if own[0] != "*"]
        assert [own.strip("=") for own in now[: len(positional)]] == positional, name
        assert {own.strip("*=") for own in then} <= {own.strip("*=") for own in now}, name
        required = ({own.strip("*") for own in side if "=" not in own} for side in (now, then))
        assert set.issubset(*required), name


# Working parts of the file reader, of a base class and of the jobs, which nothing stored.
DELETED = {
    "vbmix.io.features.Columns",
    "vbmix.io.numbers.Reading",
    "vbmix.estimators.student.StudentBased",
    "vbmix.student.separation.Valleys",
    "vbmix.jobs.ensembles.MemberStart",
}


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_every_class_and_public_attribute_is_still_found(version):
    names = json.loads((FIXTURES.with_name(f"version_{version}") / "names.json").read_text())
    for name in set(names["classes"]) - DELETED:
        assert isinstance(pkgutil.resolve_name(":".join(name.rsplit(".", 1))), type), name
    for name, attributes in names["attributes"].items():
        kind = pkgutil.resolve_name(name)
        lost = set(attributes) - {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
        assert not lost, name


def test_former_paths_work_as_a_programs_first_import():
    script = """
from vbmix.student.filler import Filler
from vbmix.core.data import Block, prepare
from vbmix.core.result import Ensemble, stack
from vbmix.core.types import Source, Table
from vbmix.io.penguins import penguins_path
import vbmix.core.fitting
assert vbmix.core.fitting.fit is vbmix.fit and prepare is vbmix.prepare
assert not hasattr(vbmix.core.fitting, "nothing")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_former_attributes_can_be_read_replaced_and_overridden():
    fit = pickle.loads(stored(3)["MixtureClassifier-numbers"][0]).fit_
    assert fit.votes is fit.stacking_weights and fit.lead.state is fit.state
    assert fit.replace(votes=2).stacking_weights == 2
    assert vbmix.ClassifierFit.of(lead=fit.lead).state is fit.state
    assert vbmix.ClassifierFit(**vars(fit.lead), votes=3).stacking_weights == 3

    class Generous(vbmix.StudentMixture):
        def credit(self, state):
            return super().credit(state) + 7

    plain = vbmix.StudentMixture(2).selection_bonus(fit.state)
    assert Generous(2).selection_bonus(fit.state) == plain + 7


def test_a_field_of_a_users_density_may_share_a_name_with_a_newer_method():
    class Mine(Density):
        components: int
        sds: int

    assert jax.tree.leaves(Mine(None, 1, 2)) == [1, 2] and Mine(None, 1, 2).components == 1
