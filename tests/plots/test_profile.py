import io
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import mutual_info_score

import vbmix
from vbmix import plots
from vbmix.jobs.profiles import profile

LABELS = np.repeat([0, 1], [300, 100])
SCHEMA = vbmix.Schema((vbmix.Column(), vbmix.Column("category", levels=("$\\a$", "b"))))
X = np.column_stack([np.where(LABELS, np.nan, np.arange(400)), np.arange(400) % 100 < 90 * LABELS])


def test_a_category_tells_its_mutual_information_and_weights_count_as_rows():
    found = profile(X, LABELS, SCHEMA, ("x", "kind"))
    expected = mutual_info_score(LABELS, X[:, 1]) / mutual_info_score(LABELS, LABELS)
    assert found.columns[0].tells == pytest.approx(expected, abs=0.005)
    assert found.columns[0].typical[1].levels == {"b": 0.9, "$\\a$": 0.1}
    assert found.columns[1].typical[1].value is None
    copies = np.arange(400) % 3
    repeated = profile(X.repeat(copies, 0), LABELS.repeat(copies), SCHEMA)
    assert profile(X, LABELS, SCHEMA, weights=copies * 1.0) == repeated


def test_the_plot_shows_each_typical_value_as_plain_text():
    ax = plots.profiles(profile(X, LABELS, SCHEMA, ("$\\x$", "kind")), ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.texts] == ["\\$\\a\\$\n100%", "b\n90%", "149", ""]
    with pytest.raises(TypeError, match="profile_"):
        plots.profiles(SCHEMA)


def test_the_agreement_plot_shows_the_evidence_and_refuses_a_fit_without_any():
    plain = vbmix.load(Path(__file__).parents[1] / "io" / "version_3" / "clusterer.npz")
    with pytest.raises(TypeError, match="MixtureClusterer"):
        plots.agreement(plain)
    evidence = np.array([[0.9, 0.5, 0.4], [0.8, 0.1, 0.0]])
    fit = plain.replace(grouping=plain.grouping.replace(evidence=evidence))
    agreed, apart, reported = plots.agreement(fit, ax=Figure().subplots()).lines
    assert agreed.get_xydata().tolist() == [[2, 0.9], [3, 0.5], [4, 0.4]]
    assert apart.get_ydata().tolist() == [0.8, 0.1, 0] and reported.get_xdata()[0] == 2
