import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vbmix
from tests.tables import MIXED_LEVELS, blank, mixed_codes
from vbmix.core.data.frame import robust_frame
from vbmix.core.data.layout import lay_out, with_blanks
from vbmix.core.large.chunks import equal_chunks


@given(n=st.integers(20, 6000), d=st.integers(1, 12), share=st.floats(0, 0.5))
def test_the_layout_holds_every_row_once_within_its_widths(n, d, share):
    x = blank(np.random.default_rng(n).normal(size=(n, d)), share)
    x[np.isnan(x).all(axis=1), 0] = 1.0
    data = vbmix.prepare(x, np.arange(1, n + 1))
    order = np.argsort(np.asarray(data.rows).ravel())
    np.testing.assert_array_equal(
        np.swapaxes(np.asarray(data.values), 1, 2).reshape(-1, d)[order][:n], x
    )
    weights = np.asarray(data.weights).ravel()[order]
    np.testing.assert_array_equal(weights, np.pad(np.arange(1, n + 1), (0, len(weights) - n)))
    assert np.isnan(x).sum(axis=1).max() <= data.widths[-1]


def test_complete_rows_are_kept_apart_from_incomplete_ones():
    x = np.random.default_rng(0).normal(size=(20_000, 8))
    x[::50, :3] = np.nan
    data = vbmix.prepare(x)
    assert data.widths[0] == 0
    assert np.count_nonzero(np.asarray(data.most_missing)) == 1


@pytest.mark.parametrize("d", [8, 12, 20, 32])
def test_small_tables_within_a_doubling_of_each_other_share_a_layout(d):
    layouts = set()
    for n in range(260, 513, 21):
        x = blank(np.random.default_rng(n).normal(size=(n, d)), 0.2)
        x[0, 1:] = np.nan  # the most gaps in a row decide the widest kernel
        data = vbmix.prepare(x)
        layouts.add((data.values.shape, data.widths))
    assert len(layouts) == 1


def test_a_pass_skips_the_blocks_that_are_all_padding():
    data = vbmix.prepare(blank(np.random.default_rng(0).normal(size=(300, 12)), 0.2))
    visits, rows = vbmix.extend.sum_rows(lambda block: (1, block.weights.sum()), data=data)
    assert (len(data.values), visits, rows) == (8, -(-300 // data.weights.shape[1]), 300)


def test_rows_stay_whole_when_blanked_cells_sort_them_again():
    x, labels = mixed_codes(missing=0)
    x, labels, weights = np.tile(x, (3, 1)), np.tile(labels, 3), np.arange(1.0, 1201)
    data = lay_out(x, weights, labels, np.zeros(2), levels=MIXED_LEVELS)
    numbers = x[:, [1, 3]]
    blanked = jax.jit(with_blanks, static_argnums=2)(
        data, np.where(data.values > 4, np.nan, data.values), (0, 2)
    )
    block, rows = blanked.as_one_block(), np.ravel(blanked.rows)
    real = np.argsort(rows)[:1200]
    np.testing.assert_array_equal(block.values.T[real], np.where(numbers > 4, np.nan, numbers))
    np.testing.assert_array_equal(blanked.unblanked().as_one_block().values.T[real], numbers)
    np.testing.assert_array_equal(block.codes.T[real], x[:, [0, 2, 4]])
    np.testing.assert_array_equal(block.weights[real], weights)
    np.testing.assert_array_equal(block.labels[real], labels)
    assert blanked.most_missing[0] == 0 and blanked.most_missing[-1] == 2


def test_one_wild_cell_does_not_set_the_frame():
    x = np.random.default_rng(0).normal(size=(401, 2))
    x[0, 0], x[:20, 1] = 1e12, 9999
    frame = robust_frame(vbmix.prepare(x).as_one_block())
    np.testing.assert_allclose(frame.origin + frame.centre, np.median(x, axis=0))
    assert frame.high[0] == 4 and frame.code[0] == 0
    assert frame.to_original(frame.code)[1] == pytest.approx(9999)


@given(sizes=st.lists(st.integers(0, 40), min_size=1, max_size=8), chunk_rows=st.integers(1, 30))
def test_regrouped_chunks_keep_every_row_in_order(sizes, chunk_rows):
    x = np.arange(2.0 * (sum(sizes) + 1)).reshape(-1, 2)
    chunks = list(equal_chunks(np.split(x, np.cumsum(sizes)), chunk_rows))
    np.testing.assert_array_equal(np.concatenate(chunks), x)
    assert all(len(chunk) == chunk_rows for chunk in chunks[:-1])


def test_importing_changes_no_setting_and_loads_no_shell():
    program = """
import sys, jax
before = dict(jax.config.values)
import vbmix
[getattr(vbmix, name) for name in vbmix.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"sklearn", "polars", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "traced"])
def test_the_pilot_holds_the_few_labelled_rows_once(transform):
    x, labels = np.arange(5000.0)[:, None], np.full(5000, -1)
    labels[[3, 1700, 1701, 4999]] = [0, 1, 1, 2]
    pilot = transform(lambda labels: vbmix.prepare(x, labels=labels, pilot_rows=64))(labels).pilot
    counted = np.asarray(pilot.labels)[np.asarray(pilot.weights) > 0]
    assert sorted(counted[counted >= 0]) == [0, 1, 1, 2]


def test_prepared_data_keep_their_column_names():
    assert vbmix.prepare(pd.DataFrame({"a": [1.0, 2.0]})).columns == ("a",)
