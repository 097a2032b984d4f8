"""Counting is exact, whatever the source and however it is cut up."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vbmix.binned.counts import BinCounts
from vbmix.binned.histogram import as_histogram
from vbmix.io import file_chunks

X = np.random.default_rng(0).normal([0, 50, -3], [1, 10, 0.01], (3000, 3))
X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
WHOLE = BinCounts.from_rows(X, 40)


def assert_same(counts, expected):
    assert counts.counts.dtype == np.int64
    np.testing.assert_array_equal(counts.counts, expected.counts)
    np.testing.assert_array_equal(counts.bounds, expected.bounds)


@pytest.mark.parametrize("bounds", [None, ([-1, 45, -3.01], [1, 70, -3])])
def test_counts_are_numpy_histograms(bounds):
    counts = BinCounts.from_rows(X, 40, bounds=bounds)
    for cells, cuts, counted in zip(X.T, counts.cuts, counts.counts, strict=True):
        expected = np.histogram(cells[~np.isnan(cells)], [-np.inf, *cuts, np.inf])[0]
        np.testing.assert_array_equal(counted, expected)


def test_a_bin_includes_its_lower_cut():
    counts = BinCounts.from_rows([[-1], [0], [1], [1], [2], [1e308]], 4, bounds=(0, 2))
    assert counts.counts.tolist() == [[1, 1, 2, 2]]


@given(st.integers(50, 3000), st.integers(0, 100))
def test_chunking_and_row_order_change_nothing(chunk_rows, seed):
    shuffled = np.random.default_rng(seed).permutation(X)
    assert_same(BinCounts.from_rows(shuffled, 40, chunk_rows=chunk_rows), WHOLE)


def test_every_kind_of_source_gives_the_same_counts(tmp_path):
    np.save(tmp_path / "x.npy", X)
    parts = np.array_split(X, 7)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    for source in (mapped, parts, lambda: iter(parts), X.tolist(), jax.numpy.asarray(X)):
        assert_same(BinCounts.from_rows(source, 40), WHOLE)
    assert_same(BinCounts.from_rows(iter(parts), 40, bounds=WHOLE.bounds), WHOLE)


def test_an_iterator_needs_a_grid_or_takes_its_first_chunk_for_one():
    chunks = iter(np.array_split(X, 3))
    with pytest.raises(ValueError, match=r"only once.*first_chunk"):
        BinCounts.from_rows(chunks, 40)
    counts = BinCounts.from_rows(chunks, 40, bounds="first_chunk")
    assert_same(counts, BinCounts.from_rows(X, 40, bounds=BinCounts.from_rows(X[:1000], 40).bounds))


def test_counts_add_up():
    parts = [BinCounts.from_rows(part, 40, bounds=WHOLE.bounds) for part in np.split(X, 3)]
    assert_same(sum(parts), WHOLE)
    assert_same(parts[0].add_rows(X[1000:]), WHOLE)
    with pytest.raises(ValueError, match="different grids"):
        WHOLE + BinCounts.from_rows(X + 1, 40)


def test_dask_partitions_merge_to_the_single_pass_counts():
    array = pytest.importorskip("dask.array")
    frames = pytest.importorskip("dask.dataframe")
    blocks = array.from_array(X, chunks=(70, 2))
    assert_same(BinCounts.from_rows(blocks, 40), WHOLE)
    assert_same(WHOLE.add_rows(blocks), WHOLE + WHOLE)

    frame = frames.from_pandas(
        pd.DataFrame(X, columns=list("abc")).sort_values("a").reset_index(drop=True), 5
    )
    counts = BinCounts.from_rows(frame[frame.a > 0], 40)  # its first partitions are empty
    assert_same(counts, BinCounts.from_rows(X[X[:, 0] > 0], 40))
    assert counts.columns == ("a", "b", "c")


def test_integer_weights_are_repeated_rows():
    repeats = np.random.default_rng(2).integers(0, 4, len(X))
    weighted = BinCounts.from_rows(X, 40, weights=repeats, chunk_rows=700)
    assert_same(weighted, BinCounts.from_rows(np.repeat(X, repeats, axis=0), 40))


def test_huge_counts_stay_exact_without_64_bit_mode():
    with jax.enable_x64(False):
        counts = BinCounts.from_rows([[0.5]], 4, bounds=(0, 2), weights=[2**60])
        counts = counts.add_rows(np.full((2**24 + 1, 1), 0.5, np.float32))
    assert counts.counts.tolist() == [[0, 2**60 + 2**24 + 1, 0, 0]]


@pytest.mark.parametrize(("wild", "n_rows"), [(1e300, 1), (-9999, 200)])
def test_a_wild_value_does_not_stretch_the_grid(wild, n_rows):
    counts = BinCounts.from_rows(np.vstack([X, np.full((n_rows, 3), wild)]), 40)
    np.testing.assert_array_equal(counts.counts[:, 1:-1], WHOLE.counts[:, 1:-1])
    assert counts.counts[:, -1 if wild > 0 else 0].tolist() == [n_rows] * 3


def test_a_small_distant_class_stays_on_the_grid():
    counts = BinCounts.from_rows(np.vstack([X, X[:20] + 500]), 40)
    assert not counts.counts[:, [0, -1]].any()


@pytest.mark.parametrize("step", [1, 0.1])
def test_the_counts_of_a_rounded_column_do_not_ripple(step):
    counts = BinCounts.from_rows(step * np.arange(255)[:, None], 100).counts
    assert set(counts.ravel()) == {0, 3}


def test_traced_binning_matches_the_host():
    x = np.column_stack([X[:, 0], X[:, 1].round(), np.full(len(X), 7.0)])
    x[0, 0], weights = 1e9, np.arange(len(x)) % 3
    weights[0] = 1
    on_host = as_histogram(x, weights, 40)
    traced = jax.jit(as_histogram, static_argnums=2)(x, weights, 40)
    np.testing.assert_array_equal(traced.counts, on_host.counts)
    np.testing.assert_allclose(traced.frame.spread, on_host.frame.spread)


def test_data_frames_are_matched_by_name():
    frame = pl.DataFrame(X, schema=list("abc"))
    counts = BinCounts.from_rows([frame[:1000], frame[1000:].select("c", "a", "b")], 40)
    assert_same(counts, WHOLE)
    assert counts.columns == ("a", "b", "c")
    with pytest.raises(ValueError, match="lacks the column 'b'"):
        counts.add_rows(frame.drop("b"))
    with pytest.raises(ValueError, match="columns differ"):
        counts + counts.replace(columns=("c", "b", "a"))


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        (X, {"n_bins": 3}, "n_bins must be an integer of at least 4"),
        (X, {"bounds": (1, 1)}, "low < high"),
        (X, {"bounds": ([0, 0], 1)}, "each of the 3 columns"),
        (X, {"bounds": "auto"}, "first_chunk"),
        ([X, X], {"weights": np.ones(3000)}, "more rows"),
        ([X, X], {"weights": np.ones(7000)}, r"shape \(6000,\)"),
        ([X, X[:, :2]], {}, "2 columns"),
        ([X, np.full((1, 3), np.inf)], {}, "infinite in row 3000"),
        (X[:, 0], {}, r"\(3000,\)"),
        (X[:0], {}, "empty"),
        (pd.DataFrame({"a": [1.0], "b": [np.nan]}), {}, "column 'b'"),
    ],
)
def test_bad_input_is_named(source, settings, message):
    with pytest.raises(ValueError, match=message):
        BinCounts.from_rows(source, **settings)


def test_counts_of_a_file_keep_its_names(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1.5,2.5\n0.5,7.5\n2.5,1.0\n")
    assert BinCounts.from_rows(file_chunks(tmp_path / "table.csv")).columns == ("a", "b")
