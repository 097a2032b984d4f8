"""Impute a predictor 20 times, fit a regression to each table, and pool by Rubin's rules."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit
from sklearn.datasets import load_diabetes

import vbmix

diabetes = load_diabetes(scaled=False)
whole = np.column_stack([diabetes.data[:, [2, 3, 8]], diabetes.target])  # BMI, BP, lipids, outcome
x = whole.copy()
# Missing at random: the worse the outcome, the likelier that the BMI is not recorded.
x[np.random.default_rng(0).random(len(x)) < expit((x[:, 3] - 180) / 30), 0] = np.nan


def slope(table: np.ndarray) -> tuple[float, float]:
    """The least-squares coefficient of the BMI, and its variance."""
    design = np.column_stack([table[:, :3], np.ones(len(table))])
    coefficients, squares = np.linalg.lstsq(design, table[:, 3])[:2]
    return coefficients[0], squares[0] / (len(table) - 4) * np.linalg.inv(design.T @ design)[0, 0]


imputer = vbmix.fit_imputer(jax.random.key(0), x)  # the outcome belongs in the imputation model
tables = imputer.impute_multiple(jax.random.key(1), x, 20)
estimates, variances = np.transpose([slope(np.asarray(table)) for table in tables])
pooled = vbmix.pool(estimates, variances, df=len(x) - 4)

single = {"no gaps": whole, "complete rows": x[~np.isnan(x[:, 0])], "one fill": imputer.impute(x)}
intervals = {}
for name, table in single.items():
    estimate, variance = slope(np.asarray(table))
    intervals[name] = estimate, 1.96 * variance**0.5
intervals["20 imputations"] = float(pooled.estimate), float(pooled.upper - pooled.estimate)

figure, ax = plt.subplots(figsize=(6, 2.6), layout="constrained")
for name, (estimate, margin) in intervals.items():
    print(f"{name}: {estimate:.1f} ± {margin:.1f}")
    ax.errorbar([estimate], [name], xerr=margin, fmt="o")
ax.axvline(intervals["no gaps"][0], color="grey", linestyle=":")
ax.set(xlabel="slope on BMI, with its 95% interval", ylim=(3.5, -0.5))
figure.savefig("multiple_imputation.png")
