"""The jobs as functions: they answer as the estimators do, trace, and are saved whole."""

import jax
import numpy as np
import pandas as pd
import pytest

import vbmix
from tests.tables import KEY, blank, wrong_cells
from vbmix import estimators

pytestmark = pytest.mark.xdist_group("functions")

RNG = np.random.default_rng(0)
NUMBERS, GROUP, _ = wrong_cells(share=0)
NUMBERS = np.column_stack([NUMBERS[:, :2], np.exp(NUMBERS[:, 1] / 3)])
KIND = np.array(["a", "b", "c", None])[
    np.where(RNG.random(400) < 0.1, 3, GROUP + (RNG.random(400) < 0.3))
]
FRAME = pd.DataFrame(blank(NUMBERS, 0.1), columns=["u", "v", "w"]).assign(kind=KIND)
X, LABELS = vbmix.Schema.infer(FRAME).encode(FRAME), 3 + 4 * GROUP
# The function and its further arguments, its estimator, and the method of each.
JOBS = {
    "clusters": ((2,), estimators.MixtureClusterer(2), "predict_proba", "predict_proba"),
    "imputer": ((), estimators.MixtureImputer(), "impute", "transform"),
    "detector": ((), estimators.MixtureOutlierDetector(), "log_p_value", "score_samples"),
    "classifier": ((LABELS,), estimators.MixtureClassifier(), "predict_proba", "predict_proba"),
}


@pytest.fixture(scope="module")
def results():
    with jax.enable_x64(False):  # they must not rely on the caller's mode
        return {job: getattr(vbmix, f"fit_{job}")(KEY, FRAME, *JOBS[job][0]) for job in JOBS}


@pytest.mark.parametrize("job", JOBS)
def test_the_estimator_and_a_saved_copy_give_the_same_answers(job, results, tmp_path):
    _, estimator, method, theirs = JOBS[job]
    expected = getattr(results[job], method)(FRAME[FRAME.columns[::-1]])
    found = getattr(estimator.set_params(random_state=0).fit(FRAME, LABELS), theirs)(FRAME)
    found = estimator.schema_.encode(found) if job == "imputer" else found
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    vbmix.save(tmp_path / "result", estimator.result_)
    loaded = vbmix.load(tmp_path / "result")
    np.testing.assert_allclose(getattr(loaded, method)(X), expected, rtol=1e-9)


@pytest.mark.parametrize("job", JOBS)
def test_it_traces_in_32_bits_with_the_gradient_of_finite_differences(job, results):
    result, method = results[job], JOBS[job][2]
    rows, step = X[:64] + 0.0123 * np.eye(4)[0], np.eye(4)[:1]  # off the knots
    blend = np.random.default_rng(1).normal(size=(1, 4))

    def by_row(found):
        return found if found.ndim == 1 else (found * blend[:, : found.shape[1]]).sum(axis=1)

    def answer(result, rows):
        found = getattr(result, method)(rows)
        return by_row(found).sum(), found

    with jax.enable_x64(False):
        traced = jax.jit(jax.vmap(jax.grad(answer, 1, has_aux=True), (None, 0)))
        slope, found = (np.asarray(part)[0] for part in traced(result, rows[None]))
    np.testing.assert_allclose(found, answer(result, rows)[1], rtol=1e-3, atol=2e-3)
    size, tolerance = 1e-6, 0.05
    above, below = (by_row(answer(result, rows + sign * size * step)[1]) for sign in (1, -1))
    expected = np.asarray(above - below) / 2 / size
    assert np.isfinite(slope).all() and not slope[np.isnan(rows)].any()
    assert np.linalg.norm(slope[:, 0] - expected) < tolerance * np.linalg.norm(expected) + 1e-4


def test_spreads_intervals_and_draws_trace_too(results):
    imputer, rows = results["imputer"], X[:64]

    def answers(key, rows):
        spreads = imputer.impute_sd(rows), *imputer.impute_interval(rows, 0.8)
        return *spreads, *imputer.impute_multiple(key, rows, 3)

    np.testing.assert_allclose(jax.jit(answers)(KEY, rows), answers(KEY, rows), atol=1e-5)


def test_whole_numbers_come_back_as_labels_and_p_values_are_probabilities(results):
    assert np.mean(results["classifier"].predict(FRAME) == LABELS) > 0.95
    assert results["classifier"].classes == ("3", "7")
    p_value = results["detector"].p_value(FRAME)
    assert 0.05 < np.mean(p_value < 0.2) < 0.25 and p_value.max() <= 1


def test_a_new_level_is_at_least_as_rare_as_any_and_its_cell_is_flagged(results):
    detector, rows = results["detector"], FRAME.dropna()[:64]
    new = rows.assign(kind="z")
    seen = np.min([detector.p_value(rows.assign(kind=level)) for level in "abc"], axis=0)
    assert (detector.p_value(new) <= np.maximum(seen, 1 / 300)).all()
    assert detector.cells(new).flag[:, 3].all() and detector.outliers(new).flag.all()
    codes = detector.base_fit.schema.encode(new, keep_unseen=True)
    estimator = JOBS["detector"][1].set_params(random_state=0).fit(FRAME)
    np.testing.assert_allclose(estimator.score_samples(new), detector.log_p_value(codes))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: vbmix.fit_imputer(0, X), TypeError, "key must be"),
        (lambda: jax.jit(vbmix.fit_detector)(KEY, X), TypeError, "runs on the host"),
        (lambda: vbmix.fit_imputer(KEY, X + 1, categorical=[3]), ValueError, "codes from 0"),
        (lambda: vbmix.fit_clusters(KEY, X, 0), ValueError, "n_clusters"),
        (lambda: vbmix.fit_clusters(KEY, X, weights=[1]), ValueError, "weights"),
        (lambda: vbmix.fit_imputer(KEY, X * [1, np.nan, 1, 1]), ValueError, "column 1"),
        (lambda: vbmix.fit_classifier(KEY, X, LABELS[1:]), ValueError, "one for each row"),
        (lambda: vbmix.fit_classifier(KEY, X, LABELS / 2), ValueError, "not measurements"),
        (lambda: vbmix.fit_classifier(KEY, X, [None] * 400), ValueError, "No row has a label"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_indicators_are_scikit_learns(output):
    from sklearn.impute import SimpleImputer

    frame = FRAME.assign(u=NUMBERS[:, 0])
    ours = estimators.MixtureImputer(add_indicator=True, random_state=0)
    theirs = SimpleImputer(add_indicator=True).fit(frame.assign(kind=X[:, 3]))
    found = ours.set_output(transform=output).fit_transform(frame)
    assert ours.get_feature_names_out().tolist() == theirs.get_feature_names_out().tolist()
    np.testing.assert_array_equal(np.asarray(found)[:, 4:].astype(bool), np.isnan(X[:, 1:]))
    assert output == "default" or list(found.columns)[-1] == "missingindicator_kind"
