"""On a generated awkward table, each job gives a finite answer, unless a column is empty.

The tables have one shape, so that they share programs. For a long run, of this many to a job:
VBMIX_JOB_CASES=2500 pytest tests/estimators/test_awkward.py
"""

import os
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, event, given, settings
from hypothesis import strategies as st

from tests.tables import agreement, two_blobs
from vbmix import estimators

COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "groups": lambda rng, n: rng.normal(size=n) + 8 * (np.arange(n) % 2),
    "ratings": lambda rng, n: rng.integers(1, 6, n),
    "constant": lambda rng, n: np.ones(n),
    "constant but for one": lambda rng, n: np.arange(n) == 0,
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.3),
    "row number": lambda rng, n: np.arange(n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "thirty orders": lambda rng, n: 10 ** rng.uniform(-15, 15, n),
    "one wild cell": lambda rng, n: np.r_[1e100, rng.normal(size=n - 1)],
    "last digits": lambda rng, n: 1 + 1e-15 * rng.integers(0, 4, n),
}
SHARES = [[0.4, 0.3, 0.3], [0.98, 0.01, 0.01]]
STARTS = st.sampled_from([1] * 7 + [None])  # the default search takes ten times as long


@st.composite
def tables(draw):
    n = draw(st.integers(1, 64))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    columns = {}
    for name in "abc":
        cells = COLUMNS[draw(st.sampled_from(list(COLUMNS)))](rng, n).astype(float)
        columns[name] = cells * draw(st.sampled_from([1, 1, 1, -1, 1e-100, 1e100]))
    if draw(st.integers(0, 5)) == 5:
        columns["c"] = columns["a"]
    if draw(st.booleans()):
        columns["kind"] = rng.choice(["x", "y", "z"], n, p=draw(st.sampled_from(SHARES)))
    table = pd.DataFrame(columns)
    if draw(st.integers(0, 5)) == 5:
        table = table.iloc[np.arange(n) % draw(st.integers(1, 4))].reset_index(drop=True)
    return table.mask(rng.random(table.shape) < draw(st.sampled_from([0.1, 0, 0.3, 0.7])))


def cluster(table, **options):
    clusterer = estimators.MixtureClusterer(**options).fit(table)
    np.testing.assert_allclose(clusterer.predict_proba(table).sum(axis=1), 1)
    assert set(clusterer.labels_) <= set(range(clusterer.n_clusters_))
    assert np.isfinite(clusterer.separation_).all()


def classify(table, **options):
    classifier = estimators.MixtureClassifier(**options).fit(table, np.arange(len(table)) % 2)
    np.testing.assert_allclose(classifier.predict_proba(table).sum(axis=1), 1)


def impute(table, **options):
    imputer = estimators.MixtureImputer(**options).set_output(transform="pandas")
    filled = imputer.fit_transform(table)
    set_aside = [column.name for column in imputer.schema_ if column.kind == "ignored"]
    for name in "abc":  # a blank column of a frame is set aside, as a file's is, and no other
        assert (name in set_aside) == table[name].isna().all()
        assert name in set_aside or np.isfinite(filled[name].to_numpy(float)).all()
    assert filled.drop(columns=set_aside).notna().all(axis=None)
    assert ((filled == table) | table.isna()).all(axis=None)


def detect(table, **options):
    detector = estimators.MixtureOutlierDetector(**options).fit(table)
    assert np.isfinite(detector.score_samples(table)).all()


@pytest.mark.parametrize("job", [cluster, classify, impute, detect])
@settings(
    max_examples=int(os.environ.get("VBMIX_JOB_CASES", 25)),
    phases=[Phase.generate],  # shrinking would take hundreds of fits
    suppress_health_check=list(HealthCheck),
)
@given(table=tables(), n_init=STARTS)
def test_an_answer_is_finite_or_its_cause_is_named(job, table, n_init):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            job(table, n_init=n_init, random_state=0)
        event("answered")
    except ValueError as error:
        # A `raise` of ours must name the cause, and not a library that tripped over the table.
        last = traceback.extract_tb(error.__traceback__)[-1]
        ours = Path(estimators.__file__).parents[1] in Path(last.filename).parents
        if not (ours and last.line.startswith("raise")) or not table.isna().all().any():
            raise
        event("refused", str(error)[:60])


def test_units_whose_squares_overflow_change_nothing():
    x, labels = two_blobs()
    huge = x * [1e200, 1e-200]
    clusterer = estimators.MixtureClusterer(random_state=0).fit(huge)
    assert agreement(clusterer.labels_, labels) > 0.98
    scores = [
        estimators.MixtureOutlierDetector(random_state=0).fit(table).score_samples(table)
        for table in (x, huge)
    ]
    np.testing.assert_allclose(*scores, atol=0.05)
