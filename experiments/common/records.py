"""What a run leaves in its output folder. Each file is written whole or not at all."""

import json
import platform
import shlex
import sys
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import vbmix
from vbmix.core.runtime.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def provenance() -> dict[str, Any]:
    """The command, and the versions of all that is installed, as peers run in other processes."""
    installed = {package.name: package.version for package in metadata.distributions()}
    ours = {"python": platform.python_version(), "vbmix": vbmix.__version__}
    versions = dict(sorted((installed | ours).items()))
    return {"command": shlex.join(["python", *sys.orig_argv[1:]]), "versions": versions}


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(value, indent=indent, default=lambda array: array.tolist())


def save_text(text: str, path: Path) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def save_figure(figure: "Figure", path: Path, dpi: int = 100) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=dpi)
