"""A simulation study: choose K by held-out likelihood, and see whether the intervals hold."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import vbmix

jax.config.update("jax_enable_x64", True)
N_TABLES, N_ROWS, DF = 100, 300, 6
SHARES, CENTRES = np.array([0.5, 0.3, 0.2]), np.array([[0, 0, 0], [4, 4, 0], [0, 4, 4]])

rng = np.random.default_rng(0)
clusters = rng.choice(3, (N_TABLES, N_ROWS), p=SHARES)
latent = rng.chisquare(DF, (N_TABLES, N_ROWS, 1)) / DF
tables = CENTRES[clusters] + rng.normal(size=(N_TABLES, N_ROWS, 3)) / np.sqrt(latent)
tables[:, :15] = rng.uniform(-20, 20, (N_TABLES, 15, 3))  # 5% outliers
tables[rng.random(tables.shape) < 0.1] = np.nan

# K is data to the program, so everything below is fitted by one compile.
model, key, sizes = vbmix.StudentMixture(5), jax.random.key(0), np.arange(1, 6)
held_out = np.array([vbmix.cross_fit(model, key, tables[0], n_active=k).log_prob for k in sizes])
loss = held_out[held_out.sum(axis=1).argmax()] - held_out
shortfall, error = loss.sum(axis=1), loss.std(axis=1) * np.sqrt(N_ROWS)
chosen = sizes[shortfall <= error][0]  # the least K within one standard error of the best
print(f"Held-out likelihood on the first table chooses K = {chosen}")

fits = vbmix.fit_many(model, jax.random.split(key, N_TABLES), tables, n_active=chosen)
fits = vbmix.align(fits, CENTRES)
print(fits[0].summary(tables[0]))

lower, upper = fits.confidence_intervals(tables)
coverage = {}
for name, truth in {"weights": SHARES, "means": CENTRES, "scales": np.eye(3), "df": DF}.items():
    low, high = (np.asarray(getattr(end, name))[:, :3] for end in (lower, upper))
    coverage[name] = np.mean((low <= truth) & (truth <= high))
    print(f"95% intervals of the {name} hold the truth {coverage[name]:.1%} of the time")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
left.errorbar(sizes, -shortfall, error, fmt="o-")
left.set(xlabel="K", ylabel="held-out log likelihood, less the best", xticks=sizes)
low, high = np.asarray(lower.weights[:, 2]), np.asarray(upper.weights[:, 2])
order = np.argsort(np.asarray(fits.weights[:, 2]))
misses = ((low > SHARES[2]) | (high < SHARES[2]))[order]
middle.vlines(range(N_TABLES), low[order], high[order], np.where(misses, "tab:red", "tab:blue"))
middle.axhline(SHARES[2], color="black")
middle.set(
    xlabel="tables, by estimate; red intervals miss", ylabel="weight of the smallest cluster"
)
right.plot(list(coverage), list(coverage.values()), "o")
right.axhline(0.95, color="black")
right.set(ylabel="coverage of 95% intervals", ylim=(0.8, 1), xlim=(-0.5, 3.5))
figure.savefig("simulation_study.png")
