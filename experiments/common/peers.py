"""The impute-then-fit pipelines that vbmix is compared with."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.mixture import BayesianGaussianMixture
from sklearn.neighbors import LocalOutlierFactor

CLUSTERERS = ("BayesianGaussianMixture", "studenttmixture")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Peers warn and print about convergence, which would bury the results."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


def robust_units(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median and interquartile range, or its sd where that range is zero."""
    lower, median, upper = np.nanpercentile(x, [25, 50, 75], axis=0)
    return median, np.where(upper > lower, upper - lower, np.nanstd(x, axis=0))


def imputer(name: str, seed: int) -> Any:
    """ "KNNImputer", "IterativeImputer", or "ExtraTrees" for IterativeImputer with 30 of those."""
    if name == "KNNImputer":
        return KNNImputer()
    trees = ExtraTreesRegressor(30, random_state=seed) if name == "ExtraTrees" else None
    return IterativeImputer(trees, random_state=seed)


def cluster(
    name: str,
    x: np.ndarray,
    n_clusters: int,
    n_init: int,
    seed: int,
    kept: np.ndarray | None = None,
) -> np.ndarray | None:
    """Labels from one of `CLUSTERERS` on a complete table, or None if it found no solution.

    It is fitted to the `kept` rows, which are all by default.
    """
    from studenttmixture import EMStudentMixture

    settings = {"n_components": n_clusters, "n_init": n_init, "random_state": seed}
    peer = EMStudentMixture(fixed_df=False, **settings)
    if name == "BayesianGaussianMixture":
        peer = BayesianGaussianMixture(max_iter=1000, **settings)
    try:
        with quietly():
            peer.fit(np.ascontiguousarray(x if kept is None else x[kept]))
            return peer.predict(np.ascontiguousarray(x))
    except (ValueError, np.linalg.LinAlgError):
        return None


def t_mixture_from_pilot(
    x: np.ndarray, pilot: np.ndarray, n_clusters: int, n_init: int
) -> np.ndarray:
    """Labels from studenttmixture, with its starts on `pilot` and the best continued on `x`."""
    from studenttmixture import EMStudentMixture

    first = EMStudentMixture(n_clusters, n_init=n_init, fixed_df=False, random_state=0)
    with quietly():
        first.fit(np.ascontiguousarray(pilot))
        # It has no warm start, so its own is replaced.
        last = EMStudentMixture(n_clusters, df=float(np.median(first.df_)), fixed_df=False)
        found = first.location_, first.scale_, first.mix_weights_, first.scale_cholesky_
        last.initialize_params = lambda *_: found
        last.fit(np.ascontiguousarray(x))
    return last.predict(np.ascontiguousarray(x))


def inliers(x: np.ndarray) -> np.ndarray:
    """(n,) the rows that LocalOutlierFactor keeps, with each column's median in its gaps."""
    with quietly():
        return LocalOutlierFactor().fit_predict(np.where(np.isnan(x), np.nanmedian(x, 0), x)) > 0


def one_hot(numbers: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Centred numbers beside one column for each level, with each column's mean in its gaps."""
    blocks = [np.nan_to_num(numbers)]
    for column in codes.T:
        block = (column[:, None] == np.arange(np.nanmax(column) + 1)).astype(float)
        block[np.isnan(column)] = block[~np.isnan(column)].mean(axis=0)
        blocks.append(block)
    return np.column_stack(blocks)
