import warnings

import numpy as np
import pytest
from sklearn.datasets import make_moons

from tests.tables import two_blobs
from vbmix.estimators import MixtureClassifier

pytestmark = pytest.mark.xdist_group("command line")

X, LABELS = two_blobs()
NEAR = X - 2.2 * np.where(LABELS, 1, -1)[:, None]


def gappy(x):
    return np.where(np.isnan(X), np.nan, x)


def test_a_curved_class_gets_the_components_it_needs():
    (x, y), test = (make_moons(400, noise=0.12, random_state=seed) for seed in (0, 1))
    assert MixtureClassifier(1, random_state=0).fit(gappy(x), y).score(*test) < 0.9
    assert MixtureClassifier(random_state=0).fit(gappy(x), y).score(*test) > 0.97


@pytest.mark.parametrize("count", [1, "auto"])
def test_priors_and_class_weights_move_the_odds_and_nothing_else(count):
    def odds(**settings):
        proba = (
            MixtureClassifier(count, random_state=0, **settings).fit(NEAR, y).predict_proba(NEAR)
        )
        return proba[:, 1] / proba[:, 0]

    y = np.where(np.arange(400) < 300, LABELS, 0)
    equal = odds(class_weight="balanced")
    np.testing.assert_allclose(odds(priors=[0.2, 0.8]), 4 * equal)
    np.testing.assert_allclose(odds(), equal / 3, rtol=0.05)
    np.testing.assert_allclose(odds(class_weight={1: 5}), 5 * odds())


def test_three_rare_rows_keep_their_recall():
    x, y = two_blobs(sizes=(397, 3))
    classifier = MixtureClassifier(class_weight="balanced", random_state=0).fit(x, y)
    new, truth = two_blobs(1)
    assert classifier.predict(x)[y == 1].all()
    assert np.mean(classifier.predict(new) == truth) > 0.95
    with pytest.warns(UserWarning, match="do not look like counts"):
        MixtureClassifier(1).fit(x, y, sample_weight=np.where(y, 200 / 3, 200 / 397))


def test_a_class_of_minus_one_never_vanishes_silently():
    y = np.where(np.arange(400) < 100, -1, LABELS)
    x = X - 8 * (y == -1)[:, None]
    with pytest.warns(UserWarning, match="100 rows with the label -1"):
        assert MixtureClassifier(1).fit(x, y).classes_.tolist() == [0, 1]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        classifier = MixtureClassifier(1, unlabeled=None, random_state=0).fit(x, y)
    assert classifier.classes_.tolist() == [-1, 0, 1] and classifier.score(x, y) > 0.98


@pytest.mark.filterwarnings("ignore:.*taken as unlabelled")
@pytest.mark.parametrize(("mark", "unlabeled"), [(-1, -1), (np.nan, -1), (None, None), (9, 9)])
def test_the_score_leaves_out_unlabelled_rows(mark, unlabeled):
    y = np.where(np.arange(400) % 10, mark, LABELS)
    classifier = MixtureClassifier(unlabeled=unlabeled, random_state=0).fit(X, y)
    assert classifier.score(X, y) == 1 and classifier.score(X, LABELS) > 0.99
    y[0] = 1
    assert classifier.score(X, y) == 39 / 40


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"priors": [0.5, 0.2]}, "sum to 1"),
        ({"priors": [1.0]}, r"each of the classes \[0, 1\]"),
        ({"class_weight": {"one": 2}}, r"names \['one'\]"),
        ({"class_weight": "balanced", "priors": [0.5, 0.5]}, "leave priors out"),
        ({"components_per_class": "many"}, 'unless it is "auto"'),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        MixtureClassifier(**settings).fit(X, LABELS)
