"""Far rows, micro-clusters and wrong cells, through the jobs."""

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import vbmix
from tests.tables import KEY, agreement, blank, wrong_cells
from vbmix.estimators import (
    MixtureClassifier,
    MixtureClusterer,
    MixtureImputer,
    MixtureOutlierDetector,
    StudentMixture,
)
from vbmix.student.predict.density_level import log_p_value

pytestmark = pytest.mark.xdist_group("four columns")

NORMAL = np.random.default_rng(0).normal(size=(400, 4))


def moved(count, distance):
    way = np.random.default_rng(count).normal(size=(count, 4))
    x = NORMAL.copy()
    x[:count] += distance * way / np.linalg.norm(way, axis=1, keepdims=True)
    return x


@pytest.mark.parametrize("distance", [15, 100, 1000])
@pytest.mark.parametrize("count", [1, 3, 10, 20])
def test_scattered_far_rows_are_flagged_and_drag_nothing(count, distance):
    x = moved(count, distance)
    mixture = StudentMixture(random_state=0).fit(x)
    flag = mixture.outliers(x).flag
    assert mixture.n_clusters_ == 1 and flag[:count].all() and flag[count:].mean() < 0.02
    np.testing.assert_allclose(mixture.means_[0], x[count:].mean(axis=0), atol=0.03)
    np.testing.assert_allclose(mixture.covariances_[0], np.cov(x[count:].T), atol=0.2)


def test_a_named_count_goes_to_the_clusters_and_a_far_row_gets_no_confident_label():
    labels = np.repeat([0, 1], 200)
    x = moved(8, 200) + 3 * labels[:, None]
    for estimator in (MixtureClusterer(2, random_state=0), MixtureClassifier(1, random_state=0)):
        proba = estimator.fit(x, labels).predict_proba(x)
        assert proba[:8].max() < 0.6 and agreement(proba.argmax(axis=1)[8:], labels[8:]) > 0.95


def test_the_further_out_the_surer():
    detector = MixtureOutlierDetector(random_state=0).fit(moved(5, 100))
    x = NORMAL.copy()
    x[:9] = np.geomspace(3, 3e5, 9)[:, None] * [1, -1, 1, 1]
    scores = detector.score_samples(x)[:9]
    assert (np.diff(scores) < 0).all() and scores[0] < detector.offset_


def test_the_level_can_change_after_fitting():
    detector = MixtureOutlierDetector(random_state=0).fit(NORMAL).set_params(level=0.2)
    flagged = detector.predict(NORMAL) == -1
    np.testing.assert_array_equal(flagged, detector.outliers(NORMAL).flag)
    assert detector.offset_ == np.log(0.2) and 0.1 < flagged.mean() < 0.3
    detector.offset_ = 1.0
    assert (detector.predict(NORMAL) == -1).all()


def test_a_tight_micro_cluster_ranks_first():
    x = NORMAL.copy()
    x[:20] = 3 + 0.2 * x[:20]
    scores = MixtureOutlierDetector(random_state=0).fit(x).score_samples(x)
    assert roc_auc_score(np.arange(400) < 20, -scores) > 0.98


def test_rows_with_different_gaps_are_comparable():
    x = wrong_cells(share=0)[0]
    detector = MixtureOutlierDetector(random_state=0).fit(x)
    new = np.vstack([wrong_cells(seed, share=0)[0] for seed in range(1, 6)])
    for columns in ([], [0], [1, 3]):
        rows = np.where(np.isin(np.arange(4), columns), np.nan, new)
        assert np.mean(detector.score_samples(rows) < np.log(0.2)) == pytest.approx(0.2, abs=0.07)


def test_the_tail_of_the_density_is_uniform_for_the_models_own_rows():
    x = NORMAL + 12 * (np.arange(400) < 40)[:, None]
    fit = vbmix.fit(vbmix.StudentMixture(2), KEY, x)
    draws, clusters = map(np.asarray, fit.sample_with_labels(KEY, 2000))
    tail = np.exp(log_p_value(fit, blank(draws, 0.15)))
    assert stats.kstest(tail, "uniform").statistic < 0.04
    assert np.median(tail[clusters == np.argmin(fit.weights)]) < 0.2


def test_every_job_minds_cells_when_many_are_wrong_and_only_then():
    (x, labels, wrong), clean = wrong_cells(), wrong_cells(share=0)[0]
    jobs = [MixtureClusterer(2), MixtureImputer(2), MixtureClassifier(1), MixtureOutlierDetector(2)]
    for job in jobs:
        job.set_params(random_state=0)
        assert not job.fit(clean, labels).fit_.model.cells
        assert job.fit(x, labels).fit_.model.cells
    np.testing.assert_array_equal(jobs[1].transform(x), x)
    cells = jobs[3].cells(x)
    assert cells.flag[wrong].mean() > 0.95
    assert np.abs(cells.expected - clean)[wrong].mean() < 0.6


def test_a_shift_that_no_column_reveals_is_found():
    x = np.sqrt(0.92) * NORMAL[:, :1] + np.sqrt(0.08) * np.random.default_rng(1).normal(
        size=(400, 4)
    )
    x[:30, 2] -= 2 * np.sign(x[:30, 2])
    flag = MixtureOutlierDetector(1, random_state=0).fit(x).cells(x).flag
    assert np.abs(x[:30, 2]).max() < 2 and flag[:30, 2].mean() > 0.9 and flag.sum() < 40


def test_slight_wrong_cells_get_no_components_to_shelter_them():
    rng = np.random.default_rng(2)
    x = np.sqrt(0.95) * NORMAL[:, :1] + np.sqrt(0.05) * rng.normal(size=(400, 4))
    wrong = rng.random(x.shape) < 0.05
    x += 2 * wrong * rng.choice([-1, 1], x.shape)
    flag = MixtureOutlierDetector(random_state=0).fit(x).cells(x).flag
    assert flag[wrong].mean() > 0.9 and flag[~wrong].mean() < 0.01


@pytest.mark.parametrize("shift", [[9, 9, -9, 9], [12, 0, 0, 0]], ids=["far", "in one column"])
def test_a_cluster_of_three_per_cent_survives_wrong_cells(shift):
    x, labels, _ = wrong_cells()
    x[:12], labels[:12] = wrong_cells(share=0)[0][:12] + shift, 2
    found = MixtureClusterer(3, random_state=0).fit_predict(x)
    assert (found[:12] == 2).all() and agreement(found, labels) > 0.9


def test_the_rare_value_of_a_flag_is_no_suspect():
    x = np.column_stack([NORMAL[:, :3], np.arange(400) % 50 == 0])
    assert not MixtureOutlierDetector(1, random_state=0).fit(x).cells(x).flag[:, 3].any()
