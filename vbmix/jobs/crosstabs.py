"""How much two columns of codes tell of each other."""

import numpy as np
from scipy.special import entr


def crosstab(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weight of rows with each pair of codes. A row that lacks either is left out."""
    both = ~np.isnan(first + second)
    rows, columns = first[both].astype(int), second[both].astype(int)
    shape = rows.max(initial=0) + 1, columns.max(initial=0) + 1
    return np.bincount(rows * shape[1] + columns, weights[both], np.prod(shape)).reshape(shape)


def information(counts: np.ndarray) -> float:
    """The mutual information of a crosstab, times its number of rows."""
    margins = entr(counts.sum(axis=0)).sum() + entr(counts.sum(axis=1)).sum()
    return float(margins - entr(counts).sum() - entr(counts.sum()))


def chance(counts: np.ndarray) -> float:
    """What `information` is on average between unrelated columns: half the degrees of freedom."""
    rows, columns = (int(np.count_nonzero(counts.sum(axis=axis))) for axis in (1, 0))
    return max(rows - 1, 0) * max(columns - 1, 0) / 2


def adjusted_rand_index(counts: np.ndarray) -> float:
    """Hubert and Arabie's agreement of two partitions: 0 by chance, and 1 if they are the same.

    Importing scikit-learn's would add a second to the demo.
    """
    both, rows, columns, total = (
        np.sum(n * (n - 1) / 2) for n in (counts, counts.sum(1), counts.sum(0), counts.sum())
    )
    expected = rows * columns / max(total, 1)
    return float((both - expected) / max((rows + columns) / 2 - expected, 1e-9))
