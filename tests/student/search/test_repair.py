"""What the search undoes in a trial, and the size that `n_active` holds it to."""

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import KEY, blank, t_table
from vbmix import StudentMixture

pytestmark = pytest.mark.xdist_group("t table")

X, LABELS = t_table()


@pytest.fixture(scope="module")
def fit():
    return vbmix.fit(StudentMixture(8), KEY, X).largest_first()


def with_fourth(fit, mean, rows):
    """The state with a fourth component, which is the first but for its mean and size."""
    q = jax.tree.map(
        lambda field: np.asarray(field)[np.r_[0:3, 0, 4 : len(field)]], fit.state.posterior
    )
    q.mean[3], q.log_concentration[3] = mean, np.log(1 + rows)
    return fit.state.replace(posterior=q, active=np.r_[[True] * 4, [False] * 5])


def test_a_sound_state_needs_no_repair(fit):
    assert not fit.model.repair(fit.state, vbmix.prepare(X))[1]


def test_a_component_of_one_row_gives_way_to_the_background(fit):
    state, changed = fit.model.repair(with_fourth(fit, 9, 1), vbmix.prepare(X))
    assert changed and state.active.tolist() == [True] * 3 + [False] * 5 + [True]


@pytest.mark.parametrize("column", [0, 3])
def test_a_mean_that_rests_on_no_cells_is_taken_from_the_cluster_that_it_copies(fit, column):
    own = np.asarray(fit.state.posterior.mean[0])
    copy = with_fourth(fit, own + 0.01 + 40 * np.eye(4)[column], 100)
    state, changed = fit.model.repair(copy, vbmix.prepare(X))
    assert changed and state.active[3]
    np.testing.assert_allclose(state.posterior.mean[3], own + 0.01 * (np.arange(4) != column))
    np.testing.assert_array_equal(state.posterior.mean[:3], copy.posterior.mean[:3])


def test_a_cluster_in_which_a_column_is_never_recorded_keeps_its_rows():
    x = np.where((LABELS == 2)[:, None] & (np.arange(4) == 1), np.nan, X)
    found = vbmix.fit(StudentMixture(3), KEY, x)
    assert found.converged and np.allclose(found.weights, 1 / 3, atol=0.04)


def test_half_the_cells_missing_and_outliers_leave_no_wild_fills_eagerly_or_traced():
    """Tight clusters, of which 0.3 copied one around an outlier's cell."""

    def table(seed):
        rng = np.random.default_rng(seed)
        whole = rng.normal(size=(6, 4))[rng.integers(6, size=900)] + 0.05 * rng.normal(
            size=(900, 4)
        )
        whole[:135] = rng.uniform(-10, 10, (135, 4))
        return blank(whole, 0.5, seed)

    model, tables = StudentMixture(8), np.stack([table(seed) for seed in range(8)])
    fits = vbmix.fit_many(model, KEY, tables)
    for one in fits:
        assert np.abs(np.asarray(one.means)[np.asarray(one.weights) > 0]).max() < 4
    for one, x in zip(fits[:2], tables, strict=False):
        assert float(vbmix.fit(model, KEY, x).objective) == pytest.approx(
            float(one.objective), abs=0.1
        )


@pytest.mark.parametrize(
    ("settings", "labels"),
    [({}, None), ({"covariance": "tied", "prune": True}, np.where(np.arange(900) % 9, -1, LABELS))],
    ids=["plain", "labelled"],
)
def test_n_active_has_the_bound_of_a_model_of_that_size(settings, labels):
    given = {"labels": labels, "tol": 1e-9} | ({} if labels is None else {"n_init": 1})
    small = vbmix.fit(StudentMixture(3, **settings), KEY, X, **given)
    roomy = vbmix.fit(StudentMixture(8, **settings), KEY, X, n_active=3, **given)
    assert float(roomy.objective) == pytest.approx(float(small.objective), abs=1e-3)
    assert not np.any(roomy.weights[3:]) and abs(roomy.bic(X) - small.bic(X)) < 0.05


def test_no_move_or_start_goes_past_n_active_and_a_saved_fit_keeps_it(fit, tmp_path):
    for start in (None, fit, np.asarray(fit.means)):
        found = vbmix.fit(fit.model, KEY, X, n_active=2, start=start)
        assert found.converged and found.n_clusters == 2
    vbmix.save(tmp_path / "fit", found)
    assert vbmix.load(tmp_path / "fit").model.n_active == 2
    with pytest.raises(ValueError, match="takes n_active of at least 3"):
        vbmix.fit(fit.model, KEY, X, n_active=2, labels=LABELS)
