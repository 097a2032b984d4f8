"""Time and memory of `read_table` against `polars.read_csv`, on the same files in one run.

Each read has a fresh process. Imports count towards neither time nor memory. Needs Linux.
"""

import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from experiments.common.harness import Row, machine, read_command_line, report, say
from vbmix.io.tables import read_table

MEASURES = ("CPU s", "wall s", "MiB")


def write_table(
    path: Path, seed: int, shape: tuple[int, int], missing: float = 0, decimals: int | None = None
) -> None:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=shape)
    x[rng.random(x.shape) < missing] = np.nan
    frame = pl.DataFrame(x, [f"x{number}" for number in range(x.shape[1])]).fill_nan(None)
    frame.write_csv(path, float_precision=decimals, null_value="NA")


def resident_mib(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(reader: str, path: Path) -> tuple[float, float, float]:
    """CPU seconds over all threads, wall seconds, and the rise in peak resident memory."""
    before, cpu, wall = resident_mib("VmRSS"), time.process_time(), time.perf_counter()
    if reader == "polars":
        pl.read_csv(path, null_values="NA")
    else:
        read_table(path)
    return time.process_time() - cpu, time.perf_counter() - wall, resident_mib("VmHWM") - before


def compare(path: Path, repeats: int) -> Row:
    """The medians of reads that take turns, so that both meet the same load on the machine."""
    runs: dict[str, list[tuple[float, float, float]]] = {"polars": [], "vbmix": []}
    for reader in list(runs) * repeats:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            runs[reader].append(process.submit(measure, reader, path).result())
    theirs, ours = (np.median(measured, axis=0) for measured in runs.values())
    row: Row = {"file MiB": path.stat().st_size / 2**20}
    for name, reference, own in zip(MEASURES, theirs, ours, strict=True):
        row |= {f"polars {name}": reference, f"{name} ratio": own / reference}
    return row


_TABLE: Any = {"missing": float | None, "decimals": int | None}
SETTINGS = {"rows": int, "columns": int, "repeats": int, "seed": int, "tables": dict[str, _TABLE]}


def main() -> None:
    config, options = read_command_line(__doc__, SETTINGS)
    say(machine(["polars"]))
    rows, shape = [], (config["rows"], config["columns"])
    with tempfile.TemporaryDirectory() as folder:
        for name, table in config["tables"].items():
            write_table(path := Path(folder) / "table.csv", config["seed"], shape, **table)
            rows.append({"file": name, **compare(path, config["repeats"])})
    report({f"Reading {config['rows']} rows of {config['columns']} columns": rows}, options)


if __name__ == "__main__":
    main()
