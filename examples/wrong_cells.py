"""Find cells that are ordinary in their column, but do not fit the rest of their row."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import polars as pl

import vbmix
from vbmix.io.penguins import MEASUREMENTS, penguins_path

table = pl.read_csv(penguins_path(), null_values="NA").select("Island", *MEASUREMENTS)
# Three Adélie penguins each get one measurement of a Gentoo.
table[20, "Flipper Length (mm)"] = 228
table[60, "Body Mass (g)"] = 5850
table[130, "Culmen Length (mm)"] = 55.9

detector = vbmix.fit_detector(jax.random.key(0), table)
cells = detector.cells(table)
for row, column in np.argwhere(cells.flag).tolist():
    value, expected = table[row, column], cells.expected[row, column]
    print(f"Row {row + 1}, {table.columns[column]}: {value}, expected {expected:.1f}")

figure, ax = plt.subplots(figsize=(7, 5.5), layout="constrained")
vbmix.plots.cells(detector, table, ax=ax)
figure.savefig("wrong_cells.png")
