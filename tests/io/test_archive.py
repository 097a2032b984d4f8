"""The files in version_1/ are of format version 1 and must always open. Never edit them."""

import json
from pathlib import Path

import numpy as np
import pytest

import vbmix
from vbmix.core.atomic import atomic_write

FIXTURES = Path(__file__).with_name("version_1")
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
ROWS = np.array(EXPECTED["rows"], float)


@pytest.mark.parametrize("name", EXPECTED["log_prob"])
def test_version_1_models_predict_as_they_did(name):
    fit = vbmix.load(FIXTURES / f"{name}.npz")
    assert fit.columns == ("a", "b")
    np.testing.assert_allclose(fit.log_prob(ROWS), EXPECTED["log_prob"][name], rtol=1e-9)


def test_version_1_counts_open_and_round_trip(tmp_path):
    counts = vbmix.load(FIXTURES / "counts.npz")
    assert (counts.columns, counts.n_observed.tolist()) == (("a", "b"), [390, 390])
    huge = counts.replace(counts=counts.counts + 2**53 + 1)
    vbmix.save(tmp_path / "counts.npz", huge)
    np.testing.assert_array_equal(
        (vbmix.load(tmp_path / "counts.npz") + huge).counts, 2 * huge.counts
    )


def rewritten(tmp_path, edit):
    arrays = dict(np.load(FIXTURES / "student.npz"))
    header = json.loads(str(arrays.pop("header")))
    edit(header, arrays)
    np.savez(tmp_path / "edited.npz", header=json.dumps(header), **arrays)
    return tmp_path / "edited.npz"


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda header, _: header.update(format_version=99), "version 99, newer"),
        (lambda header, _: header.update(format="other"), "not a vbmix file"),
        (lambda header, _: header["content"].update(record="Popen"), "damaged"),
        (lambda _, arrays: arrays.pop("fit.trace"), "damaged"),
        (lambda _, arrays: arrays.update({"fit.trace": np.array([print], object)}), "damaged"),
    ],
)
def test_edited_files_are_refused(tmp_path, edit, message):
    with pytest.raises(ValueError, match=message):
        vbmix.load(rewritten(tmp_path, edit))


def test_truncated_and_foreign_files_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes((FIXTURES / "student.npz").read_bytes()[:3000])
    (tmp_path / "text").write_text("a,b\n")
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    for name, message in {
        "cut": "truncated",
        "text": "not a vbmix",
        "other.npz": "not a vbmix",
    }.items():
        with pytest.raises(ValueError, match=message):
            vbmix.load(tmp_path / name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "model").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "model") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model", "old")]
