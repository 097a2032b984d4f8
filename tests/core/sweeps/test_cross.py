"""Folds, and the fits that leave them out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vbmix
from tests.tables import KEY, blank, two_blobs
from vbmix.core.sweeps.folds import deal
from vbmix.core.sweeps.members import without_rows

pytestmark = pytest.mark.xdist_group("student")

MODEL, RNG = vbmix.StudentMixture(2), np.random.default_rng(0)
X, LABELS = two_blobs(sizes=(280, 120))
ONES = np.ones(400)


@pytest.fixture(params=["host", "traced"])
def folds(request):
    def dealt(x, labels=None, groups=None):
        return deal(KEY, x, 5, np.ones(len(x)), labels, groups)

    own = dealt if request.param == "host" else jax.jit(dealt)
    return lambda *given, **named: np.asarray(own(*given, **named))


def test_classes_and_a_scarce_column_are_spread_evenly(folds):
    labels = np.where(np.arange(400) % 80, 0, 1)
    assert sorted(folds(two_blobs(gaps=False)[0], labels)[labels == 1]) == [0, 1, 2, 3, 4]
    scarce = np.column_stack([X, np.where(labels, 1.5, np.nan)])
    assert sorted(folds(scarce)[labels == 1]) == [0, 1, 2, 3, 4]
    assert np.bincount(folds(scarce)).tolist() == [80] * 5


def test_copies_and_groups_share_a_fold_but_rows_that_repeat_by_chance_do_not(folds):
    source = RNG.integers(150, size=400)
    for fold in (folds(X[source] * [1e30, 1]), folds(X, groups=source)):
        assert len(set(zip(source, fold, strict=True))) == len(set(source))
        assert np.bincount(fold).min() > 55
    assert np.bincount(folds(RNG.integers(2, size=(400, 2)) * 1.0)).tolist() == [80] * 5


def test_groups_may_be_text_or_fractions():
    names = np.array([f"patient {number % 7}" for number in range(400)], object)
    for groups in (names, np.arange(400) % 7 / 10):
        fold = deal(KEY, X, 5, ONES, None, groups)
        assert (fold[7:] == fold[:-7]).all() and len(set(fold)) == 5


def test_a_fold_left_out_is_a_fold_of_weight_zero():
    weights, labels = RNG.integers(1, 4, 400), np.where(np.arange(400) % 9, -1, LABELS)
    given = {"labels": labels, "n_init": 1, "tol": 1e-11}
    held = vbmix.cross_fit(MODEL, KEY, X, weights=weights, **given)
    alone = vbmix.fit(MODEL, KEY, X, weights=weights * (held.fold != 2), **given)
    assert float(held.fits[2].objective) == pytest.approx(float(alone.objective), abs=1e-4)


def test_a_pilot_loses_the_same_rows():
    x = np.column_stack([np.arange(2000.0), RNG.normal(size=2000)])
    data = without_rows(vbmix.prepare(blank(x, [0, 0.2]), pilot_rows=300), np.arange(2000) % 5 == 0)
    for own, size in ((data, 1600), (data.pilot, pytest.approx(240, abs=25))):
        kept = np.asarray(own.values)[:, 0][np.asarray(own.weights) > 0]
        assert np.all(kept % 5 > 0) and len(kept) == own.total_weight == size


def test_its_gradient_is_that_of_central_differences_and_it_traces_to_the_same_answer():
    model = vbmix.StudentMixture(1, tails="fixed", df=4, background=False)
    x, direction = X[:60], RNG.normal(size=(60, 2))

    def total(step):
        return vbmix.cross_fit(
            model, KEY, x + step * direction, 3, n_init=1, tol=1e-13
        ).log_prob.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(0.0)
    assert float(value) == pytest.approx(float(total(0.0)), rel=1e-9)
    assert float(slope) == pytest.approx(float(total(1e-4) - total(-1e-4)) / 2e-4, rel=2e-3)


def test_sizes_are_vmapped_and_one_out_of_range_is_a_status():
    def score(size):
        held = vbmix.cross_fit(MODEL, KEY, X, 3, n_active=size, n_init=1)
        return held.log_prob.sum(), held.fits.status.max()

    scores, statuses = jax.jit(jax.vmap(score))(jnp.arange(4))
    assert statuses.tolist() == [3, 0, 0, 3] and np.isnan(scores[::3]).all()
    assert scores[2] > scores[1] + 100


@pytest.mark.parametrize(
    ("x", "given", "error", "message"),
    [
        (X, {"n_folds": 1}, ValueError, "at least 2"),
        (X[:4], {}, ValueError, "4 distinct rows or groups are too few for 5"),
        (X, {"groups": LABELS}, ValueError, "2 distinct rows or groups"),
        (X, {"groups": LABELS[1:]}, ValueError, "one for each row"),
        (X, {"groups": [None, *range(399)]}, ValueError, "missing in row 0"),
        (np.c_[X, [1] + [np.nan] * 399], {}, ValueError, "Column 2 is observed in one fold only"),
        (vbmix.BinCounts.from_rows(X), {}, TypeError, "needs the rows themselves"),
    ],
)
def test_bad_arguments_are_named(x, given, error, message):
    with pytest.raises(error, match=message):
        vbmix.cross_fit(MODEL, KEY, x, **given)
