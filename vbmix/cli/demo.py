"""`vbmix demo`."""

from pathlib import Path

import numpy as np

from vbmix.cli import outputs, report
from vbmix.cli.commands import fit_table, review
from vbmix.cli.options import Fitting
from vbmix.cli.setting import command_setting
from vbmix.core.crosstabs import adjusted_rand_index, crosstab
from vbmix.io.penguins import CREDIT, MEASUREMENTS, penguins_path
from vbmix.io.tables import read_table


@command_setting()
def run_demo(out: Path, seed: int, json: bool) -> None:
    table = read_table(penguins_path(), MEASUREMENTS)
    outputs.prepare_to_draw()
    fit, described = fit_table(table, Fitting(seed=seed))
    summary, listed = review(table, fit, described, profiled=True)
    outputs.write_files(out, outputs.fit_files(table, fit, described) | listed)

    species = np.array([name.split()[0] for name in table.frame["Species"]])
    clusters = np.asarray(described[0]).argmax(axis=1)
    codes = np.unique(species, return_inverse=True)[1]
    summary["ari"] = adjusted_rand_index(crosstab(codes, clusters, np.ones(len(codes))))
    closing = ["", f"Agreement with species: adjusted Rand index (ARI) {summary['ari']:.3f}."]
    for cluster in np.unique(clusters):
        names, counts = np.unique(species[clusters == cluster], return_counts=True)
        members = ", ".join(f"{count} {name}" for count, name in zip(counts, names, strict=True))
        closing.append(f"  cluster {cluster}: {members}")
    report.show(summary, json, [*closing, CREDIT])
