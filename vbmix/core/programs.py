"""Compiled programs kept on disk under a key that needs no tracing.

JAX's own cache is keyed on the traced program, and for a small table tracing takes longer than
fitting. The command line turns this one on instead. Like JAX's, its folder holds machine code, so
it must be the user's own.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from vbmix.core.atomic import atomic_write

FOLDER: ContextVar[Path | None] = ContextVar("folder of compiled programs", default=None)
_LOADED: dict[Path, Any] = {}


@contextlib.contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """Within this block, eager calls through `quick_jit` keep their programs in `folder`."""
    token = FOLDER.set(folder)
    try:
        yield
    finally:
        FOLDER.reset(token)


def fetch(folder: Path, identity: Any, arguments: Any, compile_anew: Callable[[], Any]) -> Any:
    """The program for `identity` and the types of `arguments`, compiled only if it is not kept."""
    leaves, structure = jax.tree.flatten(arguments)
    types = [(str(t), t.weak_type) for t in map(jax.typeof, leaves)]
    key = repr((_build(), jax.enable_x64.value, identity, structure, types))
    path = folder / hashlib.sha256(key.encode()).hexdigest()
    if path not in _LOADED:
        _LOADED[path] = _read(path) or _write(path, compile_anew())
    return _LOADED[path]


def _read(path: Path) -> Any:
    try:
        payload, inputs, outputs = pickle.loads(path.read_bytes())
        _load_lapack()
        return serialize_executable.deserialize_and_load(
            payload, inputs, outputs, execution_devices=jax.devices()[:1]
        )
    except Exception:  # absent, damaged or for another processor: all are cured by compiling
        return None


def _write(path: Path, program: Any) -> Any:
    with contextlib.suppress(OSError, ValueError, jax.errors.JaxRuntimeError):
        content = pickle.dumps(serialize_executable.serialize(program))
        with atomic_write(path) as file:
            file.write(content)
    return program


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a factorisation, which a loaded program never does."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


@functools.cache
def _build() -> str:
    """A digest of all that decides what a function compiles to."""
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "numpyro", "optax")]
    settings = platform.node(), jax.default_backend(), os.environ.get("XLA_FLAGS")
    digest = hashlib.sha256(repr((versions, settings)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
