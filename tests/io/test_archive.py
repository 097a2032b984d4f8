"""The files in version_1/ are of format version 1 and must always open. Never edit them."""

import json
import tracemalloc
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import vbmix
from vbmix.core.runtime.files import atomic_write
from vbmix.saving import checks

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


def rewritten(tmp_path, edit, name="student.npz"):
    arrays = dict(np.load(FIXTURES / name))
    header = json.loads(str(arrays.pop("header")))
    edit(header, arrays)
    np.savez_compressed(tmp_path / "edited.npz", header=json.dumps(header), **arrays)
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


@pytest.mark.parametrize(
    ("name", "entry", "shape"),
    [
        ("student.npz", "fit.state.posterior.mean", (1, 2)),  # it would broadcast
        ("student.npz", "fit.state.frame.spread", (3,)),
        ("student.npz", "fit.objective", (2,)),
        ("student.npz", "fit.trace", (10, 10)),
        ("counts.npz", "counts.counts", (3, 100)),
        ("../version_3/clusterer.npz", "fit.grouping.cuts", (12, 11)),
        ("../version_3/ensemble.npz", "fit.shares", (99,)),
    ],
)
def test_an_array_of_the_wrong_shape_is_refused(tmp_path, name, entry, shape):
    def edit(_, arrays):
        arrays[entry] = np.resize(arrays[entry], shape)

    with pytest.raises(ValueError, match=r"damaged.*shape"):
        vbmix.load(rewritten(tmp_path, edit, name))


@pytest.mark.parametrize(
    ("entry", "limit", "message"),
    [("unnamed", 1, None), ("counts.counts", 1, "expands to 8 MiB"), ("counts.low", 99, "shape")],
)
def test_a_huge_array_is_never_read(tmp_path, monkeypatch, entry, limit, message):
    monkeypatch.setattr(checks, "SMALL_BYTES", limit * 2**20)
    huge = {entry: np.zeros((2, 2**19))}
    path = rewritten(tmp_path, lambda _, arrays: arrays.update(huge), "counts.npz")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message) if message else nullcontext():
            vbmix.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_what_compresses_too_well_opens_once_it_is_stored_plainly(tmp_path, monkeypatch):
    counts = vbmix.BinCounts(np.zeros((2, 2**17), int), 0, 1)
    vbmix.save(tmp_path / "packed.npz", counts)
    monkeypatch.setattr(checks, "SMALL_BYTES", 2**20)
    with pytest.raises(ValueError, match=r"numpy\.savez"):
        vbmix.load(tmp_path / "packed.npz")
    np.savez(tmp_path / "advised.npz", **np.load(tmp_path / "packed.npz"))
    vbmix.save(tmp_path / "saved.npz", counts)
    for name in ("advised.npz", "saved.npz"):
        assert vbmix.load(tmp_path / name).n_bins == 2**17


def test_a_fit_of_a_subclass_is_refused_when_it_is_saved(tmp_path):
    class StudentMixture(vbmix.StudentMixture):
        pass

    fit = vbmix.load(FIXTURES / "student.npz").replace(model=StudentMixture(2))
    with pytest.raises(TypeError, match=r"fit\.model is a StudentMixture, a class from outside"):
        vbmix.save(tmp_path / "model", fit)
    assert not list(tmp_path.iterdir())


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
