"""Concentrations such as "<0.8": half the limit distorts them, and draws do not. Needs pandas."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import vbmix
from vbmix.estimators import MixtureImputer

# Three metals whose logarithms have a correlation of 0.7. Two have a detection limit.
noise, n = np.random.default_rng(0).normal(size=(400, 4)), 400
metals = np.exp(0.5 * (0.84 * noise[:, :1] + 0.55 * noise[:, 1:])).round(3)
true = pd.DataFrame(metals, columns=["cadmium", "lead", "zinc"])
limits = {"cadmium": 0.9, "lead": 0.8}
reported, halved = true.copy(), true.copy()
for metal, limit in limits.items():
    reported[metal] = true[metal].astype(str).mask(true[metal] < limit, f"<{limit}")
    halved[metal] = true[metal].mask(true[metal] < limit, limit / 2)
print(reported.head())

imputer = MixtureImputer(random_state=0).fit(reported)
tables: list[pd.DataFrame] = imputer.impute_multiple(reported, 20, as_frame=True)
logs = [np.log(table["cadmium"]) for table in tables]
pooled = vbmix.pool([own.mean() for own in logs], [own.var() / n for own in logs], df=n - 1)
print(f"Geometric mean of cadmium: {np.exp(pooled.lower):.2f} to {np.exp(pooled.upper):.2f}.")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.5), sharex=True, sharey=True, layout="constrained")
shown = {"the truth": true, "half the limit": halved, "one imputation": tables[0]}
under = (true["cadmium"] < limits["cadmium"]) | (true["lead"] < limits["lead"])
for ax, (name, table) in zip(axes, shown.items(), strict=True):
    ax.scatter(table["cadmium"], table["lead"], 8, np.where(under, "tab:orange", "tab:blue"))
    ax.axvline(limits["cadmium"], color="grey", linestyle=":")
    ax.axhline(limits["lead"], color="grey", linestyle=":")
    title = f"{name}\ngeometric mean {np.exp(np.log(table['cadmium']).mean()):.2f}"
    ax.set(xscale="log", yscale="log", xlabel="cadmium", title=title)
ticks = [0.25, 0.5, 1, 2, 4]
axes[0].set(ylabel="lead", xticks=ticks, yticks=ticks, xticklabels=ticks, yticklabels=ticks)
axes[0].minorticks_off()
figure.savefig("detection_limits.png")
