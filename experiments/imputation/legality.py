"""How many drawn and synthetic cells of public tables hold a value that their column cannot."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import datasets, harness, public
from vbmix.estimators import MixtureImputer


def illegal(cells: np.ndarray, whole: np.ndarray, n_numbers: int) -> np.ndarray:
    """Judged by the table before any cell was hidden, and not by the imputer's schema."""
    least, most = np.nanmin(whole, axis=0), np.nanmax(whole, axis=0)
    return (
        ~np.isfinite(cells)
        | ((least > 0) & (cells <= 0))
        | ((least >= 0) & (cells < 0))
        | ((least >= 0) & (most <= 1) & (cells > 1))
        | (~(whole % 1 > 0).any(axis=0) & (cells % 1 > 0))
        | ((np.arange(len(most)) >= n_numbers) & (cells > most))
    )


def counts(path: Path, config: dict[str, Any]) -> dict[str, float]:
    frame = public.read(path)[0]
    numbers = frame.select_dtypes("number").to_numpy(float)
    whole, edge = np.hstack([numbers, public.parts(frame)[1]]), numbers.shape[1]
    x = datasets.spoil(whole, config["seed"], missing=config["missing"])[0]
    categorical = list(range(edge, x.shape[1]))
    imputer = MixtureImputer(categorical=categorical, random_state=config["seed"]).fit(x)
    wrong = illegal(imputer.impute_multiple(x, config["imputations"]), whole, edge)[:, np.isnan(x)]
    found = {"drawn": wrong.size, "illegal drawn": int(wrong.sum())}
    if hasattr(imputer, "sample"):  # so that 0.3 can be scored too
        wrong = illegal(np.asarray(imputer.sample(len(x))), whole, edge)
        found |= {"synthetic": wrong.size, "illegal synthetic": int(wrong.sum())}
    return dict(found)


SETTINGS = {"seed": int, "missing": float, "imputations": int, **public.SETTINGS}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS, lambda _: ["impute"])
    rows = public.score_tables("impute", [counts], config, options)[:-1]
    total = {name: sum(row[name] for row in rows) for name in list(rows[0])[1:]}
    harness.report({"Cells": [*rows, {"table": "all", **total}]}, options)


if __name__ == "__main__":
    main()
