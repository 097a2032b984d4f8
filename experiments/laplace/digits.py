"""Likelihood and imputation error of Laplace mixtures against K, on scikit-learn's digits."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import vbmix
from experiments.common.harness import Row, read_command_line, report, say
from experiments.common.records import save_figure
from vbmix.laplace.model import LaplaceMixture

_PANELS = {
    "log likelihood a row, complete": ("train", "test"),
    "log likelihood a row, incomplete": ("train, gaps", "test, gaps"),
    "imputation error": ("test MAE",),
}


def evaluate(
    model: LaplaceMixture, seed: int, x: np.ndarray, gaps: np.ndarray, n_train: int
) -> Row:
    """Fit the first `n_train` rows whole, and again with gaps; score those rows and the rest."""
    row: Row = {"K": model.n_components, "method": model.method}
    for suffix, table in (("", x), (", gaps", np.where(gaps, np.nan, x))):
        fit = vbmix.fit(model, jax.random.key(seed), table[:n_train])
        if not fit.converged:
            say(f"{row}: {vbmix.Status(int(fit.status)).message}")
        log_prob = np.asarray(fit.log_prob(table))
        row[f"train{suffix}"] = log_prob[:n_train].mean()
        row[f"test{suffix}"] = log_prob[n_train:].mean()
    error = np.abs(np.asarray(fit.impute(table)) - x)
    say(f"K = {model.n_components}, {model.method}: done")
    return row | {"test MAE": error[n_train:][gaps[n_train:]].mean()}


def draw(rows: list[Row], path: Path) -> None:
    """One panel a measure, one colour a method; training curves are dashed."""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for ax, (title, names) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        for method, colour in (("em", "C0"), ("adam", "C1")):
            chosen = [row for row in rows if row["method"] == method]
            sizes = [row["K"] for row in chosen]
            for name in names:
                style = "--" if name.startswith("train") else "o-"
                values = [row[name] for row in chosen]
                ax.plot(sizes, values, style, color=colour, label=f"{method}, {name}")
        ax.set(title=title, xlabel="K", xticks=sizes)
        ax.legend()
    save_figure(figure, path, dpi=80)
    say(f"Wrote {path}")


SETTINGS = {"n_components": list[int], "train_rows": int, "missing": float, "seed": int}


def main() -> None:
    config, options = read_command_line(__doc__, SETTINGS)
    rng = np.random.default_rng(config["seed"])
    x = rng.permutation(load_digits().data)
    gaps = rng.random(x.shape) < config["missing"]
    rows = [
        evaluate(LaplaceMixture(size, method=method), config["seed"], x, gaps, config["train_rows"])
        for size in config["n_components"]
        for method in ("em", "adam")
    ]
    draw(rows, options.out / "laplace-digits.png")
    report({"Laplace mixtures on the digits": rows}, options)


if __name__ == "__main__":
    main()
