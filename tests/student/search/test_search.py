"""The answers of the default fit."""

import numpy as np
import pytest
from sklearn.datasets import load_iris

import vbmix
from tests.tables import KEY, agreement, blank, t_table, two_blobs
from vbmix import StudentMixture
from vbmix.core import loop, search
from vbmix.core.loop import iterate
from vbmix.core.pytree import stack
from vbmix.core.run import Budget
from vbmix.student.search import moves

pytestmark = pytest.mark.xdist_group("t table")


@pytest.mark.parametrize(
    "kind", ["uniform", "decimal point", "code", "code in one column", "cauchy"]
)
def test_outliers_take_no_cluster_and_are_flagged(kind):
    x, labels = t_table(df=30, missing=0)
    rng = np.random.default_rng(1)
    cells = np.arange(45), rng.integers(4 if kind != "code in one column" else 1, size=45)
    if kind == "uniform":
        x[:45] = rng.uniform(-60, 60, (45, 4))
    elif kind == "cauchy":
        x[:45] += 20 * rng.standard_cauchy((45, 4))
    else:
        x[cells] = 10 * (x[cells] + 1) if kind == "decimal point" else 9999
    x[45:] = blank(x[45:], 0.2)
    fit = vbmix.fit(StudentMixture(3), KEY, x)
    assert agreement(fit.predict(x)[45:], labels[45:]) > 0.95
    flags = np.asarray(fit.outliers(x).flag)
    assert flags[:45].mean() > 0.75 and flags[45:].mean() < 0.03


@pytest.mark.parametrize("prune", [True, False])
def test_spare_components_empty_themselves(prune):
    x, labels = t_table()
    fit = vbmix.fit(StudentMixture(8, prune=prune), KEY, x).largest_first()
    assert fit.n_clusters == 3 and not np.any(fit.weights[3:])
    assert agreement(fit.predict(x), labels) > 0.9


def test_the_background_leaves_a_small_diffuse_cluster_alone():
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, 2], [440, 435, 25])
    centres, spreads = np.array([[0, 0, 0, 0], [8, 0, 0, 8], [4, 14, 14, 0]]), np.array([1, 1, 3])
    x = blank(centres[labels] + spreads[labels, None] * rng.normal(size=(900, 4)), 0.2)
    for model in (StudentMixture(3), StudentMixture(8, prune=True)):
        fit = vbmix.fit(model, KEY, x)
        assert (fit.n_clusters, fit.background_weight) == (3, 0)


def test_a_split_rescues_two_clusters_that_share_a_component():
    x, labels = t_table()
    model, data = StudentMixture(8, prune=True), vbmix.prepare(x)
    state = vbmix.fit(model, KEY, data).largest_first().state
    budget = Budget(1, 1000, True)
    stuck = iterate(model, state.replace(active=np.arange(9) < 2), data, 1e-6, budget)
    split = model.move(KEY, stuck.state, data, moves.schedule(model).index((-1, -1, 0, 0)))
    freed = iterate(model, split, data, 1e-6, budget)
    assert freed.objective > stuck.objective + 100
    assert agreement(vbmix.StudentFit(model, **vars(freed)).predict(x), labels) > 0.9


def test_an_explicit_count_keeps_clusters_that_touch():
    x, labels = load_iris(return_X_y=True)
    assert agreement(vbmix.fit(StudentMixture(3), KEY, x).predict(x), labels) > 0.85


def test_a_few_labels_name_the_classes_and_the_rest_form_a_new_one():
    x, truth = t_table()
    labels = np.where((np.arange(900) < 30) & (truth < 2), truth, -1)
    fit = vbmix.fit(StudentMixture(6, components_per_class=2), KEY, x, labels=labels)
    assert fit.predict_proba(x).shape == (900, 3)
    assert np.mean(np.asarray(fit.predict(x)) == truth) > 0.95
    with pytest.raises(ValueError, match="n_components of at least 3"):
        vbmix.fit(StudentMixture(2), KEY, x, labels=truth)


