"""Folds, groups and kinds of weight, and the detector's p-values on rows that it never saw."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import vbmix
from tests.tables import KEY, blank, wrong_cells
from vbmix import estimators
from vbmix.jobs.detect.conformal import _survival_curve, log_tails
from vbmix.jobs.members import conditionals
from vbmix.jobs.members.cross_fitting import CrossFitter, into_folds, sparing_scarce_columns
from vbmix.jobs.request import Request
from vbmix.student.predict.density_level import log_p_value

pytestmark = pytest.mark.xdist_group("four columns")

X, LABELS, _ = wrong_cells(share=0)
WEIGHTS = np.random.default_rng(0).uniform(10_000, 30_000, 400)


def test_a_member_knows_nothing_of_its_fold_but_the_units():
    sample, folds = into_folds(Request(KEY, X))
    shuffled = sample.x.copy()
    shuffled[folds == 0] = np.random.default_rng(0).permuted(shuffled[folds == 0], axis=0)

    def correlations(x, fold):
        request, model = sample.replace(source=x), vbmix.StudentMixture(2)
        fitter = CrossFitter(request, model, request.prepared(), folds, np.zeros(400, bool))
        return fitter.fit(fold, 0, 1, 100).scales[0]

    np.testing.assert_allclose(correlations(shuffled, 0), correlations(sample.x, 0), rtol=1e-3)
    assert not np.allclose(correlations(shuffled, 1), correlations(sample.x, 1), rtol=0.05)


def test_groups_and_copies_share_a_fold_and_a_scarce_column_keeps_its_rows():
    sample, folds = into_folds(Request(KEY, X, groups=np.arange(400) // 8))
    assert all(len(set(folds[sample.groups == group])) == 1 for group in range(50))
    assert np.bincount(folds).tolist() == [80] * 5
    assert len(into_folds(Request(KEY, np.vstack([X, X])))[1]) == 400
    observed = np.column_stack([np.ones(400, bool), np.arange(400) < 3])
    assert np.flatnonzero(sparing_scarce_columns(folds, observed) < 0).tolist() == [0, 1, 2]


def test_rows_that_repeat_by_chance_are_in_every_fold():
    sample, folds = into_folds(Request(KEY, 1.0 * (X[:, :1] > 0)))
    np.testing.assert_allclose(np.bincount(folds, sample.weights), 80)
    sample, folds = into_folds(Request(KEY, np.where(np.arange(400)[:, None] < 30, 0, X)))
    assert sorted(folds[~sample.x.any(axis=1)]) == [0, 1, 2, 3, 4]
    answers = np.random.default_rng(0).integers(5, size=(60, 30)).astype(float)
    assert len(into_folds(Request(KEY, answers, weights=np.full(60, 5)))[1]) == 60


@pytest.mark.parametrize(
    ("function", "estimator", "arguments", "method"),
    [
        (vbmix.fit_clusters, estimators.MixtureClusterer(2), (2,), "predict_proba"),
        (vbmix.fit_imputer, estimators.MixtureImputer(), (), "impute_sd"),
        (vbmix.fit_detector, estimators.MixtureOutlierDetector(), (), "p_value"),
        (vbmix.fit_classifier, estimators.MixtureClassifier(), (LABELS,), "predict_proba"),
    ],
)
def test_survey_weights_are_worth_their_effective_size(function, estimator, arguments, method):
    x, groups = blank(X, 0.15), np.arange(400) // 2
    kish = WEIGHTS * WEIGHTS.sum() / np.sum(WEIGHTS**2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        expected = getattr(function(KEY, x, *arguments, weights=kish, groups=groups), method)(x)
        estimator.set_params(random_state=0, weight_type="survey").fit(x, LABELS, WEIGHTS, groups)
        np.testing.assert_allclose(getattr(estimator.result_, method)(x), expected, atol=0.02)
        with pytest.raises(UserWarning, match=r'400 rows count as .*weight_type="survey"'):
            function(KEY, x, *arguments, weights=WEIGHTS)
    with pytest.raises(ValueError, match="weight_type must be"):
        function(KEY, x, *arguments, weight_type="sampling")
    with pytest.raises(ValueError, match=r"groups must have shape \(400,\)"):
        function(KEY, x, *arguments, groups=[1, 2])
    with pytest.raises(ValueError, match="all the rows in one group"):
        function(KEY, x, *arguments, groups=np.zeros(400))
    assert estimator.get_metadata_routing().fit.requests["groups"] is False


def test_p_values_are_ranks_until_outliers_would_hide_one_another():
    scores = np.sqrt(-np.log(np.random.default_rng(0).random(500)))
    knots, log_shares, _ = _survival_curve(scores, np.ones(500))
    ranked = np.sum(scores >= knots[:, None], axis=1) / 501
    np.testing.assert_allclose(np.exp(log_shares[ranked > 0.1]), ranked[ranked > 0.1])
    np.testing.assert_allclose(np.exp(log_shares), ranked, rtol=0.1)
    scores[:25] = 8
    knots, log_shares, _ = _survival_curve(scores, np.ones(500))
    assert np.interp(8, knots, log_shares) < np.log(1e-4)
    rare_level = np.sqrt(-np.log(np.repeat([0.9999, 0.08], [460, 40])))
    assert _survival_curve(rare_level, np.ones(500))[1].min() > np.log(0.05)


def test_false_alarms_are_as_stated_with_few_rows_to_a_column():
    shares = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(560, 3)) @ rng.normal(size=(3, 16)) + rng.normal(size=(560, 16))
        p_value = vbmix.fit_detector(KEY, x[:60]).p_value(x[60:])
        shares.append([np.mean(p_value < level) for level in (0.01, 0.2)])
    rare, common = np.mean(shares, axis=0)
    assert rare < 0.015 and common == pytest.approx(0.2, abs=0.06)


def test_a_long_tail_is_not_wrong_but_a_cell_that_its_row_rules_out_is():
    rng = np.random.default_rng(0)
    x = np.exp(4 + 2.4 * rng.normal(size=(400, 1)) + 0.4 * rng.normal(size=(400, 4))).round()
    row = np.argsort(x[:, 0])[150]
    truth, x[row, 1] = x[row, 1], 1000 * x[row, 1]
    assert x[row, 1] < x[:, 1].max()
    detector = vbmix.fit_detector(KEY, x)
    for cells in (detector.cells(x), vbmix.fit_imputer(KEY, x).cell_model.cells(x)):
        assert np.argwhere(cells.flag).tolist() == [[row, 1]]
        assert 1 / 3 < cells.expected[row, 1] / truth < 3


def test_one_gross_cell_is_read_as_a_gap_by_the_classifier():
    classifier, new = vbmix.fit_classifier(KEY, X, LABELS), wrong_cells(1, share=0)[0]
    one = np.arange(4) == np.arange(400)[:, None] % 4
    gross, gaps = (classifier.predict_proba(np.where(one, cell, new)) for cell in (1000, np.nan))
    np.testing.assert_allclose(gross, gaps)
    assert classifier.predict_proba(new + 1000 * np.array([1, -1, 1, -1])).max() < 0.6


def test_labels_come_back_as_they_were_given():
    signed = 2 * LABELS - 1
    assert np.mean(vbmix.fit_classifier(KEY, X, signed).predict(X) == signed) > 0.95
    partly = np.where(np.arange(400) % 3, LABELS + 1, -1)
    assert vbmix.fit_classifier(KEY, X, partly).classes == ("1", "2")
    estimator = estimators.MixtureClassifier(random_state=0).fit(X, LABELS + 1)
    np.testing.assert_array_equal(estimator.result_.predict(X), estimator.predict(X))


@pytest.mark.parametrize("unit", [1e39, 1e-39])
def test_units_beyond_float32_change_nothing_in_jaxs_default_mode(unit):
    x = X * [unit, 1, 1, 1]
    for fit in (
        lambda x: vbmix.fit_clusters(KEY, x, 2),
        lambda x: vbmix.fit_classifier(KEY, x, LABELS),
    ):
        plain = fit(X)
        expected = plain.predict_proba(X), plain.log_prob(X) - np.log(unit), np.array(plain.means)
        with jax.enable_x64(False):
            found = (own := fit(x)).predict_proba(x), own.log_prob(x), own.means / [unit, 1, 1, 1]
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=0.02)


def test_a_row_with_a_gross_cell_is_an_outlier_however_many_sound_cells_it_has():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(800, 1)) + 0.3 * rng.normal(size=(800, 4))
    detector, new = vbmix.fit_detector(KEY, x[:400]), x[400:]
    assert detector.outliers(new).flag.mean() < 0.025
    new[np.arange(400), np.arange(400) % 4] += 3.5
    gross = np.abs(detector.cells(new).deviation).max(axis=1) > 7
    assert gross.mean() > 0.7
    assert detector.outliers(new).flag[gross].all()


def test_a_long_table_gets_the_answers_that_its_rows_get_alone(monkeypatch):
    x = blank(wrong_cells(share=0.002)[0], 0.15)
    methods = vbmix.fit_imputer(KEY, x).impute, vbmix.fit_detector(KEY, x).log_p_value
    short = [method(x) for method in methods]
    monkeypatch.setattr(conditionals, "_CHUNK_ROWS", 150)
    monkeypatch.setattr(conditionals, "_LONG", 75)
    for method, expected in zip(methods, short, strict=True):
        np.testing.assert_allclose(method(x), expected, rtol=1e-6, atol=1e-8)


def test_members_that_are_scored_together_get_the_tails_that_each_gets_alone():
    x = blank(wrong_cells(share=0.002)[0], 0.15)
    members = vbmix.fit_detector(KEY, x).members[1:8]
    shifted = members[2].state.replace(frame=members[2].frame.replace(centre=np.ones(4)))
    members = (*members, members[2].replace(state=shifted))  # other units cannot be packed
    alone = np.array([log_p_value(member, x) for member in members])
    np.testing.assert_allclose(log_tails(members, x), alone, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(log_tails(members, x, np.arange(5, 9)), alone[:, 5:9], rtol=1e-6)


def test_the_classifier_learns_its_powers_from_patients_that_it_never_saw():
    rng = np.random.default_rng(0)
    patient = np.arange(400) // 20
    x = rng.normal(size=(20, 4))[patient] + 0.05 * rng.normal(size=(400, 4))
    new = rng.normal(size=(400, 4))  # the label says nothing of a new patient
    sureness = [
        np.max(vbmix.fit_classifier(KEY, x, patient % 2, groups=own).predict_proba(new), 1).mean()
        for own in (None, patient)
    ]
    assert sureness[1] < 0.65 < sureness[0]


def test_a_detector_reads_a_new_frame_with_its_marks():
    frame = pd.DataFrame(wrong_cells(share=0)[0], columns=list("abcd"))
    marked, gappy = (frame.assign(a=frame.a.mask(frame.index < 40, own)) for own in (-77, np.nan))
    detector = vbmix.fit_detector(KEY, marked, schema={"a": vbmix.Column(missing=-77)})
    np.testing.assert_array_equal(detector.p_value(marked), detector.p_value(gappy))
