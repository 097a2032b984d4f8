"""Clusters of a mixed table as latent classes: what its columns have in common.

Skew and piles let a single column of numbers be worth a cluster, and so does a category that is
recorded twice. With the numbers in bins and the repeats left out, only agreement between
different columns is. That view is blind to correlation within a cluster, so it is a second
opinion, for tables in whose numbers nothing stands apart.
"""

import numpy as np
from scipy.special import entr

from vbmix.core.levels import split
from vbmix.core.schema import Column, Schema
from vbmix.core.views import Bins, View
from vbmix.jobs.request import Request
from vbmix.student.model import StudentMixture
from vbmix.student.result import StudentFit
from vbmix.student.separation import stands_apart

_BINS = 5
_REPEAT_SHARE = 0.9  # of a column's entropy, told by one other column
_LEAST_EXPLAINED = 0.8


def latent_labels(request: Request, sample: Request, direct: StudentFit) -> np.ndarray | None:
    """The latent class of each row of the table, or None if the `direct` fit is to be preferred.

    `direct` was fitted to `sample`, on which the classes are found too.
    """
    levels, weights = direct.levels, sample.row_weights
    if int(direct.n_clusters) > 1 and stands_apart(direct):
        return None
    numbers = split(sample.x, levels)[0]
    view = Bins.of(numbers, weights, _BINS) if numbers.size else View()
    binned, schema = view.table(sample.x, levels), view.schema(sample.schema, sample.x)
    assert schema is not None
    repeats = _repeats(binned, weights)
    if not numbers.size and not repeats.any():
        return None

    def seen(x: np.ndarray) -> np.ndarray:
        return np.where(repeats, np.nan, view.table(x, levels))

    kept = Schema(
        tuple(Column("ignored") if r else c for r, c in zip(repeats, schema, strict=True))
    )
    model = StudentMixture(direct.model.n_components)
    classes = sample.but(x=seen(sample.x), schema=kept).fit(model)

    # Correlated numbers make classes too, but those say nothing of the categories.
    categories = binned[:, (np.array(levels) > 0) & ~repeats]
    ours, theirs = (
        _explained(np.asarray(labels), categories, weights)
        for labels in (classes.predict(seen(sample.x)), direct.predict(sample.x))
    )
    if not ours > _LEAST_EXPLAINED * theirs:
        return None
    return np.concatenate([classes.predict(seen(chunk)) for chunk in request.chunks()])


def _repeats(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(d,) the columns that say little that one of the remaining columns does not."""
    n_columns = codes.shape[1]
    told = np.zeros((n_columns, n_columns))
    for first, second in zip(*np.triu_indices(n_columns, 1), strict=True):
        counts = _crosstab(codes[:, first], codes[:, second], weights)
        shared = _information(counts) - _chance(counts)
        for one, other, margin in ((first, second, 1), (second, first, 0)):
            own = _information(np.diag(counts.sum(axis=margin)))
            told[one, other] = shared / own if own > 0 else 0
    repeats = np.isnan(codes[weights > 0]).all(axis=0)
    for column in np.argsort(-told.max(axis=1), kind="stable"):
        repeats[column] |= told[column, ~repeats].max(initial=0) > _REPEAT_SHARE
    return repeats


def _explained(labels: np.ndarray, categories: np.ndarray, weights: np.ndarray) -> float:
    """The nats that a partition tells of the categories, clearly beyond chance."""
    tables = (_crosstab(labels, column, weights) for column in categories.T)
    return sum(max(_information(t) - _chance(t) * np.log(max(t.sum(), 1)), 0) for t in tables)


def _crosstab(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    both = ~np.isnan(first + second)
    rows, columns = first[both].astype(int), second[both].astype(int)
    shape = rows.max(initial=0) + 1, columns.max(initial=0) + 1
    return np.bincount(rows * shape[1] + columns, weights[both], np.prod(shape)).reshape(shape)


def _information(counts: np.ndarray) -> float:
    """The mutual information of a crosstab, times its number of rows."""
    margins = entr(counts.sum(axis=0)).sum() + entr(counts.sum(axis=1)).sum()
    return float(margins - entr(counts).sum() - entr(counts.sum()))


def _chance(counts: np.ndarray) -> float:
    """What `_information` is on average between unrelated columns: half the degrees of freedom."""
    rows, columns = (int(np.count_nonzero(counts.sum(axis=axis))) for axis in (1, 0))
    return max(rows - 1, 0) * max(columns - 1, 0) / 2
