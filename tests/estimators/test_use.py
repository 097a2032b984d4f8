import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline

import vbmix
from tests.tables import KEY, agreement, two_blobs
from vbmix.estimators import (
    GTM,
    BinMarginalMixture,
    MixtureClassifier,
    MixtureImputer,
    MixtureOutlierDetector,
    StudentMixture,
)

pytestmark = pytest.mark.xdist_group("command line")

X, LABELS = two_blobs()


def test_the_estimator_is_the_core_fit_in_float64():
    with jax.enable_x64(False):
        estimator = pickle.loads(pickle.dumps(StudentMixture(2, random_state=0).fit(X)))
        scores = estimator.score_samples(X)
    assert type(scores) is np.ndarray and scores.dtype == np.float64
    np.testing.assert_allclose(scores, vbmix.fit(vbmix.StudentMixture(2), KEY, X).log_prob(X))
    np.testing.assert_allclose(estimator.covariances_, [np.eye(2)] * 2, atol=0.25)


def test_the_number_of_clusters_is_inferred_by_default():
    estimator = StudentMixture(random_state=0)
    assert agreement(estimator.fit_predict(X), LABELS) == 1
    assert estimator.means_.shape == (2, 2) and estimator.predict_proba(X).shape == (400, 2)


def test_cross_validation_compiles_once(caplog):
    folds = list(KFold(5, shuffle=True, random_state=0).split(X[:398]))
    cross_val_score(StudentMixture(2, random_state=0), X[:398], cv=folds[:1])
    with jax.log_compiles():
        cross_val_score(StudentMixture(2, random_state=0), X[:398], cv=folds[1:])
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(MixtureImputer(random_state=0), LogisticRegression())
    search = GridSearchCV(
        pipeline, {"mixtureimputer__n_components": ["auto", 2]}, error_score="raise"
    )
    assert search.fit(X, LABELS).best_score_ > 0.99


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_keep_their_names(library):
    frame = pd.DataFrame(X, columns=["a", "b"]).astype("Float64")
    if library == "polars":
        frame = pl.DataFrame(X, ["a", "b"]).fill_nan(None)
    imputer = MixtureImputer(2, random_state=0).set_output(transform=library)
    filled = imputer.fit_transform(frame)
    assert type(filled) is type(frame) and list(filled.columns) == ["a", "b"]
    np.testing.assert_array_equal(
        filled.to_numpy(), MixtureImputer(2, random_state=0).fit_transform(X)
    )
    assert imputer.fit_.columns == ("a", "b")


@pytest.mark.parametrize("unknown", [-1, None, np.nan])
def test_unlabelled_rows_can_form_a_new_class(unknown):
    labels = ["left"] * 20 + [unknown] * 380
    classifier = MixtureClassifier(n_new_classes=1, random_state=0).fit(X, labels)
    assert classifier.predict(X).tolist() == ["left"] * 200 + ["new 1"] * 200


def test_the_detector_agrees_with_its_own_flags():
    x = X.copy()
    x[:12] = np.random.default_rng(0).choice([-1, 1], (12, 2)) * np.linspace(10, 40, 24).reshape(
        12, 2
    )
    detector = MixtureOutlierDetector(random_state=0).fit(x)
    flagged = detector.predict(x) == -1
    np.testing.assert_array_equal(flagged, detector.outliers(x).flag)
    assert flagged[:12].all() and flagged[12:].mean() < 0.03


def test_equal_clusters_are_paired_on_the_rows_and_counts_can_be_fitted():
    crossed = X * [1, -1]
    assert agreement(BinMarginalMixture(random_state=0).fit_predict(crossed), LABELS) == 1
    x, labels = two_blobs(sizes=(280, 120))
    estimator = BinMarginalMixture(random_state=0).fit_counts(vbmix.BinCounts.from_rows(x))
    assert agreement(estimator.predict(x), labels) == 1


def test_a_gtm_maps_there_and_back():
    estimator = GTM((8,), random_state=0).fit(X)
    nodes = estimator.set_params(projection="mode").transform(X)
    np.testing.assert_allclose(
        estimator.inverse_transform(nodes), estimator.means_[estimator.predict(X)]
    )


def test_statuses_become_warnings_and_errors():
    with pytest.warns(ConvergenceWarning):
        assert not StudentMixture(2, tol=0, random_state=0).fit(X).converged_
    with pytest.raises(ValueError, match="The fit failed"):
        StudentMixture(2).fit(np.vstack([X[1:], [1e300, -1e300]]))
    with pytest.raises(ValueError, match="row 1, column 'b'"):
        StudentMixture(2).fit(pd.DataFrame({"a": [1, 2], "b": [3, np.inf]}))
