"""Snapshots of a streamed fit between passes."""

import contextlib
import dataclasses
import hashlib
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from vbmix.core.pytree import Record
from vbmix.core.runtime.files import atomic_write

T = TypeVar("T")
_NOT_A_CHECKPOINT = (zipfile.BadZipFile, KeyError, EOFError, ValueError, TypeError)


class OtherFitError(ValueError):
    """A checkpoint is sound, but of another fit."""


def fingerprint(*parts: object) -> str:
    """A digest of pytrees, structure included, that says whether two fits are the same fit."""
    digest = hashlib.sha256(f"PyTreeDef({_outline(parts)})".encode())
    for leaf in jax.tree.leaves(parts):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()


def _outline(tree: object) -> str:
    """A structure, spelled as format version 1 spelled it.

    Fields added since then appear only when they are in use, so older checkpoints still match.
    """
    if isinstance(tree, Record):
        fixed: list[object] = []
        traced: list[object] = []
        for field in dataclasses.fields(tree):  # type: ignore[arg-type]
            value, is_static = getattr(tree, field.name), field.metadata.get("static")
            unused = value == field.default if is_static else value is None
            if not ("added" in field.metadata and unused):
                (fixed if is_static else traced).append(value)
        node, children = f"{type(tree).__name__}[{tuple(fixed)!r}]", traced
    elif isinstance(tree, tuple) and hasattr(tree, "_fields"):
        node, children = f"namedtuple[{type(tree).__name__}]", list(tree)
    elif isinstance(tree, tuple):
        return f"({', '.join(map(_outline, tree))}{',' * (len(tree) == 1)})"
    else:
        return str(jax.tree.structure(tree)).removeprefix("PyTreeDef(")[:-1]
    return f"CustomNode({node}, [{', '.join(map(_outline, children))}])"


def write_checkpoint(path: Path, identity: str, snapshot: object, version: int) -> None:
    """Replace the file at `path` with the leaves of `snapshot`."""
    with atomic_write(path) as file:
        np.savez(file, *jax.tree.leaves(snapshot), identity=identity, version=version)


def is_older(path: Path, version: int) -> bool:
    """Whether `path` holds a checkpoint of a format before `version`."""
    with contextlib.suppress(OSError, *_NOT_A_CHECKPOINT), np.load(path) as saved:
        return "identity" in saved and int(saved.get("version", 1)) < version
    return False


def read_checkpoint(path: Path, identity: str, like: Callable[[int], T]) -> tuple[T, int]:
    """The snapshot at `path`, rebuilt in the structure of `like(version)`, and that version."""
    try:
        with np.load(path, allow_pickle=False) as saved:
            if str(saved["identity"]) == identity:
                version = int(saved.get("version", 1))
                structure: Any = jax.tree.structure(like(version))
                leaves = [saved[f"arr_{i}"] for i in range(structure.num_leaves)]
                return structure.unflatten(leaves), version
    except _NOT_A_CHECKPOINT as error:
        raise ValueError(f"{path} is not a vbmix checkpoint. Choose another path.") from error
    raise OtherFitError(
        f"The checkpoint {path} belongs to another model, key, setting or table. "
        "Delete it, or choose another path."
    )
