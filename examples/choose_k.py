"""Choose the number of clusters in a table with text, gaps and a typing error."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import polars as pl

import vbmix
from vbmix.io.penguins import MEASUREMENTS, penguins_path

raw = pl.read_csv(penguins_path(), null_values="NA")
table = raw.select("Island", *MEASUREMENTS)
table[100, "Body Mass (g)"] = 37250  # a slipped decimal point

fit = vbmix.fit_clusters(jax.random.key(0), table)
print("Clusters:", fit.n_clusters)
print("Plausible numbers:", fit.plausible_counts)
found = raw.with_columns(cluster=np.asarray(fit.predict(table)))
print(found.group_by("cluster", "Species").len().sort("cluster", "len"))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
vbmix.plots.agreement(fit, ax=left)
vbmix.plots.clusters(fit, table, ax=right)
figure.savefig("choose_k.png")
