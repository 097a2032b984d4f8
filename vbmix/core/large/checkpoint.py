"""Snapshots of a streamed fit between passes."""

import dataclasses
import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from vbmix.core.pytree import Record
from vbmix.core.runtime.files import atomic_write, remove_leftovers

T = TypeVar("T")


class OtherFitError(ValueError):
    """A checkpoint is whole, but of another fit."""

    def __init__(self, path: object) -> None:
        self.args = (path,)

    def __str__(self) -> str:
        return (
            f"The checkpoint {self.args[0]} belongs to another model, key, setting or table. "
            "Delete it, or choose another path."
        )


@dataclasses.dataclass(frozen=True)
class JobCheckpoint(os.PathLike[str]):
    """A path for a fit whose model, labels and start a job chose, from the user's `settings`."""

    path: str
    settings: dict[str, object]

    def __fspath__(self) -> str:
        return self.path


class Checkpoint(NamedTuple):
    """The leaves of the first state and then of the loop's, as a format `version` had them."""

    identity: str
    version: int
    leaves: list[np.ndarray]

    @staticmethod
    def read(path: Path) -> "Checkpoint":
        try:
            with np.load(path, allow_pickle=False) as saved:
                leaves = [saved[name] for name in saved if name.startswith("arr_")]
                return Checkpoint(str(saved["identity"]), int(saved.get("version", 1)), leaves)
        except (zipfile.BadZipFile, KeyError, EOFError, ValueError, TypeError) as error:
            raise ValueError(f"{path} is not a vbmix checkpoint. Choose another path.") from error

    def write(self, path: Path) -> None:
        remove_leftovers(path)
        with atomic_write(path) as file:
            np.savez(file, *self.leaves, identity=self.identity, version=self.version)

    def first_state(self, like: T) -> tuple[T, list[np.ndarray]]:
        """The state that the passes began from, structured as `like`, and the other leaves."""
        structure: Any = jax.tree.structure(like)
        size = structure.num_leaves
        return structure.unflatten(self.leaves[:size]), self.leaves[size:]


def identity_of(**given: object) -> str:
    """A digest of what the user gave, which says whether two fits are the same fit."""
    return hashlib.sha256(json.dumps(given, default=_plain, sort_keys=True).encode()).hexdigest()


def _plain(value: Any) -> object:
    """A model as its public name and settings. A setting added later counts only if it is used."""
    if not isinstance(value, Record):
        return np.asarray(value).tolist() if hasattr(value, "dtype") else repr(value)
    fields = dataclasses.fields(value)  # type: ignore[arg-type]
    used = (
        f for f in fields if "added" not in f.metadata or getattr(value, f.name) is not f.default
    )
    return [type(value).__name__, {field.name: getattr(value, field.name) for field in used}]
