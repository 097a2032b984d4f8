"""Studies on a folder of public tables: reading them, and keeping results between runs."""

import argparse
import json
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments.common import harness
from experiments.common.harness import Row
from vbmix.core.runtime.files import atomic_write

# Takes a table's file and the study's settings, and returns scores by name.
Scorer = Callable[[Path, dict[str, Any]], dict[str, float]]
# What `score_tables` itself reads in a config.
SETTINGS = {"workers": int | None}
_SHORT_BYTES = 120_000


def read(path: Path) -> tuple[pd.DataFrame, Any]:
    """A table's features, and its `label` column as class numbers if it has one."""
    frame = pd.read_csv(path, keep_default_na=False, na_values=[""])
    return frame, pd.factorize(frame.pop("label"), sort=True)[0] if "label" in frame else None


def parts(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in standard deviations, and the categories as codes. NaN is missing."""
    numbers, text = frame.select_dtypes("number"), frame.select_dtypes(exclude="number")
    numbers = (numbers - numbers.mean()) / numbers.std().replace(0, 1)
    codes = np.array([pd.factorize(text[name], sort=True)[0] for name in text], float)
    codes = codes.T.reshape(len(frame), -1)
    return numbers.to_numpy(float), np.where(codes < 0, np.nan, codes)


def score_tables(
    folder: str, scorers: Sequence[Scorer], config: dict[str, Any], options: argparse.Namespace
) -> list[Row]:
    """One row for each table in `folder`, and their mean.

    The scores of all but the first scorer, which is ours, are kept in the output folder and reused.
    """
    paths = sorted((options.tables / folder).glob("*.csv"))
    tasks = [(path, scorers, config, options.out) for path in paths]
    with ProcessPoolExecutor(config.get("workers", 2), get_context("spawn")) as pool:
        rows = list(pool.map(_score_table, *zip(*tasks, strict=True)))
    return [*rows, mean_row(rows)]


def mean_row(rows: Sequence[Row]) -> Row:
    """Each score's mean over the tables that have it."""
    names = dict.fromkeys(name for row in rows for name in row if name != "table")
    means = {name: float(np.mean([r[name] for r in rows if name in r])) for name in names}
    return {"table": "mean", **means}


def keep_programs(out: Path) -> None:
    """In a worker: compute in float64, and share compiled programs with studies beside `out`."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", str(out.parent / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _score_table(path: Path, scorers: Sequence[Scorer], config: dict[str, Any], out: Path) -> Row:
    keep_programs(out)
    # On a short table nearly all the time goes into compiling, which this halves.
    jax.config.update("jax_disable_most_optimizations", path.stat().st_size < _SHORT_BYTES)
    row: Row = {"table": path.stem, **scorers[0](path, config)}
    for peer in scorers[1:]:
        kept = out / f"{path.parent.name}-{path.stem}-{peer.__name__}.json"
        stored = json.loads(kept.read_text()) if kept.exists() else {}
        if stored.get("config") != config:
            stored = {"config": config, "scores": peer(path, config)}
            with atomic_write(kept) as file:
                file.write(json.dumps(stored).encode())
        row |= stored["scores"]
    harness.say(harness.markdown([row]).splitlines()[-1])
    return row
