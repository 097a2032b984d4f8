"""The setting in which a command runs: JAX's mode and cache, and messages on stderr."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from vbmix.core.runtime import compile_cache


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def command_setting() -> Iterator[None]:
    """64-bit mode, the persistent compilation cache, and warnings as plain lines."""
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        with compile_cache.keep_programs():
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
