"""The setting in which a command runs: JAX's mode and cache, and messages on stderr."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def command_setting() -> Iterator[None]:
    """64-bit mode, the persistent compilation cache, and warnings as plain lines."""
    _keep_compiled_programs()
    with jax.enable_x64(True), warnings.catch_warnings():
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


def _keep_compiled_programs() -> None:
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "vbmix"
    folder = os.environ.get("VBMIX_CACHE_DIR", str(default))
    if not folder:
        return
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # a read-only home only makes runs slower
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
