"""Fill the gaps in 64 columns with a mixture of factor analysers."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.impute import KNNImputer

import vbmix

whole = load_digits().data
hidden = np.random.default_rng(0).random(whole.shape) < 0.5
x = np.where(hidden, np.nan, whole)

model = vbmix.StudentMixture(10, covariance="factor", n_factors=8, background=False)
fit = vbmix.fit(model, jax.random.key(0), x, n_init=1, tol=1e-3)
fills = {"vbmix": np.clip(fit.impute(x), 0, 16), "KNNImputer": KNNImputer().fit_transform(x)}
print("Factors in use:", fit.n_factors)
for name, filled in fills.items():
    print(f"{name}: RMSE {np.sqrt(np.mean((filled - whole)[hidden] ** 2)):.2f}")

figure, axes = plt.subplots(4, figsize=(8, 3.4), layout="constrained")
colours = plt.get_cmap("gray_r").with_extremes(bad="lightblue")
for ax, (name, table) in zip(axes, {"whole": whole, "observed": x, **fills}.items(), strict=True):
    ax.imshow(np.hstack(list(table[:10].reshape(10, 8, 8))), cmap=colours, vmin=0, vmax=16)
    ax.set(xticks=[], yticks=[])
    ax.set_ylabel(name, rotation=0, ha="right", va="center")
figure.savefig("wide_table.png")
