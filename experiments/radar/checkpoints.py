"""Finished pieces of a long run, kept on disk so that an interrupted one can resume."""

import dataclasses
import hashlib
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import vbmix
from experiments.common.harness import say
from vbmix.core.runtime.files import atomic_write

Arrays = dict[str, Any]


def checkpoint(folder: Path, name: str, settings: Any, compute: Callable[[], Arrays]) -> Arrays:
    """The result of `compute`, read from `folder` if it was saved under the same `settings`.

    `settings` must hold everything that the result depends on. It is part of the file's name, so
    a changed config recomputes just the pieces that it touches, and overwrites none.
    """
    described = json.dumps([vbmix.__version__, settings], default=dataclasses.asdict)
    path = folder / f"{name}.{hashlib.sha256(described.encode()).hexdigest()[:16]}.npz"
    if path.exists():
        say(f"{name}: resumed")
    else:
        if any(folder.glob(f"{name}.*.npz")):
            say(f"{name}: the settings changed, so the saved result is not used")
        start = time.process_time()
        arrays = compute()
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            np.savez(file, **arrays)
        say(f"{name}: {time.process_time() - start:.1f} CPU-seconds")
    with np.load(path) as saved:
        return dict(saved)
