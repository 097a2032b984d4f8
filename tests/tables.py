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


MIXED_LEVELS = (3, 0, 2, 0, 4)


def mixed_codes(seed=0, missing=0.1):
    """Two clusters of 240 and 160 rows, as numbers and codes in the order of `MIXED_LEVELS`."""
    rng = np.random.default_rng(seed)
    labels = np.repeat([0, 1], [240, 160])

    def category(chances):
        return (rng.random((400, 1)) > np.cumsum(chances, axis=1)[labels]).sum(axis=1)

    numbers = rng.normal(size=(400, 2)) + 3 * labels[:, None]
    columns = [
        category([[0.8, 0.15, 0.05], [0.05, 0.15, 0.8]]),
        numbers[:, 0],
        category([[0.9, 0.1], [0.1, 0.9]]),
        numbers[:, 1],
        category([[0.7, 0.1, 0.1, 0.1], [0.05, 0.05, 0.1, 0.8]]),
    ]
    return blank(np.column_stack(columns), missing, seed), labels


def mixed_frame(seed=0):
    """`mixed_codes` as a pandas frame with text, boolean and categorical columns."""
    import pandas as pd

    x, labels = mixed_codes(seed)
    codes = np.nan_to_num(x, nan=-1).astype(int)
    columns = {
        "colour": np.array(["=blue", "green", "red", None], object)[codes[:, 0]],
        "height": x[:, 1],
        "smoker": pd.array(np.array([False, True, None], object)[codes[:, 2]], "boolean"),
        "weight": x[:, 3],
        "size": pd.Categorical.from_codes(codes[:, 4], ["S", "M", "L", "XL"], ordered=True),
    }
    return pd.DataFrame(columns, index=np.arange(400) + 1000), labels


def wrong_cells(seed=0, share=0.05):
    """Two clusters in four correlated columns, with a share of the cells moved by 5 to 10."""
    rng = np.random.default_rng(seed)
    labels = np.repeat([0, 1], 200)
    x = np.sqrt(0.8) * rng.normal(size=(400, 1)) + np.sqrt(0.2) * rng.normal(size=(400, 4))
    x += labels[:, None] * [2.5, 0, 2.5, 0]
    wrong = rng.random(x.shape) < share
    return x + wrong * rng.choice([-1, 1], x.shape) * rng.uniform(5, 10, x.shape), labels, wrong


CENTRES = 7.0 * np.array([[0, 0, 0, 0], [1, 1, -1, 1], [-1, 1, 1, -1]]) + [0, 1.7e9, 0, 0]


def distant_table():
    """`t_table` with a column near 1.7e9, which its first 700 rows lack."""
    x = t_table(n=2500)[0]
    x[:, 1] += np.where(np.arange(2500) < 700, np.nan, 1.7e9)
    return x
