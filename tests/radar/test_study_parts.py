import tomllib
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import log_loss

from experiments.common.settings import read_settings
from experiments.radar.checkpoints import checkpoint
from experiments.radar.data import waveforms
from experiments.radar.missing import MissingStudy
from experiments.radar.scores import paired_difference, score
from experiments.radar.settings import Pulses, Study
from vbmix import radar

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize("n_clusters", [4, 6])
def test_matched_accuracy_is_the_best_of_all_pairings(n_clusters):
    rng = np.random.default_rng(0)
    labels, probabilities = rng.integers(4, size=200), rng.dirichlet(np.ones(n_clusters), 200)
    best = max(
        np.mean(np.array(pairing)[labels] == probabilities.argmax(axis=1))
        for pairing in permutations(range(n_clusters), 4)
    )
    assert score(labels, probabilities)["accuracy"] == pytest.approx(best)


def test_matching_undoes_a_renumbering_of_the_clusters():
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=90)
    probabilities = 0.6 * np.eye(3)[labels] + 0.4 * rng.dirichlet(np.ones(3), 90)
    renumbered = probabilities[:, [1, 2, 0]]
    matched = score(labels, renumbered)
    assert matched["cross_entropy"] == pytest.approx(log_loss(labels, probabilities))
    np.testing.assert_array_equal(matched["confusion"], np.diag(np.bincount(labels)))
    assert score(labels, renumbered, match=False)["accuracy"] == 0


def test_a_failed_fit_gets_a_finite_bad_score():
    scores = score(np.arange(4), np.full((4, 4), np.nan))
    assert (scores["accuracy"], scores["cross_entropy"]) == pytest.approx((0.25, 15 * np.log(10)))


def test_paired_difference_gives_the_paired_t_statistic():
    first, second = np.random.default_rng(0).normal(size=(2, 9))
    gap, error = paired_difference(first, second)
    assert gap / error == pytest.approx(stats.ttest_rel(first, second).statistic)


def test_printed_p1_is_the_papers_formula():
    printed = [
        -np.pi / 8 * (8 - 2 * j - 1) * ((j - 1) * 8 + i - 1)
        for j in range(1, 9)
        for i in range(1, 9)
    ]
    np.testing.assert_allclose(waveforms(True)["P1"], radar.phase_coded(printed), atol=1e-12)


def test_a_checkpoint_is_reused_only_under_the_same_settings(tmp_path, capsys):
    def fetch(per_class, value):
        settings = (Pulses(0, per_class, 0.0), -5)
        return checkpoint(tmp_path, "piece", settings, lambda: {"value": value})["value"]

    assert [fetch(10, 1), fetch(10, 2), fetch(20, 3), fetch(10, 4)] == [1, 1, 3, 1]
    assert capsys.readouterr().err.count("settings changed") == 1


def test_an_interrupted_write_leaves_no_file(tmp_path):
    class Interrupting:
        def __array__(self, dtype=None, copy=None):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        checkpoint(tmp_path, "piece", 0, lambda: {"first": np.ones(9), "second": Interrupting()})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("radar*.toml")), ids=lambda path: path.stem)
def test_shipped_configs_are_valid(path):
    kind = MissingStudy if "missing" in path.stem else Study
    assert isinstance(read_settings(kind, tomllib.loads(path.read_text())).pulses, Pulses)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("batch_size", "batchsize", r"\[sweep\] has no setting 'batchsize'"),
        ("seed = 0", "", r"\[pulses\] lacks seed"),
        ('"gsmm"', '"gmm"', "not 'gmm'"),
        ("per_class = 1000", "per_class = 0", "per_class must be"),
    ],
)
def test_a_bad_config_is_explained(old, new, cause):
    config = tomllib.loads((CONFIGS / "radar.toml").read_text().replace(old, new))
    with pytest.raises(SystemExit, match=cause):
        read_settings(Study, config)