def test_batches_seen_once_approach_the_full_fit():
    x = t_table(n=9000)[0]
    model = StudentMixture(3)
    first = online = vbmix.fit(model, KEY, x[:900])
    for batch in np.split(x[900:], 9):
        online = online.partial_fit(batch)
    full = vbmix.fit(model, KEY, x)
    shortfalls = [
        np.mean(np.asarray(full.log_prob(x) - fit.log_prob(x))) for fit in (first, online)
    ]
    assert shortfalls[1] < min(0.01, shortfalls[0] / 3)
    assert online.state.counts.sum() == pytest.approx(np.sum(~np.isnan(x).all(axis=1)))


@pytest.mark.xdist_group("student")
def test_a_pattern_first_seen_at_prediction_is_conditioned_on():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1)) * [1, 2] + rng.normal(size=(400, 2)) * [0, 0.05]
    fit = vbmix.fit(StudentMixture(2), KEY, x)
    assert fit.impute([[1.5, np.nan]])[0, 1] == pytest.approx(3, abs=0.05)

    whole, labels = two_blobs(gaps=False)
    integers = np.round(100 * whole).astype(int)
    assert agreement(vbmix.fit(StudentMixture(2), KEY, integers).predict(integers), labels) == 1


@pytest.mark.parametrize("n_rows", [1, 2, 10])
def test_fewer_rows_than_columns_or_components_give_a_finite_fit(n_rows):
    x = np.random.default_rng(0).normal(size=(n_rows, 20))
    fit = vbmix.fit(StudentMixture(3), KEY, x)
    assert fit.converged and np.isfinite(fit.log_prob(x + 1)).all()


def test_dropping_slow_trials_saves_passes_and_keeps_the_winner(monkeypatch):
    x, passes = t_table()[0], []

    def counted(racing):
        def iterate(*arguments, **options):
            run = loop.iterate(*arguments[: None if racing else 6], **options)  # the goal is last
            passes[-1] += int(run.n_iter)
            return run

        passes.append(0)
        monkeypatch.setattr(search, "iterate", iterate)
        return float(vbmix.fit(StudentMixture(8, prune=True), KEY, x).objective)

    assert counted(racing=True) == pytest.approx(counted(racing=False), abs=0.5)
    assert passes[0] < 0.9 * passes[1]


def test_progress_is_reported_only_inside_the_block(capsys):
    x, heard = t_table()[0], []
    with vbmix.show_progress(heard.append):
        vbmix.fit(StudentMixture(3), KEY, x, n_init=3)
    vbmix.fit(StudentMixture(3), KEY, x, n_init=3)
    assert heard[:3] == ["Start 2 of 3", "Start 3 of 3", "Move 1"] and heard.count("Move 1") == 1
    assert not capsys.readouterr().err
    with vbmix.show_progress():
        vbmix.fit(StudentMixture(3), KEY, x, n_init=3)
    assert "Start 3 of 3" in capsys.readouterr().err


def test_a_subclass_keeps_its_own_starts():
    class OneComponent(StudentMixture):
        def start(self, key, data, number):
            state = super().start(key, data, number)
            return state.replace(active=state.active.at[1:-1].set(False))

    data = vbmix.prepare(t_table()[0])
    own, usual = (kind(3).init(KEY, data) for kind in (OneComponent, StudentMixture))
    assert own.active[:-1].tolist() == [True, False, False] and usual.active.all()
    np.testing.assert_allclose(own.posterior.mean, usual.posterior.mean, atol=1e-9)


def test_the_best_of_a_batch_is_the_one_that_the_search_would_choose():
    fit = vbmix.fit(StudentMixture(3), KEY, t_table()[0])
    fewer = fit.state.replace(active=fit.state.active.at[0].set(False))
    for gain, n_clusters in ((1.0, 3), (100.0, 2)):
        batch = stack([fit, fit.replace(state=fewer, objective=fit.objective + gain)])
        assert batch.best().n_clusters == n_clusters


def test_a_pruned_fit_as_a_start_does_not_prune():
    x = t_table()[0]
    cold = vbmix.fit(StudentMixture(3), KEY, x)
    sparse = cold.state.prior.replace(concentration=np.full(4, 1e-4))
    one = cold.state.replace(prior=sparse, active=np.array([True, False, False, False]))
    assert vbmix.fit(cold.model, KEY, x, start=cold.replace(state=one)).n_clusters == 3
