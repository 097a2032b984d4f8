"""What the cluster job loses without each of its mechanisms, on the design half of the tables."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

from experiments.clustering import recovery
from experiments.common import datasets, harness, public
from vbmix.core.columns.schema import Schema
from vbmix.jobs.cluster import cleaning, consensus, ensemble, members, sample, selection
from vbmix.jobs.request import Request

Table = tuple[str, pd.DataFrame, np.ndarray]


def _wrapped(module: object, name: str, change: Callable[[Any], Any]) -> Any:
    """Patch a function so that `change` is applied to its result."""
    original = getattr(module, name)
    return mock.patch.object(module, name, lambda *arguments: change(original(*arguments)))


def _kinds(keep: Callable[[int, ensemble.MemberKind], bool]) -> Any:
    return _wrapped(
        ensemble, "_kinds", lambda own: [k for n, k in enumerate(own) if keep(n, k)] or own
    )


def _medians(_: object, z: np.ndarray, *__: object) -> Iterator[np.ndarray]:
    while True:
        yield np.nan_to_num(z)


def _seeds_only(rng: np.random.Generator, points: np.ndarray, _: object, sizes: list[int]) -> Any:
    seeded = members.nearest_seeds(rng, points, max(sizes))
    return np.vstack([seeded[size - 1] == np.arange(size)[:, None] for size in sizes])


def removals() -> dict[str, Any]:
    """For each mechanism, a patch that takes it out."""
    patch = mock.patch.object
    return {
        "nothing": patch(members, "DF", members.DF),
        "merging of larger members": _wrapped(
            consensus, "_voters", lambda own: [tree for tree in own if tree.size == own[0].size]
        ),
        "full covariances": _kinds(lambda _, kind: kind.tied),
        "tied covariances": _kinds(lambda _, kind: not (kind.tied and kind.view.z.size)),
        "the logarithmic view": _kinds(lambda place, _: place not in (2, 3)),
        "latent classes": _kinds(lambda _, kind: kind.view.z.size > 0),
        "weights by likelihood": patch(ensemble, "_SHARPNESS", 0),
        "Lloyd's steps": patch(members, "k_means", _seeds_only),
        "predicted levels in the starts": patch(
            members, "_predicted_levels", lambda view, _: 0.7 * view.one_hot
        ),
        "the search for gross cells and rows": _wrapped(
            cleaning,
            "_fit_contaminated",
            lambda own: (own[0] & False, np.vstack([own[1][:-1] + 1e-9, 0 * own[1][-1]])),
        ),
        "draws in the gaps": patch(ensemble, "completions", _medians),
        "the favour for far rows": _wrapped(sample, "_chances", lambda own: 0 * own + own.mean()),
        "separation": _wrapped(consensus, "separation", lambda own: 0 * own),
    }


def tables(folder: Path, config: dict[str, Any]) -> Iterator[Table]:
    """Each table with its group: the design half, the spoilt textbook ones, and simulations."""
    for name in config["folders"]:
        for path in sorted((folder / name).glob("*.csv"))[::2]:
            frame, truth, _ = recovery.read(path, config)
            if frame.shape[1] <= config["most_columns"]:
                yield name, frame, truth
    for name in config["textbook"]:
        x, truth = datasets.load(name)
        spoilt, inlier = datasets.spoil(x, 0, missing=0.2, outliers=0.05)
        yield "faults", pd.DataFrame(spoilt), np.where(inlier, truth, -1)
        yield "faults", pd.DataFrame(datasets.shift_cells(x, 0, 3, 8)[0]), truth
    for seed in range(3):
        rng, rows = np.random.default_rng(seed), np.arange(6000)
        rare = 1 * (rows % 200 == 0)
        yield "simulated", pd.DataFrame(rng.normal(size=(6000, 3)) + 5 * rare[:, None]), rare
        halves = rows[:400] % 2
        for flags in (1, 2):
            x = rng.normal(size=(400, 2)) + np.outer(halves, [4, 0])
            yield "simulated", pd.DataFrame(np.hstack([x, rng.random((400, flags)) < 0.5])), halves


def scores(table: Table, seed: int, out: Path) -> dict[str, tuple[float, float]]:
    """The ARI of the consensus with K given and inferred, on the rows that the members saw."""
    public.keep_programs(out)
    _, frame, truth = table
    schema, count, found = Schema.infer(frame), len(np.unique(truth[truth >= 0])), {}
    request = Request(jax.random.key(seed), schema.encode(frame), schema)
    for name, removal in removals().items():
        with removal:
            fitted = ensemble.fit_all_kinds(
                request.generator(), sample.draw_sample(request), count, None
            )
            rows = fitted.rows.sample
            partitions = consensus.scan(fitted.trees, rows.weights, count)
            inferred = selection.choose(fitted, partitions).n_clusters
        seen = rows.place >= 0
        given, unaided = (
            recovery.score(truth[seen], partitions[k].labels[rows.place[seen]])
            if k in partitions
            else 0
            for k in (count, inferred)
        )
        found[name] = given, unaided
    return found


def main() -> None:
    config, options = harness.read_command_line(
        __doc__, recovery.SETTINGS, lambda config: config["folders"]
    )
    listed = list(tables(options.tables, config))
    with ProcessPoolExecutor(config.get("workers", 2), get_context("spawn")) as pool:
        found = list(pool.map(partial(scores, seed=config["seed"], out=options.out), listed))
    groups, rows = np.array([group for group, _, _ in listed]), []
    base = np.array([own["nothing"] for own in found])
    for name in found[0]:
        ari = np.array([own[name] for own in found])
        means = {
            g: "{:.2f}, {:.2f}".format(*ari[groups == g].mean(0)) for g in dict.fromkeys(groups)
        }
        change = (ari - base).mean(axis=1)
        counts = {"worse": int(np.sum(change < -0.05)), "better": int(np.sum(change > 0.05))}
        rows.append({"without": name, **means, **counts})
    harness.report(
        {f"ARI with K given, and inferred, on {len(listed)} tables": rows}, options, "ablation"
    )


if __name__ == "__main__":
    main()
