"""Snapshots of a streamed fit between passes."""

import hashlib
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vbmix.core.atomic import atomic_write


def fingerprint(*parts: Any) -> str:
    """A digest of pytrees, structure included, that says whether two fits are the same fit."""
    leaves, structure = jax.tree.flatten(parts)
    digest = hashlib.sha256(str(structure).encode())
    for leaf in leaves:
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()


def write_checkpoint(path: Path, identity: str, snapshot: Any) -> None:
    """Replace the file at `path` with the leaves of `snapshot`."""
    with atomic_write(path) as file:
        np.savez(file, *jax.tree.leaves(snapshot), identity=identity)


def read_checkpoint(path: Path, identity: str, like: Any) -> Any:
    """The snapshot at `path`, rebuilt in the structure of `like`."""
    structure: Any = jax.tree.structure(like)
    try:
        with np.load(path, allow_pickle=False) as saved:
            if str(saved["identity"]) == identity:
                return structure.unflatten([saved[f"arr_{i}"] for i in range(structure.num_leaves)])
    except (zipfile.BadZipFile, KeyError, EOFError, ValueError, TypeError) as error:
        raise ValueError(f"{path} is not a vbmix checkpoint. Choose another path.") from error
    raise ValueError(
        f"The checkpoint {path} belongs to another model, key, setting or table. "
        "Delete it, or choose another path."
    )
