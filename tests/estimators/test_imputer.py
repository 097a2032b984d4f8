"""The impute job on awkward columns. All tables are 400 × 4, so that they share programs."""

import pickle

import numpy as np
import pandas as pd
import pytest

import vbmix
from tests.tables import blank, wrong_cells
from vbmix.estimators import MixtureImputer

pytestmark = pytest.mark.xdist_group("four columns")

RNG = np.random.default_rng(0)
NOISE, COMMON = RNG.normal(size=(400, 4)), RNG.normal(size=(400, 1))
LATENT = 0.8 * COMMON + 0.6 * NOISE
KINDS = pd.DataFrame(
    {
        "flag": (LATENT[:, 0] > 0.8) * 1.0,
        "count": RNG.poisson(np.exp(LATENT[:, 1])) * 1.0,
        "share": np.clip(0.5 + 0.4 * LATENT[:, 2], 0, 1),
        "free": LATENT[:, 3],
    }
)
WITH_GAPS = pd.DataFrame(blank(KINDS.to_numpy(), 0.15), columns=KINDS.columns)
GAPS = WITH_GAPS.isna().to_numpy()


def fitted(x, **settings):
    return MixtureImputer(random_state=0, **settings).fit(x)


@pytest.fixture(scope="module")
def pickled():
    return pickle.dumps(fitted(WITH_GAPS))


@pytest.fixture
def imputer(pickled):
    return pickle.loads(pickled)


def test_fills_intervals_and_draws_are_values_that_their_columns_can_hold(imputer):
    means, draws = imputer.transform(WITH_GAPS), imputer.impute_multiple(WITH_GAPS, 8)
    typical = imputer.set_params(fill="typical").transform(WITH_GAPS)
    tables = np.array([means, typical, *imputer.impute_interval(WITH_GAPS), *draws])
    assert (tables[:, ~GAPS] == KINDS.to_numpy()[~GAPS]).all()
    assert tables[..., :3].min() == 0 and tables[..., [0, 2]].max() == 1
    assert (tables[1:, :, :2] % 1 == 0).all() and (means[:, 0] % 1 != 0).any()
    for point_mass in (0, 1):
        drawn = np.mean(draws[:, GAPS[:, 2], 2] == point_mass)
        assert drawn == pytest.approx(np.mean(KINDS["share"] == point_mass), abs=0.06)


def test_a_frame_of_numbers_gives_frames_only_if_asked(imputer):
    draws = imputer.set_output(transform="pandas").impute_multiple(WITH_GAPS, 2)
    frames = imputer.impute_multiple(WITH_GAPS, 2, as_frame=True)
    assert isinstance(draws, np.ndarray) and list(frames[1]) == list(KINDS)
    np.testing.assert_array_equal(frames, draws)
    with pytest.raises(ValueError, match="needs X to be a frame"):
        imputer.impute_multiple(draws[0], as_frame=True)


def test_intervals_cover_and_spreads_match_the_errors(imputer):
    lower, upper = imputer.impute_interval(WITH_GAPS, 0.8)
    inside = ((lower <= KINDS) & (upper >= KINDS)).to_numpy()
    assert 0.68 < inside[GAPS[:, 3], 3].mean() < 0.92 and inside[GAPS].mean() > 0.75
    errors, sd = imputer.transform(WITH_GAPS) - KINDS.to_numpy(), imputer.impute_sd(WITH_GAPS)
    # The mean size of a normal error is 0.8 sd. That of the counts hangs on their one largest.
    ratios = np.abs(errors).sum(axis=0) / sd.sum(axis=0)
    np.testing.assert_allclose(ratios[[0, 2, 3]], 0.8, rtol=0.2)
    assert 0.5 < ratios[1] < 1.25


