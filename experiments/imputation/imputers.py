"""The imputers that vbmix is compared with. Each fills scaled numbers, and codes beside them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor
from sklearn.neighbors import LocalOutlierFactor

from experiments.common import peers

Filled = tuple[np.ndarray, np.ndarray]
Imputer = Callable[[np.ndarray, np.ndarray, int], Filled]
_TREES, _ROUNDS = 50, 4


def forest(
    numbers: np.ndarray, codes: np.ndarray, seed: int, trusted: np.ndarray | bool = True
) -> Filled:
    """Stekhoven and Bühlmann's missForest, with extra trees that learn from the `trusted` rows."""
    table, n_numbers = np.hstack([numbers, codes]), numbers.shape[1]
    gaps = np.isnan(table)
    commonest = [pd.Series(column).mode()[0] for column in codes.T]
    table = np.where(gaps, np.r_[np.nanmean(numbers, axis=0), commonest], table)
    order = [column for column in np.argsort(gaps.sum(axis=0)) if gaps[:, column].any()]
    for column in order * _ROUNDS:
        others = np.delete(table, column, axis=1)
        edge = n_numbers - (column < n_numbers)
        features = peers.one_hot(others[:, :edge], others[:, edge:])
        trees = ExtraTreesClassifier(_TREES, random_state=seed)
        if column < n_numbers:
            trees = ExtraTreesRegressor(
                _TREES, max_features=0.5, min_samples_leaf=2, random_state=seed
            )
        known, wanted = ~gaps[:, column] & trusted, gaps[:, column]
        trees.fit(features[known], table[known, column])
        table[wanted, column] = trees.predict(features[wanted])
    return table[:, :n_numbers], table[:, n_numbers:]


def filtered_forest(numbers: np.ndarray, codes: np.ndarray, seed: int) -> Filled:
    """The forest, kept from the 5% of rows that LocalOutlierFactor likes least."""
    detector = LocalOutlierFactor(100, contamination=0.05)
    with peers.quietly():
        trusted = detector.fit_predict(np.nan_to_num(numbers)) > 0
    return forest(numbers, codes, seed, trusted)


def mice_forest(numbers: np.ndarray, codes: np.ndarray, seed: int) -> Filled:
    """miceforest without mean matching, whose noise is for draws and would cost it accuracy."""
    import miceforest

    frame = pd.DataFrame(np.hstack([numbers, codes])).add_prefix("column")
    frame = frame.astype(dict.fromkeys(frame.columns[numbers.shape[1] :], "category"))
    with peers.quietly():
        kernel = miceforest.ImputationKernel(frame, mean_match_candidates=0, random_state=seed)
        kernel.mice(_ROUNDS, num_threads=1)
    table = kernel.complete_data().to_numpy(float)
    return table[:, : numbers.shape[1]], table[:, numbers.shape[1] :]


def on_one_hot(name: str) -> Imputer:
    """One of scikit-learn's imputers, with a column for each level. The highest is the fill."""

    def fill(numbers: np.ndarray, codes: np.ndarray, seed: int) -> Filled:
        blocks = [numbers] + [
            np.where(np.isnan(column), np.nan, column == np.arange(np.nanmax(column) + 1))
            for column in codes.T[:, :, None]
        ]
        with peers.quietly():
            table = peers.imputer(name, seed).fit_transform(np.hstack(blocks))
        edges = np.cumsum([block.shape[1] for block in blocks])[:-1]
        numbers, *blocks = np.split(table, edges, axis=1)
        return numbers, np.array([b.argmax(axis=1) for b in blocks]).reshape(-1, len(table)).T

    return fill
