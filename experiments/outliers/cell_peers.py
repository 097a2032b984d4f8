"""robpy's detector of wrong cells, DDC, on the tables of experiments.outliers.faults.

robpy runs in an environment of its own, which needs nothing of vbmix:

    python -m experiments.outliers.cell_peers write configs/faults.toml FOLDER
    OTHER_PYTHON experiments/outliers/cell_peers.py score FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np


def write(config_path: Path, folder: Path) -> None:
    from experiments.common import datasets, harness
    from experiments.common.settings import Sections
    from experiments.outliers.faults import STUDIES

    kind = Sections({name: types for name, (_, types) in STUDIES.items()})
    config = harness.read_config(config_path, kind)[0]
    folder.mkdir(parents=True, exist_ok=True)
    for name in config.get("wrong_cells", {}).get("tables", []):
        for seed in config["wrong_cells"]["seeds"]:
            x, wrong = datasets.shift_cells(datasets.load(name)[0], seed, 3, 8)
            np.savez(folder / f"textbook_{name}{seed}", x=x, wrong=wrong)
    for correlation in config.get("subtle_cells", {}).get("correlations", []):
        for seed in config["subtle_cells"]["seeds"]:
            x, wrong = datasets.shift_cells(datasets.correlated(seed, correlation), seed, 2, 2)
            np.savez(folder / f"correlation {correlation}_{seed}.npz", x=x, wrong=wrong)


def score(folder: Path) -> None:
    import pandas as pd
    from robpy.outliers import DDC

    warnings.simplefilter("ignore")
    rows = []
    for path in sorted(folder.glob("*.npz")):
        x, wrong = (np.load(path)[name] for name in ("x", "wrong"))
        # It cannot scale a column whose median deviation is zero; no cell of those is flagged.
        usable = np.median(np.abs(x - np.median(x, axis=0)), axis=0) > 0
        frame, flag = pd.DataFrame(x[:, usable]).rename(columns=str), np.zeros(x.shape, bool)
        flag[:, usable] = DDC().fit(frame).predict(frame)[0]
        rows.append((path.name.split("_")[0], flag[wrong].mean(), flag[~wrong].mean()))
    table = pd.DataFrame(rows, columns=["tables", "wrong flagged", "clean flagged"])
    print(table.groupby("tables").mean().round(3))


if __name__ == "__main__":
    commands = {"write": lambda paths: write(*paths), "score": lambda paths: score(*paths)}
    if len(sys.argv) < 3 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](map(Path, sys.argv[2:]))
