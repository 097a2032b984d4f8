import numpy as np
import pytest
from matplotlib.figure import Figure

import vbmix
from tests.tables import mixed_frame
from vbmix import plots
from vbmix.estimators import MixtureImputer

pytestmark = pytest.mark.xdist_group("mixed")

FRAME = mixed_frame()[0].rename(columns={"height": "$h^{$"})
FILLS = {"colour": "green", "$h^{$": 9.5, "smoker": True, "weight": -1.25, "size": "M"}
FILLED = FRAME.fillna(FILLS)


@pytest.fixture(scope="module")
def fit():
    return MixtureImputer(2, random_state=0).fit(FRAME).result_


def panels(*arguments, **options):
    ax = plots.imputations(*arguments, ax=Figure().subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax.child_axes


def test_observed_and_drawn_cells_have_their_own_shares(fit):
    other = FRAME.fillna(FILLS | {"colour": "red"})
    colour, height, *rest = panels(fit, FRAME, [FILLED, FILLED, FILLED, other[other.columns[::-1]]])
    assert len(rest) == 3
    assert colour.get_title() == f"colour ({FRAME['colour'].isna().mean():.0%} drawn)"
    levels = [label.get_text() for label in colour.get_xticklabels()]
    observed, drawn = (dict(zip(levels, own.datavalues, strict=True)) for own in colour.containers)
    assert observed == pytest.approx(FRAME["colour"].value_counts(normalize=True).to_dict())
    assert drawn == {"=blue": 0, "green": 0.75, "red": 0.25}
    (observed, edges, _), (drawn, _, _) = (own.get_data() for own in height.patches)
    below = [(FRAME["$h^{$"].dropna() < edge).mean() for edge in edges[1:]]
    np.testing.assert_allclose(observed.cumsum(), below)
    assert drawn[-1] == 1 and edges[-1] == 9.5


def test_a_wild_cell_does_not_squeeze_the_histogram_and_whole_numbers_get_a_bin_each(fit):
    frame = FRAME.assign(weight=FRAME["weight"].round().clip(-1, 4))
    frame.loc[frame["weight"].first_valid_index(), "weight"] = 1e6
    (weight,) = panels(fit, frame, [frame.fillna(FILLS | {"weight": 2})], columns="weight")
    drawn, edges, _ = weight.patches[1].get_data()
    assert edges.tolist() == list(np.arange(-1.5, 5)) and drawn.tolist() == [0, 0, 0, 1, 0, 0]


def test_censored_cells_count_as_drawn(fit):
    cells = vbmix.Intervals.from_limits(FRAME, below={"weight": 0.5})
    (weight,) = panels(fit, cells, [FILLED], columns=[3])
    assert f"({1 - (FRAME['weight'] > 0.5).mean():.0%} drawn)" in weight.get_title()


def test_censored_draws_complete_the_observed_cells_beside_their_bound(fit):
    cells = vbmix.Intervals.from_limits(FRAME, below={"weight": 0.5})
    under = FRAME["weight"] <= 0.5
    (weight,) = panels(
        fit, cells, [FILLED.assign(weight=FILLED["weight"].mask(under, -3))], columns=[3]
    )
    (observed, edges, _), _, (both, _, _) = (own.get_data() for own in weight.patches)
    share = under.sum() / FRAME["weight"].count()
    np.testing.assert_allclose(both - observed, share * (edges[:-1] == -3), atol=1e-12)
    assert observed.sum() == pytest.approx(1 - share) and share > 0.1
    assert [line.get_xdata()[0] for line in weight.lines] == [0.5]


@pytest.mark.parametrize(
    ("x", "tables", "message"),
    [
        (FILLED, [FILLED], "no gaps"),
        (FRAME, [FRAME], "still have gaps in colour"),
        (FRAME, FILLED, "must list completions"),
        (FRAME, [FILLED[:9]], "must list completions"),
    ],
)
def test_what_cannot_be_compared_is_named(fit, x, tables, message):
    with pytest.raises(ValueError, match=message):
        panels(fit, x, tables)
