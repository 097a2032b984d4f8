"""What the experiments share: the command line, timing, and printing results."""

import argparse
import json
import os
import platform
import sys
import time
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax

Row = dict[str, Any]


def read_command_line(description: str | None) -> tuple[dict[str, Any], argparse.Namespace]:
    """The config file's contents, and the options. Turns on 64-bit mode."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("config", type=Path, help="a TOML file, such as one in configs/")
    parser.add_argument("--json", action="store_true", help="print the rows as one JSON list")
    parser.add_argument("--out", type=Path, help="folder for files (default: results/CONFIG)")
    parser.add_argument("--tables", type=Path, help="folder of public tables: see docs/quality.md")
    options = parser.parse_args()
    try:
        config = tomllib.loads(options.config.read_text(encoding="utf-8"))
    except (OSError, tomllib.TOMLDecodeError) as error:
        parser.error(f"cannot read {options.config}: {error}")
    options.out = options.out or Path("results") / options.config.stem
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    return config, options


def say(message: str) -> None:
    """Report progress on stderr, which keeps stdout for results."""
    print(message, file=sys.stderr, flush=True)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The shortest of `repeats` timings, waiting for JAX to finish."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        timings.append(time.perf_counter() - start)
    return min(timings)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def machine(packages: Iterable[str] = ()) -> str:
    """Hardware and versions, to print beside any timing."""
    cpu = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].split(": ")[1] if names else cpu
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *packages))
    return f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def markdown(rows: Sequence[Row]) -> str:
    """The rows as a Markdown table."""
    names = list(dict.fromkeys(name for row in rows for name in row))

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.3f}" if abs(value) < 10 else f"{value:.1f}"
        return "" if value is None else str(value)

    lines = [names, ["---"] * len(names), *([cell(row.get(n)) for n in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report(tables: Mapping[str, Sequence[Row]], as_json: bool) -> None:
    """Print titled tables, or all their rows as one JSON list."""
    if as_json:
        print(
            json.dumps([{"table": title, **row} for title, rows in tables.items() for row in rows])
        )
        return
    for title, rows in tables.items():
        print(f"\n{title}\n\n{markdown(rows)}")


def run_sections(
    studies: Mapping[str, Callable[[dict[str, Any]], Sequence[Row]]], description: str | None
) -> None:
    """Run each study that has a section in the config, and report them all."""
    config, options = read_command_line(description)
    tables = {}
    for name in filter(config.__contains__, studies):
        say(name)
        tables[name] = studies[name](config[name] | {"public_tables": options.tables})
    report(tables, options.json)