def test_the_users_bounds_hold_too(imputer):
    imputer.set_params(min_value={"free": -0.25, 1: 0.5}, max_value=[1, 2.5, 1, None])
    for table in (*imputer.impute_multiple(WITH_GAPS, 2), *imputer.impute_interval(WITH_GAPS)):
        assert table[GAPS[:, 3], 3].min() >= -0.25 and set(table[GAPS[:, 1], 1]) <= {1, 2}
    assert imputer.transform(WITH_GAPS)[GAPS[:, 3], 3].min() == -0.25


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fill": "mode"}, "fill must be"),
        ({"min_value": 2, "max_value": 1}, "No value lies between"),
        ({"min_value": [0, 0]}, "each of the 4 columns"),
        ({"max_value": {"size": 1}}, "size"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        fitted(WITH_GAPS, **settings)


def test_skewed_amounts_are_never_negative_and_right_on_average():
    whole = np.exp(8 + 1.5 * LATENT)
    x = blank(whole, 0.15)
    gaps, imputer = np.isnan(x), fitted(x)
    draws = imputer.impute_multiple(x)
    assert draws.min() >= 0 and not imputer.fit_.model.cells
    # The true conditional means, since a few hidden giants would decide a comparison with `whole`.
    seen = (~gaps).sum(axis=1, keepdims=True)
    precision = 1 + seen * 0.64 / 0.36
    common = np.sum(LATENT * ~gaps, axis=1, keepdims=True) * 0.8 / 0.36 / precision
    ideal = np.exp(8 + 1.2 * common + 1.125 * (0.36 + 0.64 / precision)) * gaps
    assert draws[:, gaps].mean() == pytest.approx(ideal[gaps].mean(), rel=0.2)
    assert imputer.transform(x)[gaps].mean() == pytest.approx(ideal[gaps].mean(), rel=0.2)


def test_a_row_with_a_strange_cell_is_filled_from_its_clean_ones():
    x = blank(LATENT, 0.15)
    x[:2] = [np.nan, 2, 2, 5000], [np.nan, -2, -40, -2]
    imputer = fitted(x)
    filled = imputer.transform(x)
    np.testing.assert_allclose(filled[:2, 0], [1.56, -1.56], atol=0.45)
    assert filled[0, 3] == 5000 and np.abs(imputer.impute_multiple(x)[:, np.isnan(x)]).max() < 7


def test_many_wrong_cells_hardly_spoil_the_fills():
    (x, _, wrong), clean = wrong_cells(), wrong_cells(share=0)[0]
    gaps = np.isnan(blank(x, 0.15)) & ~wrong
    errors = [
        np.abs(fitted(table).transform(table) - clean)[gaps].mean()
        for table in np.where(gaps, np.nan, [x, clean])
    ]
    assert errors[0] < 1.25 * errors[1]


def test_the_check_finds_what_the_other_columns_tell_and_no_more():
    x = blank(np.column_stack([COMMON + 0.2 * NOISE[:, :3], NOISE[:, 3]]), 0.1)
    imputer = MixtureImputer(random_state=0)
    check = imputer.check(pd.DataFrame(x, columns=list("abcd")))
    found = pd.DataFrame(check).set_index("column")
    ratio = found["error"] / found["baseline"]
    assert ratio["a"] < 0.45 and 0.9 < ratio["d"] < 1.3
    assert found["baseline"].mean() == pytest.approx(np.sqrt(2 / np.pi), rel=0.15)
    assert found["hidden"].tolist() == np.ceil(0.1 * (~np.isnan(x)).sum(axis=0)).tolist()
    assert f"{1 - ratio['a']:.0%}" in repr(check).splitlines()[1]
    assert not hasattr(imputer, "fit_")


def test_the_base_fit_is_one_fit_that_can_be_saved(imputer, tmp_path):
    vbmix.save(tmp_path / "m.npz", imputer.fit_)
    loaded = vbmix.load(tmp_path / "m.npz")
    assert type(loaded) is vbmix.StudentFit and loaded.columns == tuple(KINDS.columns)
