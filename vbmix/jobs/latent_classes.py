"""Clusters of a mixed table as latent classes: what its columns have in common.

Skew and piles let a single column of numbers be worth a cluster, and so does a category that is
recorded twice. With the numbers in bins and the repeats left out, only agreement between
different columns is. That view is blind to correlation within a cluster, so it is a second
opinion, for tables in whose numbers nothing stands apart.
"""

from collections.abc import Callable

import numpy as np

from vbmix.core.crosstabs import chance, crosstab, information
from vbmix.core.levels import split
from vbmix.core.schema import Column, Schema
from vbmix.core.views import Bins, View
from vbmix.jobs.request import Request, is_usable
from vbmix.student.clusters import ClusterFit
from vbmix.student.grouping import Grouping
from vbmix.student.separation import stands_apart

_BINS = 5
_REPEAT_SHARE = 0.9  # of a column's entropy, told by one other column
_LEAST_EXPLAINED = 0.8


def latent_classes(
    request: Request, sample: Request, direct: ClusterFit, find: Callable[[Request], ClusterFit]
) -> tuple[np.ndarray, Grouping] | None:
    """Each row's latent class and how the classes group; None if `direct` is to be preferred.

    `direct` was fitted to `sample`, in a view of which `find` looks for the classes.
    """
    levels, weights = direct.levels, sample.row_weights
    if not is_usable(direct):
        return None
    if int(direct.n_clusters) > 1 and stands_apart(direct.components, np.asarray(direct.groups)):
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
    classes = find(sample.but(source=seen(sample.x), schema=kept, covariance="full"))

    # Correlated numbers make classes too, but those say nothing of the categories.
    categories = binned[:, (np.array(levels) > 0) & ~repeats]
    ours, theirs = (
        _explained(fit.labels(x), categories, weights)
        for fit, x in ((classes, seen(sample.x)), (direct, sample.x))
    )
    if not ours > _LEAST_EXPLAINED * theirs:
        return None
    labels = [ClusterFit.of(classes).labels(seen(chunk)) for chunk in request.chunks()]
    return np.concatenate(labels), classes.grouping


def _repeats(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(d,) the columns that say little that one of the remaining columns does not."""
    n_columns = codes.shape[1]
    told = np.zeros((n_columns, n_columns))
    for first, second in zip(*np.triu_indices(n_columns, 1), strict=True):
        counts = crosstab(codes[:, first], codes[:, second], weights)
        shared = information(counts) - chance(counts)
        for one, other, margin in ((first, second, 1), (second, first, 0)):
            own = information(np.diag(counts.sum(axis=margin)))
            told[one, other] = shared / own if own > 0 else 0
    repeats = np.isnan(codes[weights > 0]).all(axis=0)
    for column in np.argsort(-told.max(axis=1), kind="stable"):
        repeats[column] |= told[column, ~repeats].max(initial=0) > _REPEAT_SHARE
    return repeats


def _explained(labels: np.ndarray, categories: np.ndarray, weights: np.ndarray) -> float:
    """The nats that a partition tells of the categories, clearly beyond chance."""
    tables = (crosstab(labels, column, weights) for column in categories.T)
    return sum(max(information(t) - chance(t) * np.log(max(t.sum(), 1)), 0) for t in tables)
