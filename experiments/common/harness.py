"""What the experiments share: the command line, timing, and printing results."""

import argparse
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
from typing import Any, NoReturn

import jax

from experiments.common import records
from experiments.common.settings import ConfigError, Sections, read_settings

Row = dict[str, Any]
# A study, and the type of each setting in its section of the config.
Section = tuple[Callable[[dict[str, Any]], Sequence[Row]], dict[str, Any]]


def read_command_line(
    description: str | None, kind: Any, folders: Callable[[Any], Iterable[str]] = lambda _: ()
) -> tuple[Any, argparse.Namespace]:
    """The config as `kind` declares it, and the options. Turns on 64-bit mode.

    `folders` takes the config, and gives the folders that the study will read in --tables.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("config", type=Path, help="a TOML file, such as one in configs/")
    parser.add_argument("--json", action="store_true", help="print the rows as one JSON list")
    parser.add_argument("--out", type=Path, help="folder for files (default: results/CONFIG)")
    parser.add_argument("--tables", type=Path, help="folder of public tables: see docs/quality.md")
    options = parser.parse_args()
    config, as_written = read_config(options.config, kind)
    for folder in folders(config):
        if not (options.tables and any((options.tables / folder).glob("*.csv"))):
            _refuse(f"--tables must name a folder with CSVs in {folder}/: see docs/quality.md.")
    options.out = options.out or Path("results") / options.config.stem
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        _refuse(f"--out must name a folder: {error}")
    options.record = {"settings": as_written, "machine": machine(), **records.provenance()}
    jax.config.update("jax_enable_x64", True)
    return config, options


def read_config(path: Path, kind: Any) -> tuple[Any, dict[str, Any]]:
    """The config as `kind` declares it, and as it is written."""
    try:
        as_written = tomllib.loads(path.read_text(encoding="utf-8"))
        return read_settings(kind, as_written), as_written
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        _refuse(f"Cannot read {path}: {error}")
    except ConfigError as error:
        _refuse(f"{path} does not suit this experiment: {error}")


def _refuse(message: str) -> NoReturn:
    say(message)
    sys.exit(2)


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


def titled_markdown(tables: Mapping[str, Sequence[Row]]) -> str:
    return "\n".join(f"\n{title}\n\n{markdown(rows)}" for title, rows in tables.items())


def report(
    tables: Mapping[str, Sequence[Row]], options: argparse.Namespace, name: str = "results"
) -> None:
    """Print titled tables, or all their rows as one JSON list, and save them."""
    listed = [{"table": title, **row} for title, rows in tables.items() for row in rows]
    print(records.to_json(listed) if options.json else titled_markdown(tables))
    save(tables, options, name)


def save(
    tables: Mapping[str, Sequence[Row]], options: argparse.Namespace, name: str = "results"
) -> None:
    """One file holds the tables, settings and versions, so that they are always of one run."""
    path = options.out / f"{name}.json"
    records.save_text(records.to_json({"tables": tables, **options.record}, indent=1), path)
    records.save_text(titled_markdown(tables).lstrip() + "\n", path.with_suffix(".md"))
    say(f"Wrote {path}")


def run_sections(
    studies: Mapping[str, Section], description: str | None, peers: Sequence[str] = ()
) -> None:
    """Run each study that has a section in the config, and report them all."""
    kind = Sections({name: types for name, (_, types) in studies.items()})
    config, options = read_command_line(description, kind)
    say(machine(peers))
    tables = {}
    for name in filter(config.__contains__, studies):
        say(name)
        tables[name] = studies[name][0](config[name] | {"public_tables": options.tables})
    report(tables, options)
