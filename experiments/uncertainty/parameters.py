"""How often 95% intervals hold the true parameters of simulated t mixtures."""

from itertools import product
from typing import Any, Literal

import jax
import numpy as np
from scipy import stats

import vbmix
from experiments.common import datasets, harness
from experiments.common.harness import Row
from vbmix.core.pytree import stack
from vbmix.core.uncertainty.jackknife import Parameters, Uncertainty
from vbmix.core.uncertainty.summary import intervals

NAMES = ("means", "weights", "scales", "df")
_DRAWS = 2000


def true_mixture(weights: list[float], apart: float, df: float) -> Parameters:
    """Three clusters in three columns, each of its own shape, at the corners of a triangle."""
    shapes = np.eye(3) + 0.2 * np.random.default_rng(0).normal(size=(3, 3, 3))
    parts: Any = (
        np.array(weights),
        apart / np.sqrt(2) * np.eye(3),
        shapes @ shapes.mT,
        np.full(3, df),
    )
    return Parameters(*parts)


def simulate(truth: Any, seed: int, n_rows: int, missing: float) -> np.ndarray:
    rng = np.random.default_rng([seed, 3])
    k = rng.choice(len(truth.weights), n_rows, p=truth.weights)
    noise = np.linalg.cholesky(truth.scales)[k] @ rng.normal(size=(n_rows, 3, 1))
    x = truth.means[k] + noise[..., 0] / np.sqrt(rng.chisquare(truth.df[k]) / truth.df[k])[:, None]
    return datasets.spoil(x, seed, missing=missing)[0]


def estimates_of(fit: Any) -> Parameters:
    parts: Any = [np.asarray(getattr(fit, name)) for name in Parameters._fields[:4]]
    return Parameters(*parts)


def of_q(fit: vbmix.StudentFit, key: jax.Array) -> tuple[Parameters, Parameters]:
    draws = estimates_of(fit.sample_posterior(key, _DRAWS))
    lower, upper = (
        jax.tree.map(lambda a, p=p: np.quantile(a, p, 0), draws) for p in (0.025, 0.975)
    )
    return lower, upper


def of_bootstrap(
    fit: vbmix.StudentFit, x: np.ndarray, seed: int, count: int
) -> tuple[Parameters, Parameters]:
    """Refits from the fit itself. Their sd takes the jackknife's place, widened as they are few."""
    counts = np.random.default_rng([seed, 4]).multinomial(
        len(x), np.full(len(x), 1 / len(x)), count
    )
    refits = vbmix.fit_many(fit.model, jax.random.key(seed), x, weights=counts, start=fit.state)
    widening = stats.t.ppf(0.975, count - 1) / stats.norm.ppf(0.975)
    spread = jax.tree.map(
        lambda a: widening * a.std(0, ddof=1), estimates_of(vbmix.align(refits, fit))
    )
    return intervals(Uncertainty(estimates_of(fit), spread, spread, len(x) * fit.weights), 0.95)


def covered(ends: tuple[Parameters, Parameters], truth: Parameters, name: str) -> float:
    """The share of entries that their interval holds. A scale matrix counts its upper triangle."""
    lower, value, upper = (np.asarray(getattr(own, name)) for own in (ends[0], truth, ends[1]))
    held = (lower <= value) & (value <= upper)
    return float((held[..., *np.triu_indices(3)] if name == "scales" else held).mean())


def coverage(config: dict[str, Any]) -> list[Row]:
    """Among the tables whose default fit converged and kept all three clusters."""
    rows, seeds = list[Row](), config["seed"] + np.arange(config["tables"])
    keys = jax.random.split(jax.random.key(config["seed"]), len(seeds))
    for overlap, apart in config["apart"].items():
        truth = true_mixture(config["weights"], apart, config["df"])
        tables = np.stack([simulate(truth, s, config["rows"], config["missing"]) for s in seeds])
        fits = vbmix.align(vbmix.fit_many(vbmix.StudentMixture(3), keys, tables), truth.means)
        kept = np.flatnonzero(np.asarray(fits.converged & (fits.n_clusters == 3)))
        methods = {
            "jackknife": fits[kept].confidence_intervals(tables[kept]),
            "q": stack([of_q(fits[i], keys[i]) for i in kept]),
        }
        if count := config["resamples"]:
            methods["bootstrap"] = stack(
                [of_bootstrap(fits[i], tables[i], seeds[i], count) for i in kept]
            )
        for method, ends in methods.items():
            shares = {name: covered(ends, truth, name) for name in NAMES}
            rows.append({"overlap": overlap, "tables": len(kept), "method": method, **shares})
            harness.say(str(rows[-1]))
    return rows


def pull_on_df(config: dict[str, Any]) -> list[Row]:
    """One cluster, whose df the prior pulls the more the fewer its rows."""
    rows, seeds = list[Row](), config["seed"] + np.arange(config["tables"])
    keys = jax.random.split(jax.random.key(config["seed"]), len(seeds))
    for tails, n_rows, df in product(config["tails"], config["rows"], config["df"]):
        truth = jax.tree.map(lambda a: a[:1], true_mixture([1.0], 0, df))
        tables = np.stack([simulate(truth, seed, n_rows, 0) for seed in seeds])
        fits = vbmix.fit_many(vbmix.StudentMixture(1, tails=tails), keys, tables)
        ends = fits.confidence_intervals(tables)
        lower, estimate, upper = (float(np.nanmedian(own.df)) for own in (ends[0], fits, ends[1]))  # type: ignore[arg-type]
        found = {"median": estimate, "lower": lower, "upper": upper}
        rows.append({"tails": tails, "rows": n_rows, "df": df, **found})
        rows[-1]["covered"] = covered(ends, truth, "df")
        harness.say(str(rows[-1]))
    return rows


STUDIES: dict[str, harness.Section] = {
    "coverage": (
        coverage,
        {
            "seed": int,
            "tables": int,
            "rows": int,
            "missing": float,
            "df": float,
            "weights": tuple[float, float, float],
            "apart": dict[str, float],
            "resamples": int,
        },
    ),
    "df": (
        pull_on_df,
        {
            "seed": int,
            "tables": int,
            "rows": list[int],
            "df": list[float],
            "tails": list[Literal["joint", "independent", "point"]],
        },
    ),
}


def main() -> None:
    harness.run_sections(STUDIES, __doc__)


if __name__ == "__main__":
    main()
