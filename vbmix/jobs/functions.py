"""The four jobs as functions. They run on the host, and what they return works under `jax.jit`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from vbmix.core import checks
from vbmix.core.columns.column import Categorical, Overrides
from vbmix.core.columns.dataframes import is_raw, unlisted
from vbmix.core.columns.intervals import is_missing
from vbmix.core.columns.schema import Schema, coded, described, unused
from vbmix.core.fit import check_key
from vbmix.core.result import Fit
from vbmix.core.run import Status
from vbmix.core.runtime.jit import in_float64
from vbmix.core.types import Key, RowValues, TableLike, Targets
from vbmix.jobs.classify import ClassifierFit, classify
from vbmix.jobs.cluster.fit import cluster
from vbmix.jobs.cluster.result import ClusterFit
from vbmix.jobs.detect.fit import detect
from vbmix.jobs.detect.result import DetectorFit
from vbmix.jobs.impute.fit import impute
from vbmix.jobs.impute.result import ImputerFit
from vbmix.jobs.request import Request

FitT = TypeVar("FitT", bound=Fit)


@in_float64
def fit_clusters(
    key: Key,
    x: TableLike,
    n_clusters: int | Sequence[int] | None = None,
    *,
    weights: RowValues | None = None,
    weight_type: str | None = None,
    groups: Targets | None = None,
    categorical: Categorical | None = None,
    schema: Schema | Overrides | None = None,
    covariance: str = "auto",
) -> ClusterFit:
    """Cluster a table that may have categories, gaps and outliers, as `MixtureClusterer` does.

    Args:
        key: a key from `jax.random.key`.
        x: (n, d) an array, a frame or `Intervals`. NaN and None are missing.
        n_clusters: the number of clusters, or several such as `range(2, 13)` to infer it among.
            None infers it freely, and may find one.
        weights: (n,) row weights; a row of weight 2 counts as two rows. None gives each row 1.
        weight_type: "survey" scales the weights to Kish's effective sample size, and "frequency"
            leaves them. None leaves them too, but warns if they average over 10.
        groups: (n,) as for the other jobs. Clustering holds no rows out, so they change nothing.
            None for independent rows.
        categorical: names or positions of categories that are numbers; in an array, codes from 0.
            Text, categorical and boolean columns always are categories.
        schema: a whole `Schema`, or a kind or `Column` for some of the columns. None infers it.
        covariance: as for `StudentMixture`. "auto" is "factor" for over 40 columns of numbers, and
            otherwise "full".

    Returns:
        The clusters, largest first.

    Examples:
        >>> clusters = vbmix.fit_clusters(key, x)
        >>> print(clusters.n_clusters, np.sort(clusters.means[:2, 0]).round())
        2 [-3.  3.]
    """
    request = _request(key, x, weights, categorical, schema, covariance)
    request = request.with_design(weight_type, groups)
    return _finished(cluster(request, n_clusters), request)


@in_float64
def fit_imputer(
    key: Key,
    x: TableLike,
    *,
    weights: RowValues | None = None,
    weight_type: str | None = None,
    groups: Targets | None = None,
    categorical: Categorical | None = None,
    schema: Schema | Overrides | None = None,
    covariance: str = "auto",
) -> ImputerFit:
    """Learn to fill gaps, as `MixtureImputer` does.

    Args:
        key: a key from `jax.random.key`.
        x: (n, d) an array, a frame or `Intervals`. NaN and None are missing.
        weights: (n,) row weights; a row of weight 2 counts as two rows. None gives each row 1.
        weight_type: "survey" scales the weights to Kish's effective sample size, and "frequency"
            leaves them. None leaves them too, but warns if they average over 10.
        groups: (n,) labels of rows that belong together, such as a patient's visits. They are held
            out together, so that what is stated holds for a new group. None for independent rows.
        categorical: names or positions of categories that are numbers; in an array, codes from 0.
            Text, categorical and boolean columns always are categories.
        schema: a whole `Schema`, or a kind or `Column` for some of the columns. None infers it.
        covariance: as for `StudentMixture`. "auto" is "factor" for over 40 columns of numbers, and
            otherwise "full".

    Returns:
        An imputer for this table or for new rows.

    Examples:
        >>> filled = vbmix.fit_imputer(key, x).impute(x)
        >>> print(x[0, 1], filled[0, 1].round())
        nan -3.0
    """
    request = _request(key, x, weights, categorical, schema, covariance)
    request = request.with_design(weight_type, groups)
    result = impute(request)
    return result.replace(base_fit=_finished(result.base_fit, request))


@in_float64
def fit_detector(
    key: Key,
    x: TableLike,
    *,
    level: float = 0.01,
    weights: RowValues | None = None,
    weight_type: str | None = None,
    groups: Targets | None = None,
    categorical: Categorical | None = None,
    schema: Schema | Overrides | None = None,
    covariance: str = "auto",
) -> DetectorFit:
    """Learn what an ordinary row is, as `MixtureOutlierDetector` does.

    Args:
        key: a key from `jax.random.key`.
        x: (n, d) an array, a frame or `Intervals`. NaN and None are missing.
        level: rows are flagged under this p-value.
        weights: (n,) row weights; a row of weight 2 counts as two rows. None gives each row 1.
        weight_type: "survey" scales the weights to Kish's effective sample size, and "frequency"
            leaves them. None leaves them too, but warns if they average over 10.
        groups: (n,) labels of rows that belong together, such as a patient's visits. They are held
            out together, so that what is stated holds for a new group. None for independent rows.
        categorical: names or positions of categories that are numbers; in an array, codes from 0.
            Text, categorical and boolean columns always are categories.
        schema: a whole `Schema`, or a kind or `Column` for some of the columns. None infers it.
        covariance: as for `StudentMixture`. "auto" is "factor" for over 40 columns of numbers, and
            otherwise "full".

    Returns:
        A detector for this table or for new rows.

    Examples:
        >>> detector = vbmix.fit_detector(key, x)
        >>> x[1] = [30, -30]
        >>> print(detector.p_value(x).argmin())
        1
    """
    checks.check_probability("level", level)
    request = _request(key, x, weights, categorical, schema, covariance)
    request = request.with_design(weight_type, groups)
    result = detect(request, level=level)
    return result.replace(base_fit=_finished(result.base_fit, request))


@in_float64
def fit_classifier(
    key: Key,
    x: TableLike,
    labels: Targets,
    *,
    weights: RowValues | None = None,
    weight_type: str | None = None,
    groups: Targets | None = None,
    categorical: Categorical | None = None,
    schema: Schema | Overrides | None = None,
    covariance: str = "auto",
) -> ClassifierFit:
    """Learn classes from labelled and unlabelled rows, as `MixtureClassifier` does.

    Args:
        key: a key from `jax.random.key`.
        x: (n, d) an array, a frame or `Intervals`. NaN and None are missing.
        labels: (n,) whole numbers or text, with -1, None or NaN where unknown. If -1 and one other
            number are the only labels, they are two classes.
        weights: (n,) row weights; a row of weight 2 counts as two rows. None gives each row 1.
        weight_type: "survey" scales the weights to Kish's effective sample size, and "frequency"
            leaves them. None leaves them too, but warns if they average over 10.
        groups: (n,) labels of rows that belong together, such as a patient's visits. They are held
            out together, so that what is stated holds for a new group. None for independent rows.
        categorical: names or positions of categories that are numbers; in an array, codes from 0.
            Text, categorical and boolean columns always are categories.
        schema: a whole `Schema`, or a kind or `Column` for some of the columns. None infers it.
        covariance: as for `StudentMixture`. "auto" is "factor" for over 40 columns of numbers, and
            otherwise "full".

    Returns:
        A classifier, whose `predict` returns such numbers, or for text a place in its `classes`.

    Examples:
        >>> classifier = vbmix.fit_classifier(key, x, y)
        >>> print(np.mean(classifier.predict(x) == y) > 0.99)
        True
    """
    request = _request(key, x, weights, categorical, schema, covariance)
    request = request.with_design(weight_type, groups)
    classes, places = _classes(labels, request.n_rows)
    result = _finished(classify(request, places, tuple(map(str, classes))), request)
    return result.replace(class_values=classes if classes.dtype.kind in "bi" else None)


def _request(
    key: Key,
    x: TableLike,
    weights: RowValues | None,
    categorical: Categorical | None,
    schema: Schema | Overrides | None,
    covariance: str,
) -> Request:
    check_key(key)
    x = unlisted(x)
    x = np.asarray(x) if isinstance(x, jax.Array | list | tuple) else x
    if isinstance(schema, Mapping | None):
        schema, table = described(x, categorical, schema)
        for place, column in enumerate(() if is_raw(x) else schema):
            # The result would read the same array as codes, and take one level for another.
            if column.levels != tuple(range(len(column.levels))):
                raise ValueError(
                    f"In an array a category holds codes from 0, all of which occur, but column "
                    f"{place} is a {column}. Pass a frame, or codes and a whole schema."
                )
            if column.missing:
                raise ValueError(
                    f"In an array only NaN is missing, but column {place} has marks. Pass a frame."
                )
    else:
        schema = Schema.of(x, categorical, schema)
        table = jax.tree.map(lambda end: np.asarray(end, np.float64), coded(x, schema))
    observed = ~is_missing(table).all(axis=0) | unused(schema, len(schema))
    checks.check_columns_observed(observed, schema.names)
    weights = None if weights is None else np.asarray(checks.as_weights(weights, len(table)), float)
    return Request(key, table, schema, weights, covariance)


def _finished(fit: FitT, request: Request) -> FitT:
    status = Status(int(fit.status))
    if not status.is_usable:
        raise ValueError(f"The fit failed. {status.message}")
    if status != Status.CONVERGED:
        warnings.warn(status.message, stacklevel=5)
    return fit.replace(columns=request.schema and request.schema.names)


def _classes(labels: Targets, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and (n,) each row's place among them, -1 where unknown."""
    cells: Any = np.array(labels if isinstance(labels, list) else np.asarray(labels), object)
    if cells.shape != (n_rows,):
        raise ValueError(
            f"labels must have shape ({n_rows},), one for each row, not {cells.shape}."
        )
    present = np.array([not checks.is_missing_value(cell) for cell in cells])
    known = np.array([has and cell != -1 for has, cell in zip(present, cells, strict=True)])
    if len(set(cells[known])) == 1 and not isinstance(cells[known][0], str):
        known = present
    if not known.any():
        raise ValueError("No row has a label. To cluster, use fit_clusters.")
    named = np.array(cells[known].tolist())
    if named.dtype.kind in "fu":
        if not np.isfinite(named).all() or (named % 1).any():
            raise ValueError("labels must be whole numbers or text, not measurements.")
        named = named.astype(int)
    places = np.full(n_rows, -1)
    classes, places[known] = np.unique(named, return_inverse=True)
    return classes, places
