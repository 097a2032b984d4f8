"""Fit 64 seeds in one compiled program, and see whether the bound picks a good one."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

import vbmix

x, species = load_iris(return_X_y=True)
x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
model = vbmix.StudentMixture(3, background=False, starts="random")

fits = vbmix.fit_many(model, jax.random.split(jax.random.key(0), 64), x, n_init=1)
scores = np.array([adjusted_rand_score(species, np.asarray(fit.predict(x))) for fit in fits])
best = np.argmax(fits.objective)
print(f"Converged: {np.sum(fits.converged)} of 64")
print(f"ARI: {scores.mean():.2f} on average, {scores[best]:.2f} at the highest bound")

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
optima, counts = np.unique([np.round(fits.objective), scores.round(2)], axis=1, return_counts=True)
ax.scatter(optima[0], optima[1], s=20 * counts)
for optimum, count in zip(optima.T, counts, strict=True):
    ax.annotate(f"{count} of 64", optimum, (0, 14), textcoords="offset points", ha="center")
ax.margins(0.15)
ax.set(xlabel="evidence lower bound", ylabel="adjusted Rand index with the species")
figure.savefig("seed_sweep.png")
