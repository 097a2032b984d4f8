"""The scripts in examples/ draw their pictures, and show what the manual says they do."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from sklearn.metrics import adjusted_rand_score

EXAMPLES = Path(__file__).parents[1] / "examples"


def choose_k(found, **_):
    assert adjusted_rand_score(found["Species"], found["cluster"]) > 0.9


def multiple_imputation(intervals, **_):
    (whole, _), (pooled, margin) = intervals["no gaps"], intervals["20 imputations"]
    assert intervals["complete rows"][0] < pooled < intervals["one fill"][0]
    assert abs(pooled - whole) < margin


def tipping_point(pooled, effect, tipping_point, trial, treated, **_):
    arm = pooled.names.index("arm[T.drug]")
    assert pooled.lower[arm] < -6 < pooled.upper[arm] < 0 and 10 < tipping_point < 14
    # The effect moves by the shift times the share of the arm that dropped out.
    slope = np.polyfit(effect.index, effect["estimate"], 1)[0]
    assert slope == pytest.approx(trial["outcome"][treated].isna().mean(), rel=0.1)


def detection_limits(pooled, true, halved, **_):
    truth, substituted = (np.log(table["cadmium"]).mean() for table in (true, halved))
    assert substituted < pooled.lower < truth < pooled.upper


def wrong_cells(cells, **_):
    assert np.argwhere(cells.flag).tolist() == [[20, 3], [60, 4], [130, 1]]


def wide_table(fills, whole, **_):
    ours, theirs = (np.linalg.norm(filled - whole) for filled in fills.values())
    assert ours < 0.95 * theirs


def seed_sweep(scores, best, **_):
    assert scores[best] > 0.9 > 0.8 > scores.mean()


def simulation_study(chosen, coverage, **_):
    assert chosen == 3 and 0.85 < coverage.pop("df") < 0.99
    assert all(0.9 < share < 0.99 for share in coverage.values())


def jax_pipeline(power, area, **_):
    assert float(power) == pytest.approx(stats.boxcox(area[:, 0])[1], abs=0.1)


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.stem)
def test_an_example(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        globals()[script.stem](**runpy.run_path(str(script)))
    pyplot.close("all")
    assert pyplot.imread(f"{script.stem}.png").std() > 0
