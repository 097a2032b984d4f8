"""The setting in which a command runs: JAX's mode and cache, and messages on stderr."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from vbmix.core import programs


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def command_setting() -> Iterator[None]:
    """64-bit mode, the persistent compilation cache, and warnings as plain lines."""
    with jax.enable_x64(True), programs.kept_in(_cache_folder()), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        yield


@contextmanager
def working(task: str) -> Iterator[None]:
    """Show a task with a running clock on a terminal, and as one line elsewhere."""
    if not sys.stderr.isatty():
        say(f"{task} ...")
        yield
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        progress.add_task(task)
        yield


def _cache_folder() -> Path | None:
    if jax.config.values["jax_compilation_cache_dir"]:
        return None  # the user has chosen JAX's own cache
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "vbmix"
    folder = os.environ.get("VBMIX_CACHE_DIR", str(default))
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None  # a read-only home only makes runs slower
    return Path(folder) if folder else None
