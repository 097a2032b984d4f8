"""A sample that stands for a table misses none of its columns, by any way in."""

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import KEY
from vbmix.core.large.source import ScannedSource
from vbmix.estimators import MixtureClusterer, MixtureImputer
from vbmix.jobs.request import Request

N, SIZE = 40_000, 400
SCHEMA = vbmix.Schema.from_levels([0, 0, 0, 0, 3])


def table():
    """A full column, one seen 9 times, a flag set 4 times, a far one with periodic gaps, and a
    category with a rare level."""
    rng = np.random.default_rng(0)
    x = np.zeros((N, 5))
    x[:, 0], x[:, 1], x[:, 3] = rng.normal(size=N), np.nan, 1.7e9 + rng.normal(size=N)
    x[N - 9 :, 1], x[[5, 6, 7, 8], 2], x[::2, 3] = np.arange(9), 1, np.nan
    x[:, 4] = np.where(np.arange(N) % 15_000 == 77, 2, np.arange(N) % 2)
    return x


def rows_of(pilot):
    block = pilot.as_one_block()
    cells = np.vstack(
        [np.asarray(block.values, float) + np.asarray(pilot.origin)[:, None], block.codes]
    )
    return cells.T[np.asarray(block.weights) > 0]


ROUTES = {
    "memory": lambda x: rows_of(vbmix.prepare(x, schema=SCHEMA, pilot_rows=SIZE).pilot),
    "stream": lambda x: rows_of(ScannedSource(x, None, None, SCHEMA, 3000, SIZE).pilot),
    "shards": lambda x: rows_of(vbmix.shard(x, schema=SCHEMA, pilot_rows=SIZE).pilot),
    "job": lambda x: Request(KEY, x, SCHEMA, pilot_rows=SIZE).sample().x,
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("route", ROUTES)
def test_the_pilot_holds_what_is_rare_with_all_its_digits(route, x64):
    with jax.enable_x64(x64):
        rows = ROUTES[route](table())
    assert len(rows) < 1.3 * SIZE
    assert np.sum(~np.isnan(rows[:, 1])) == 9 and rows[:, 2].sum() == 4
    assert np.nanstd(rows[:, 3]) == pytest.approx(1, abs=0.2)
    assert np.sum(rows[:, 4] == 2) == 3


def test_so_does_the_pilot_of_a_traced_table():
    prepare = jax.jit(lambda x: vbmix.prepare(x, schema=SCHEMA, pilot_rows=2 * SIZE).pilot)
    rows = rows_of(prepare(table()))
    assert np.sum(~np.isnan(rows[:, 1])) == 9 and rows[:, 2].sum() == 4


def test_rows_that_are_added_for_a_value_keep_its_share():
    x = np.column_stack([np.arange(N), np.arange(N) % 100 == 3])
    sample = Request(KEY, x, pilot_rows=SIZE).sample()
    assert sample.x[:, 1].sum() >= 30
    assert np.average(sample.x[:, 1], weights=sample.weights) == pytest.approx(0.01, rel=0.05)


def test_a_rarely_observed_column_gets_a_regressions_fills():
    rng = np.random.default_rng(0)
    first = rng.normal(size=17_000)
    truth = 100 + 20 * first + 2 * rng.normal(size=17_000)
    passed_over = np.setdiff1d(
        np.arange(17_000), Request(KEY, np.arange(17_000.0)[:, None]).sample().x
    )
    x = np.column_stack([first, np.full(17_000, np.nan)])
    x[passed_over[::88][:99], 1] = truth[passed_over[::88][:99]]
    imputer = MixtureImputer(2, random_state=0).fit(x)
    lower, upper = imputer.impute_interval(x[:1000])
    assert np.sqrt(np.mean((imputer.transform(x[:1000])[:, 1] - truth[:1000]) ** 2)) < 4
    clusters = MixtureClusterer(random_state=0).fit(x).fit_
    assert np.std(clusters.impute(x[:1000])[:, 1] - truth[:1000]) < 4
    assert np.mean((lower[:, 1] <= truth[:1000]) & (truth[:1000] <= upper[:, 1])) > 0.9


def test_traced_weights_and_labels_lose_no_digits_and_no_class():
    x, labels = table(), np.minimum(np.arange(N) // 19_999, 2)
    with jax.enable_x64(False):
        pilot = jax.jit(lambda *own: vbmix.prepare(x, *own, schema=SCHEMA, pilot_rows=SIZE).pilot)(
            np.ones(N), labels
        )
    assert np.nanstd(rows_of(pilot)[:, 3]) == pytest.approx(1, abs=0.2)
    assert np.sum((np.asarray(pilot.labels) == 2) & (np.asarray(pilot.weights) > 0)) == 2


def test_rows_of_no_weight_neither_set_the_origin_nor_show_a_column():
    x, weights = table()[:, [0, 3]], np.arange(N) > 30_000
    x[~weights, 1] = 0
    with jax.enable_x64(False):
        assert vbmix.prepare(x, weights).origin[1] == pytest.approx(1.7e9)
    x[weights, 1] = np.nan
    with pytest.raises(ValueError, match="Nothing is observed in column 1"):
        vbmix.fit_stream(vbmix.StudentMixture(1), KEY, x, weights=weights)
