"""The estimators of the four jobs on frames as they come."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import vbmix
from tests.tables import KEY, MIXED_LEVELS, agreement, mixed_codes, mixed_frame, two_blobs
from vbmix.core.pytree import stack
from vbmix.estimators import (
    LaplaceMixture,
    MixtureClassifier,
    MixtureClusterer,
    MixtureImputer,
    MixtureOutlierDetector,
    StudentMixture,
)

pytestmark = pytest.mark.xdist_group("mixed")

FRAME, LABELS = mixed_frame()


@pytest.fixture(scope="module")
def clusterer():
    return MixtureClusterer(2, random_state=0).fit(FRAME)


def test_every_form_of_one_table_gives_the_same_clusters(clusterer):
    assert agreement(clusterer.labels_, LABELS) > 0.93
    np.testing.assert_array_equal(clusterer.predict(FRAME), clusterer.labels_)
    coded = mixed_codes()[0] * [10, 1, 5, 1, 2] + [1, 0, 1, 0, 1]
    for x, categorical in ((pl.from_pandas(FRAME), None), (coded, [0, 2, 4]), (FRAME.values, None)):
        other = MixtureClusterer(2, categorical=categorical, random_state=0).fit(x)
        np.testing.assert_allclose(
            other.predict_proba(x), clusterer.predict_proba(FRAME), atol=0.01
        )


def test_a_level_first_seen_at_prediction_is_missing(clusterer):
    new, blanked = (FRAME.assign(colour=FRAME["colour"].replace("red", v)) for v in ("pink", None))
    with pytest.warns(vbmix.UnseenLevelWarning, match="'colour'.*'pink'"):
        np.testing.assert_array_equal(
            clusterer.predict_proba(new), clusterer.predict_proba(blanked)
        )


def test_a_column_of_one_level_and_one_of_names_change_nothing(clusterer):
    wider = FRAME.assign(planet="Earth", name=[f"person {i}" for i in range(400)])
    with pytest.warns(UserWarning, match="'name' is set aside"):
        other = MixtureClusterer(2, random_state=0).fit(wider)
    assert other.objective_ == pytest.approx(clusterer.objective_, rel=1e-9)
    np.testing.assert_allclose(
        other.predict_proba(wider), clusterer.predict_proba(FRAME), atol=1e-6
    )


def test_a_category_recorded_twice_does_not_outvote_the_others():
    rng = np.random.default_rng(0)
    noisy = FRAME.assign(site=rng.choice(["north", "south"], 400))
    noisy["region"] = noisy["site"].str.upper()
    noisy[["height", "weight"]] = noisy[["height", "weight"]] * 0 + rng.normal(size=(400, 2))
    direct = StudentMixture(2, categorical=[], random_state=0).fit_predict(noisy)
    job = MixtureClusterer(2, random_state=0).fit_predict(noisy)
    assert agreement(direct, LABELS) < 0.3 and agreement(job, LABELS) > 0.6


def test_correlated_noise_does_not_outvote_the_categories():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(400, 1)) + 0.4 * rng.normal(size=(400, 2))
    noisy = FRAME.copy()
    noisy[["height", "weight"]] = noisy[["height", "weight"]] * 0 + noise
    assert agreement(MixtureClusterer(2, random_state=0).fit_predict(noisy), LABELS) > 0.6


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_an_imputed_frame_keeps_its_types_and_its_observed_cells(library):
    frame = FRAME if library == "pandas" else pl.from_pandas(FRAME)
    imputer = MixtureImputer(2, random_state=0).fit(frame)
    plain = imputer.transform(frame)
    filled = imputer.set_output(transform=library).transform(frame)
    assert list(filled.dtypes) == list(frame.dtypes)
    if library == "polars":
        filled = filled.to_pandas().set_index(FRAME.index)
    assert filled.index.equals(FRAME.index) and not filled.isna().any().any()
    seen = FRAME.notna().to_numpy()
    assert (filled.to_numpy()[seen] == FRAME.to_numpy()[seen]).all()
    assert (plain == filled.to_numpy()).all()
    lacking = FRAME["smoker"].isna().to_numpy()
    assert np.mean(filled["smoker"].to_numpy()[lacking] == LABELS[lacking]) > 0.9


def test_one_row_of_gaps_is_filled_whatever_its_types():
    imputer = MixtureImputer(2, random_state=0).set_output(transform="polars").fit(FRAME)
    cells = {"colour": None, "height": 3.0, "smoker": None, "weight": 3.0, "size": None}
    row = pl.DataFrame([cells]).cast({"size": pl.Enum(["S"])})
    assert imputer.transform(row).row(0) == ("red", 3, True, 3, "XL")


def test_the_detector_takes_categories():
    frame = FRAME.copy()
    frame.loc[1000, ["height", "weight"]] = 30, -30
    frame.loc[1001] = "red", 0, True, 0, "L"  # each cell is common, but not with the others
    detector = MixtureOutlierDetector(2, random_state=0).fit(frame)
    flagged = detector.predict(frame) == -1
    assert flagged[0] and flagged.mean() < 0.04
    frame.loc[1002] = "=blue", 0, False, 0, "S"  # the same numbers, with their usual levels
    scores = detector.score_samples(frame)
    assert scores[1] < scores[2] - 1


def test_a_level_that_its_row_rules_out_is_a_suspect_and_a_rare_one_is_not():
    kind = np.array(["left", "right"])[LABELS]
    frame = FRAME.assign(kind=kind, rare=np.arange(400) == 7)
    detector = MixtureOutlierDetector(2, random_state=0).fit(frame)
    frame.loc[1000] = "=blue", -1, False, -1, "S", "right", False
    cells = detector.fit_.replace(state=detector.fit_.state.replace(cell_rate=0.01)).cells(frame)
    assert np.argwhere(cells.flag[:, 5:]).tolist() == [[0, 0]]
    assert detector.cells(frame).expected[0, 5] == "left"


def test_the_classifier_takes_categories_and_is_saved_whole(tmp_path):
    classifier = MixtureClassifier(random_state=0).fit(FRAME, np.array(["a", "b"])[LABELS])
    new, truth = mixed_frame(1)
    assert classifier.score(new, np.array(["a", "b"])[truth]) > 0.96
    vbmix.save(tmp_path / "model", classifier.fit_)
    loaded = vbmix.load(tmp_path / "model")
    assert loaded.schema == classifier.schema_ and len(loaded.members) == 3
    np.testing.assert_array_equal(loaded.predict_proba(new), classifier.predict_proba(new))


def test_estimators_of_numbers_name_a_column_of_text():
    for estimator in (StudentMixture(2), LaplaceMixture(2)):
        with pytest.raises(ValueError, match="column 'colour'"):
            estimator.fit(FRAME)


def test_pandas_na_in_an_object_array_is_missing():
    x = two_blobs()[0]
    objects = np.where(np.isnan(x), pd.NA, x.astype(object))
    for estimator in (StudentMixture(2, random_state=0), MixtureClusterer(2, random_state=0)):
        expected = estimator.fit(x).predict_proba(x)
        np.testing.assert_array_equal(estimator.fit(objects).predict_proba(objects), expected)


def test_drawn_levels_follow_the_rest_of_their_row():
    frames = MixtureImputer(2, random_state=0).fit(FRAME).impute_multiple(FRAME, 16)
    assert all(list(frame.dtypes) == list(FRAME.dtypes) for frame in frames)
    red = np.mean([frame["colour"] == "red" for frame in frames], axis=0)
    lacking = FRAME["colour"].isna().to_numpy()
    shares = [red[lacking & (cluster == LABELS)].mean() for cluster in (0, 1)]
    np.testing.assert_allclose(shares, [0.05, 0.8], atol=0.1)


def test_a_category_predicts_a_number_within_a_single_component():
    noise = np.random.default_rng(5).normal(size=len(FRAME)) + 0 * FRAME["height"]
    frame = FRAME.assign(height=noise + 2 * (FRAME["colour"] == "green"))
    imputer = MixtureImputer(1, random_state=0).fit(frame)
    rows = frame.iloc[[0, 0]].assign(height=np.nan, colour=["=blue", "green"])
    # Tables of levels alone would give 0. The prior shrinks the true 2 somewhat.
    assert 1.2 < np.diff(imputer.transform(rows)[:, 1])[0] < 2.4


def test_an_ensemble_votes_on_levels():
    x, schema = mixed_codes()[0], vbmix.Schema.from_levels(MIXED_LEVELS)
    flipped = np.column_stack([2 - x[:, 0], x[:, 1:]])
    fits = [vbmix.fit(vbmix.StudentMixture(2), KEY, t, schema=schema) for t in (x, x, flipped)]
    filled, lacking = np.asarray(stack(fits).average().impute(x)), np.isnan(x[:, 0])
    assert np.mean(filled[lacking, 0] == np.asarray(fits[0].impute(x))[lacking, 0]) > 0.95
