import numpy as np
import polars as pl
import pytest

import vbmix
from tests.tables import KEY, t_table
from vbmix.io import file_chunks

pytestmark = pytest.mark.xdist_group("t table")

MODEL = vbmix.StudentMixture(3)
X = t_table(n=2500)[0]
WEIGHTS = np.random.default_rng(0).integers(3, size=len(X)) + 1


@pytest.fixture(scope="module")
def in_memory():
    return vbmix.fit(MODEL, KEY, vbmix.prepare(X, WEIGHTS, pilot_rows=900), tol=1e-9)


def stream(source, **options):
    return vbmix.fit_stream(
        MODEL, KEY, source, weights=WEIGHTS, tol=1e-9, chunk_rows=1024, pilot_rows=900, **options
    )


@pytest.mark.parametrize("kind", ["list", "function", "memory map", "npy", "csv", "parquet"])
def test_every_source_gives_the_fit_in_memory(kind, in_memory, tmp_path):
    np.save(tmp_path / "npy.npy", X)
    frame = pl.DataFrame(X, list("abcd")).fill_nan(None)
    frame.write_csv(tmp_path / "csv")
    frame.write_parquet(tmp_path / "parquet")
    sources = {
        "list": lambda: np.array_split(X, 7),
        "function": lambda: lambda: iter(np.array_split(X, 2)),
        "memory map": lambda: np.load(tmp_path / "npy.npy", mmap_mode="r"),
        "npy": lambda: file_chunks(tmp_path / "npy.npy"),
    }
    fit = stream(sources.get(kind, lambda: file_chunks(tmp_path / kind))())
    assert fit.n_iter == in_memory.n_iter
    np.testing.assert_allclose(fit.trace, in_memory.trace, rtol=1e-11)
    np.testing.assert_allclose(fit.means, in_memory.means, atol=1e-8)


def test_an_interrupted_fit_resumes_to_the_same_bits(tmp_path):
    def interrupt(number, objective):
        if number == 4:
            raise KeyboardInterrupt

    path, passes = tmp_path / "checkpoint", []
    with pytest.raises(KeyboardInterrupt):
        stream(X, checkpoint=path, progress=interrupt)
    resumed = stream(X, checkpoint=path, progress=lambda number, _: passes.append(number))
    assert passes[0] == 5
    np.testing.assert_array_equal(resumed.trace, stream(X).trace)
    with pytest.raises(ValueError, match="belongs to another"):
        stream(X + 1, checkpoint=path)


def test_a_checkpoint_goes_on_under_a_higher_limit(tmp_path):
    path = tmp_path / "new folder" / "checkpoint"
    assert stream(X, checkpoint=path, max_iter=3, n_init=1).status == vbmix.Status.MAX_ITER
    np.testing.assert_array_equal(
        stream(X, checkpoint=path, n_init=1).trace, stream(X, n_init=1).trace
    )


def test_a_checkpoint_stops_at_a_lower_limit(tmp_path):
    def interrupt(number, objective):
        if number == 2:
            raise KeyboardInterrupt

    options = {"checkpoint": tmp_path / "checkpoint", "n_init": 1}
    with pytest.raises(KeyboardInterrupt):
        stream(X, progress=interrupt, **options)
    resumed = stream(X, max_iter=3, **options)
    assert resumed.status == vbmix.Status.MAX_ITER
    np.testing.assert_array_equal(resumed.trace, stream(X, max_iter=3, n_init=1).trace)
    with pytest.warns(RuntimeWarning, match="has made 3 passes"):
        assert stream(X, max_iter=2, progress=pytest.fail, **options).objective == resumed.objective


def test_a_streamed_fit_is_concluded_on_the_weight_of_all_its_rows(monkeypatch):
    monkeypatch.setattr(type(MODEL), "conclude", lambda _, fit, data: float(data.total_weight))
    assert stream(X) == WEIGHTS.sum()


def test_sources_that_cannot_be_read_again_are_refused():
    with pytest.raises(TypeError, match="only once"):
        stream(iter([X]))
    lengths = iter([2500, 2499])
    with pytest.raises(ValueError, match="changed between passes"):
        stream(lambda: [X[: next(lengths)]])


def test_a_checkpoint_never_replaces_another_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="not a vbmix checkpoint"):
        stream(X, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"
