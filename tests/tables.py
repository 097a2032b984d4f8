"""Tables that many tests share, so that they also share compiled programs."""

import jax
import numpy as np
from sklearn.metrics import adjusted_rand_score

KEY = jax.random.key(0)


def two_blobs(seed=0, gaps=True, sizes=(200, 200)):
    """Two unit-variance clusters in 2-d at -3 and +3, with 20 cells missing."""
    rng = np.random.default_rng(seed)
    labels = np.repeat([0, 1], sizes)
    x = rng.normal(size=(len(labels), 2)) + np.where(labels, 3, -3)[:, None]
    if gaps:
        x[5::40, 0] = x[25::40, 1] = np.nan
    return x, labels


def t_table(seed=0, n=900, df=3.0, missing=0.2):
    """Three separated t clusters in 4-d."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=n)
    centres = 7.0 * np.array([[0, 0, 0, 0], [1, 1, -1, 1], [-1, 1, 1, -1]])
    shapes = np.eye(4) + 0.3 * rng.normal(size=(3, 4, 4))
    noise = np.einsum("nij,nj->ni", shapes[labels], rng.normal(size=(n, 4)))
    x = centres[labels] + noise / np.sqrt(rng.chisquare(df, (n, 1)) / df)
    return blank(x, missing, seed), labels


def blank(x, share, seed=0):
    return np.where(np.random.default_rng([seed, 1]).random(x.shape) < share, np.nan, x)


def agreement(first, second):
    return adjusted_rand_score(np.asarray(first), np.asarray(second))
