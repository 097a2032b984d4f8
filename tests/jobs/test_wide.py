"""The four jobs, the shell and the plots on a table with more columns than rows."""

import json
import pickle

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from sklearn.impute import KNNImputer
from sklearn.metrics import adjusted_rand_score

import vbmix
from tests.tables import blank
from vbmix import estimators, plots
from vbmix.cli import main

pytestmark = pytest.mark.xdist_group("wide")

N, D, TELLING = 90, 120, range(60, 90)
RNG, LABELS = np.random.default_rng(0), np.arange(N) % 3
SIGNAL = RNG.normal(size=(N, 2)) @ RNG.normal(size=(2, D)) / 2
SIGNAL[:, TELLING] += 3 * RNG.permuted(np.tile([[-1], [0], [1]], 30), axis=0)[LABELS]
NOISE = 0.5
WHOLE = SIGNAL + NOISE * RNG.normal(size=(N, D))
X = blank(WHOLE, 0.15)
FRAME = pl.DataFrame(X, [f"gene {j}" for j in range(D)])


@pytest.fixture(scope="module")
def clusterer():
    return estimators.MixtureClusterer(3, random_state=0).fit(FRAME)


def test_clusters_are_found_with_factors_and_saved(clusterer, tmp_path):
    assert clusterer.fit_.has_factors and adjusted_rand_score(LABELS, clusterer.labels_) == 1
    assert np.isfinite(clusterer.score(FRAME))
    vbmix.save(tmp_path / "model", clusterer.fit_)
    np.testing.assert_array_equal(vbmix.load(tmp_path / "model").predict(X), clusterer.labels_)


def test_a_profile_and_a_plot_show_the_columns_that_differ(clusterer):
    lines = repr(clusterer.profile_).splitlines()
    assert len(lines) < 45 and "80 columns that tell less" in lines[-1]
    assert all(int(line.split()[1]) in TELLING for line in lines[2:22])
    ax = plots.clusters(clusterer.fit_, X, ax=Figure().subplots())
    assert all(int(label.split()[1]) in TELLING for label in (ax.get_xlabel(), ax.get_ylabel()))


def test_fills_near_the_noise_and_intervals_cover():
    imputer, gaps = estimators.MixtureImputer(random_state=0).fit(X), np.isnan(X)
    ours, theirs = (
        np.std((filled - WHOLE)[gaps])
        for filled in (imputer.transform(X), KNNImputer().fit_transform(X))
    )
    assert ours < min(theirs, 1.15 * NOISE)
    lower, upper = imputer.impute_interval(X, 0.9)
    assert np.mean(((lower <= WHOLE) & (upper >= WHOLE))[gaps]) == pytest.approx(0.9, abs=0.05)
    draws = imputer.impute_multiple(X, 2)
    assert np.std((draws[0] - draws[1])[gaps]) == pytest.approx(np.sqrt(2) * ours, rel=0.25)


def test_rows_that_break_the_correlations_rank_first_and_a_wrong_cell_is_drawn():
    x = X.copy()
    x[:3] = np.nanmean(X, axis=0) + np.nanstd(X, axis=0) * RNG.normal(size=(3, D))
    x[:3] = np.where(np.isnan(X[:3]), np.nan, x[:3])
    detector = estimators.MixtureOutlierDetector(random_state=0).fit(x)
    assert set(np.argsort(detector.score_samples(x))[:3]) == {0, 1, 2}
    x[3:6, 119] = 40
    ax = plots.cells(detector.fit_, x[3:], ax=Figure().subplots())
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert len(names) == 50 and "(3, " in names[-1]


def test_classes_of_new_rows():
    classifier = estimators.MixtureClassifier(random_state=0).fit(X[:60], LABELS[:60])
    assert pickle.loads(pickle.dumps(classifier)).score(X[60:], LABELS[60:]) == 1


def test_no_small_class_is_lost_to_the_background():
    rng, labels = np.random.default_rng(1), np.arange(60) % 3
    x = X[:60] + (labels == 2)[:, None] * 20 * rng.normal(size=(60, D))
    classifier = estimators.MixtureClassifier(random_state=0).fit(x, labels)
    assert classifier.fit_.class_shares.min() > 0.3 and classifier.score(x, labels) == 1


def test_the_shell_needs_no_flag(tmp_path, capsys):
    FRAME.fill_nan(None).write_csv(tmp_path / "wide.csv")
    assert main(["fit", str(tmp_path / "wide.csv"), "--json", "--out", str(tmp_path)]) == 0
    assert json.loads(capsys.readouterr().out)["cluster_sizes"] == [30, 30, 30]
    assert vbmix.load(tmp_path / "model.npz").has_factors


@pytest.mark.parametrize("job", ["Clusterer", "Imputer", "OutlierDetector", "Classifier"])
def test_too_many_columns_are_refused(job):
    with pytest.raises(ValueError, match="20001 columns are over the limit of 20,000"):
        getattr(estimators, f"Mixture{job}")().fit(RNG.normal(size=(4, 20_001)), [0, 1, 0, 1])
