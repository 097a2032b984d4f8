"""Whether drawn categories keep their links to the rest of the table."""

import jax
import numpy as np
from scipy.special import expit

import vbmix
from experiments.common.harness import Row
from experiments.imputation.intervals import normal

_DRAWS = 10


def mean_correlation(table: np.ndarray) -> float:
    return float(np.corrcoef(table.T)[np.triu_indices(table.shape[1], 1)].mean())


def coefficient(table: np.ndarray) -> float:
    """Of the last column, in the regression of the first on all the others."""
    design = np.column_stack([np.ones(len(table)), table[:, 1:]])
    return float(np.linalg.lstsq(design, table[:, 0], rcond=None)[0][-1])


def items(seed: int) -> tuple[float, float]:
    """Six five-point items whose codes are in no order, a fifth missing: whole, and completed."""
    rng = np.random.default_rng(seed)
    whole = np.digitize(normal(rng, (600, 6), 0.66), [-1.2, -0.4, 0.4, 1.2])
    codes = rng.permutation(5)
    x = np.where(rng.random(whole.shape) < 0.2, np.nan, codes[whole])
    imputer = vbmix.fit_imputer(key := jax.random.key(seed), x, categorical=range(6))
    tables = np.argsort(codes)[np.asarray(imputer.impute_multiple(key, x, _DRAWS), int)]
    return mean_correlation(whole), float(np.mean([mean_correlation(own) for own in tables]))


def rare_level(seed: int) -> tuple[float, float]:
    """A yes/no column with a tenth of yes, 40% missing by another column: whole, and completed."""
    rng = np.random.default_rng(seed)
    others, yes = normal(rng, (2000, 2), 0.3), rng.random(2000) < 0.1
    whole = np.column_stack([others @ [0.2, 0.2] - yes + 0.6 * rng.normal(size=2000), others, yes])
    x = whole.copy()
    x[rng.random(2000) < 0.8 * expit(others[:, 0]), 3] = np.nan
    imputer = vbmix.fit_imputer(key := jax.random.key(seed), x, categorical=[3])
    tables = np.asarray(imputer.impute_multiple(key, x, _DRAWS))
    return coefficient(whole), float(np.mean([coefficient(own) for own in tables]))


def biases(n_tables: int) -> Row:
    """Each estimate with no gaps, the mean change that imputing makes, and its standard error."""
    row: Row = {}
    for study in (items, rare_level):
        whole, completed = np.array([study(seed) for seed in range(n_tables)]).T
        error = np.std(completed - whole, ddof=1) / np.sqrt(n_tables)
        name = study.__name__.replace("_", " ")
        row |= {
            name: whole.mean(),
            f"{name}: bias": np.mean(completed - whole),
            f"{name}: se": error,
        }
    return row
