"""What the imputer and the detector lose without each of their mechanisms."""

from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import vbmix
from experiments.common import harness, public
from experiments.common.harness import Row
from experiments.uncertainty import alarms, associations, calibration, intervals
from vbmix.jobs.detect import conformal
from vbmix.jobs.impute import categories, fit, stacking
from vbmix.jobs.members.cross_fitting import CrossFitter
from vbmix.jobs.quantile_map import QuantileMap

patch = mock.patch.object


def _kinds(keep: Callable[[list], list]) -> Any:
    original = fit._kinds
    return patch(fit, "_kinds", lambda *arguments: keep(original(*arguments)))


def _common() -> dict[str, Any]:
    original = CrossFitter._without
    return {
        "nothing": patch(fit, "_DF", fit._DF),
        "holding rows out": patch(CrossFitter, "_without", lambda s, _: original(s, s.untrusted)),
    }


def on_short_table(path: Path, config: dict[str, Any]) -> dict[str, float]:
    """Scores named by removal, under the short protocol. Only the design half is used."""
    design = sorted(path.parent.glob("*.csv"))[::2]
    trial = next(intervals.trials(path, config["seed"]), None) if path in design else None
    if trial is None:
        return {}
    start = CrossFitter.fit
    removals: dict[str, Any] = _common() | {
        "widening": patch(stacking, "_widening", lambda *_: 1.0),
        "learned shares": patch(stacking, "_shares", lambda e, *_: np.full(len(e), 1 / len(e))),
        "the raw kinds": _kinds(lambda own: own[2:]),
        "normal scores": _kinds(lambda own: own[:2]),
        "one component": _kinds(lambda own: own[1::2]),
        "many components": _kinds(lambda own: own[::2]),
        "starts from draws": patch(CrossFitter, "fit", lambda *arguments: start(*arguments[:6])),
        "the ridge": patch(fit, "_RIDGE", 0),
        "the hold near the range": patch(QuantileMap, "held_near_range", lambda own: own),
        "cleaning": patch(fit, "_cleaned", lambda _, own: (own, np.zeros(len(own.x), bool))),
    }
    (_, whole, gaps, _), found = trial, dict[str, float]()
    for name, removal in removals.items():
        with removal:
            imputed = intervals.mixtures(np.where(gaps, np.nan, whole), config["seed"])
            scores = intervals.scores(imputed, whole, gaps, None, [0.95])
        found |= {f"{name}: {score}": value for score, value in scores.items()}
    return found


def of_numbers(tables: list[Row]) -> list[Row]:
    """Means, and the numbers of tables whose interval score changes by over 3%."""
    tables, rows = [table for table in tables if "nothing: score" in table], []
    for name in dict.fromkeys(key.split(": ")[0] for key in tables[0] if ": " in key):
        row: Row = {"without": name}
        for score in ("covers 0.95", "score", "RMSE"):
            row[score] = np.mean([table[f"{name}: {score}"] for table in tables])
        change = np.array([t[f"{name}: score"] / t["nothing: score"] - 1 for t in tables])
        rows.append(
            row | {"worse": int(np.sum(change > 0.03)), "better": int(np.sum(change < -0.03))}
        )
    return rows


def of_categories(n_tables: int) -> list[Row]:
    removals = {
        "nothing": _common()["nothing"],
        "the calibration of levels": patch(categories, "_SLOPE_VARIANCE", 1e-9),
        "ranks": patch(categories, "_ITEMS", np.inf),
        "light tails beside levels": patch(fit, "_DF_WITH_LEVELS", fit._DF),
    }
    rows = list[Row]()
    for name, removal in removals.items():
        with removal:
            rows.append({"without": name, **associations.biases(n_tables)})
        harness.say(str(rows[-1]))
    return rows


def flagged(seed: int) -> list[float]:
    """New rows of a clean table, of a table with gaps, with a gross cell; and planted far rows."""
    rng, shares = np.random.default_rng([seed, 6]), []

    def share(fitted: np.ndarray, scored: np.ndarray) -> float:
        detector = vbmix.fit_detector(jax.random.key(seed), fitted)
        return float(np.mean(np.asarray(detector.p_value(scored)) < 0.01))

    for name in ("normal, 30 columns", "with 20% missing"):
        shares.append(share(*np.split(alarms.CLEAN[name](rng), [100])))
    old, new = np.split(alarms.CLEAN["three t clusters"](rng), [100])
    shares.append(share(old, new + 10 * np.eye(8)[rng.integers(8, size=len(new))]))
    old = alarms.factors(rng, 8)[:100]
    old[:5] *= 4
    return [*shares, share(old, old[:5])]


def of_detector(n_tables: int) -> list[Row]:
    curve, of = conformal._survival_curve, conformal.Conformal.of

    def ranks_alone(scores: np.ndarray, weights: np.ndarray) -> tuple[Any, ...]:
        knots = curve(scores, weights)[0]
        return knots, np.log(((scores >= knots[:, None]) @ weights + 1) / (1 + weights.sum())), 0.0

    removals: dict[str, Any] = _common() | {
        "the power for gaps": patch(conformal, "_observed", lambda x, _: np.ones(len(x))),
        "the exponential tail": patch(conformal, "_survival_curve", ranks_alone),
        "the bound for gross cells": patch(
            conformal.Conformal, "of", lambda *arguments: of(*arguments).replace(distance=np.inf)
        ),
    }
    names, rows = ("30 columns", "gaps", "a gross cell", "far rows"), list[Row]()
    for name, removal in removals.items():
        with removal:
            means = np.mean([flagged(seed) for seed in range(n_tables)], axis=0)
        rows.append({"without": name, **dict(zip(names, means, strict=True))})
        harness.say(str(rows[-1]))
    return rows


def main() -> None:
    config, options = harness.read_command_line(
        __doc__, calibration.SETTINGS, lambda _: ["numeric"]
    )
    tables = public.score_tables("numeric", [on_short_table], config, options)[:-1]
    found = {
        "Imputing numbers": of_numbers(tables),
        "Drawing categories": of_categories(config["ablated_tables"]),
        "Rows flagged at 0.01": of_detector(config["ablated_tables"]),
    }
    harness.report(found, options, "ablation")


if __name__ == "__main__":
    main()
