"""Imputation by GTM, t-GTM and nearest neighbours as outliers and gaps grow; a real map."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_wine
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.model_selection import LeaveOneOut, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import vbmix
from experiments.common.harness import Row, read_command_line, report, say
from experiments.common.records import save_figure
from vbmix.gtm.model import GTM
from vbmix.plots.gtm import gtm_magnification, gtm_map


def spoiled_manifold(
    seed: int, n_rows: int, outliers: float, missing: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A noisy sheet in six columns: the spoiled table, the truth, and the gaps in clean rows."""
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(-1, 1, (2, n_rows))
    sheet = [1.5 * a, b, np.sin(2 * a) / 2, 0.7 * a * b, np.cos(2 * b) / 2, (a**2 - b) / 2]
    rotation = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    truth = np.column_stack(sheet) @ rotation + 0.05 * rng.normal(size=(n_rows, 6))
    wild = (np.arange(n_rows) < round(outliers * n_rows))[:, None]
    gaps = rng.random(truth.shape) < missing
    table = np.where(wild, rng.uniform(-5, 5, truth.shape), truth)
    return np.where(gaps, np.nan, table), truth, gaps & ~wild


def imputation_errors(config: dict[str, Any], outliers: float, missing: float) -> Row:
    """Each method's RMSE on the gaps of clean rows, averaged over seeds."""
    grid = tuple(config["grid"])
    models = {
        "GTM": GTM(grid, noise="gaussian"),
        "t-GTM": GTM(grid),
        "t-GTM, df learned": GTM(grid, learn_df="shared"),
        "t-GTM, scaling learned": GTM(grid, scaling="learned"),
    }
    errors: dict[str, list[float]] = {}
    for seed in range(config["seeds"]):
        x, truth, scored = spoiled_manifold(seed, config["rows"], outliers, missing)
        filled = {
            "median": SimpleImputer(strategy="median").fit_transform(x),
            "KNNImputer": KNNImputer().fit_transform(x),
        }
        for name, model in models.items():
            filled[name] = np.asarray(vbmix.fit(model, jax.random.key(seed), x).impute(x))
        for name, table in filled.items():
            errors.setdefault(name, []).append(np.sqrt(np.mean((table - truth)[scored] ** 2)))
    say(f"{outliers:.0%} outliers, {missing:.0%} missing: done")
    means = {name: float(np.mean(values)) for name, values in errors.items()}
    return {"outliers": f"{outliers:.0%}", "missing": f"{missing:.0%}", **means}


def map_wine(config: dict[str, Any], path: Path) -> list[Row]:
    """Score maps of the wine table by weight decay, and draw the one that predicts best."""
    wine, key = load_wine(as_frame=True), jax.random.key(0)
    x = wine.data
    fold = np.arange(len(x)) % config["folds"]

    def held_out(model: GTM) -> float:
        masks = (fold == number for number in range(config["folds"]))
        scores = [np.asarray(vbmix.fit(model, key, x, weights=~m).log_prob(x))[m] for m in masks]
        return float(np.concatenate(scores).mean())

    def accuracy(view: Any) -> float:
        scores = cross_val_score(KNeighborsClassifier(), view, wine.target, cv=LeaveOneOut())
        return float(scores.mean())

    fits = [vbmix.fit(GTM(weight_decay=decay), key, x) for decay in config["weight_decays"]]
    densities = [held_out(fit.model) for fit in fits]
    best = fits[np.argmax(densities)]
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    axes = figure.subplots(1, 3)
    gtm_map(best, x, labels=[f"cultivar {1 + label}" for label in wine.target], ax=axes[0])
    gtm_map(best, x, feature="flavanoids", ax=axes[1])
    gtm_magnification(best, ax=axes[2])
    save_figure(figure, path, dpi=75)
    say(f"Wrote {path}")

    rows: list[Row] = [
        {
            "view": f"t-GTM, weight_decay={fit.model.weight_decay:g}",
            "held-out log density": f"{density:.2f}",
            "5-NN accuracy": accuracy(np.asarray(fit.project(x))),
        }
        for fit, density in zip(fits, densities, strict=True)
    ]
    standardised = ((x - x.mean()) / x.std()).to_numpy()
    principal = standardised @ np.linalg.svd(standardised, full_matrices=False)[2][:2].T
    return [*rows, {"view": "PCA", "5-NN accuracy": accuracy(principal)}]


SETTINGS = {
    "rows": int,
    "grid": tuple[int, int],
    "seeds": int,
    "outliers_and_missing": list[tuple[float, float]],
    "wine": {"weight_decays": list[float], "folds": int},
}


def main() -> None:
    config, options = read_command_line(__doc__, SETTINGS)
    errors = [imputation_errors(config, *shares) for shares in config["outliers_and_missing"]]
    wine = map_wine(config["wine"], options.out / "gtm-wine.png")
    report({"Imputation RMSE": errors, "Wine in two dimensions": wine}, options)


if __name__ == "__main__":
    main()
