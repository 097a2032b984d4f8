"""Compiled programs kept on disk under a key that needs no tracing.

JAX's own cache is keyed on the traced program, and for a small table tracing takes several times
as long as fitting. Like JAX's, this folder holds machine code, so it must be the user's own.
Whatever goes wrong here, the caller compiles as if there were no folder.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Wrapped

from vbmix.core.runtime import disk_cache, progress

_UNDECIDED = Path()
_FOLDER: ContextVar[Path | None] = ContextVar("folder of compiled programs", default=_UNDECIDED)
LOADED: dict[Hashable, Compiled | None] = {}
_ABOUT_THE_PROCESSOR = ("model name", "flags", "Features", "CPU implementer", "CPU part")


@contextlib.contextmanager
def keep_programs(where: bool | str | os.PathLike[str] | None = True) -> Iterator[None]:
    """Within this block, keep compiled programs for later processes, or with False do not.

    `where` is a folder, or True for `VBMIX_CACHE_DIR`, by default `~/.cache/vbmix`. The estimators
    and the command line keep them there unless an enclosing block says otherwise.
    """
    if where is True and _FOLDER.get() is not _UNDECIDED:
        yield
        return
    if where is True:
        where = not _jax_keeps_them() and disk_cache.default_folder()
    token = _FOLDER.set(disk_cache.open_folder(Path(where)) if where else None)
    try:
        yield
    finally:
        _FOLDER.reset(token)


def call(
    identity: tuple[Hashable, ...], arguments: Sequence[object], build: Callable[[], Compiled]
) -> object | None:
    """Run the program of a function, its static arguments and the types of the others.

    One that is not on disk yet is built and put there. Returns None if no kept program will serve.
    """
    if (folder := _folder()) is None:
        return None
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
    key = (folder, identity, structure, types, repr(tuple(jax.config.values.values())))
    if untried := key not in LOADED:
        name, ours = _file_name(*map(_name, identity), structure, types), _is_ours(structure)
        LOADED[key] = (_read(folder, name) or _write(folder, name, build)) if ours else None
    if (program := LOADED[key]) is None:
        return None
    try:
        return jax.block_until_ready(program(*arguments)) if untried else program(*arguments)
    except Exception:  # if the fault is the caller's, it comes again without the program
        LOADED[key] = None
        return None


def trace_once(function: Wrapped, outline: object) -> None:
    """Trace `function` on a pytree of shapes, unless an earlier process did so with no error."""
    folder, name = _folder(), _file_name(_name(function), *jax.tree.flatten(outline))
    with contextlib.suppress(OSError):
        if folder is not None and not disk_cache.read(folder, name):
            return
    function.trace(outline)
    with contextlib.suppress(OSError):
        if folder is not None:
            disk_cache.write(folder, name, b"")


def _folder() -> Path | None:
    """Where programs are kept, if they are and can be."""
    folder = _FOLDER.get()
    unfit = jax.device_count() > 1 or jax.config.values["jax_disable_jit"]
    return None if folder is _UNDECIDED or unfit else folder


def _file_name(*description: object) -> str:
    words = repr((_environment(), sorted(jax.config.values.items()), description))
    return hashlib.sha256(words.encode()).hexdigest()


def _jax_keeps_them() -> bool:
    """Someone who has set up JAX's own cache has chosen that."""
    return bool(jax.config.values["jax_compilation_cache_dir"])


def _read(folder: Path, name: str) -> Compiled | None:
    with contextlib.suppress(Exception):
        payload, inputs, outputs = pickle.loads(disk_cache.read(folder, name))
        _load_lapack()
        return serialize_executable.deserialize_and_load(
            payload, inputs, outputs, execution_devices=jax.devices()
        )
    return None


def _write(folder: Path, name: str, build: Callable[[], Compiled]) -> Compiled:
    progress.say("Compiling for a table of this shape; later runs will not need to")
    program = build()
    with contextlib.suppress(Exception):
        disk_cache.write(folder, name, pickle.dumps(serialize_executable.serialize(program)))
    return program


def _is_ours(structure: jax.tree_util.PyTreeDef) -> bool:
    """Whether no class or function of the user's is involved. Those can change unseen."""
    kind, static = structure.node_data() or (tuple, None)
    ours = kind.__module__.partition(".")[0] in ("vbmix", "builtins") and " at 0x" not in repr(
        static
    )
    return ours and all(map(_is_ours, structure.children()))


def _name(value: object) -> str:
    """A static argument, named in the same way in every process."""
    name = getattr(value, "__qualname__", None)
    return f"{value.__module__}.{name}" if name else repr(value)


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a factorisation, which a loaded program never does."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


@functools.cache
def _environment() -> str:
    """A digest of all but JAX's flags that decides what a function compiles to."""
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "numpy", "numpyro", "optax")]
    machine = _processor(), jax.devices()[0].device_kind, platform.python_version()
    digest = hashlib.sha256(repr((versions, machine, os.environ.get("XLA_FLAGS"))).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _processor() -> list[str]:
    """Its model and instructions. Where the system does not list them, the machine's name."""
    lines = []
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    described = [line for line in lines if line.startswith(_ABOUT_THE_PROCESSOR)]
    return [platform.machine(), *(described or [platform.processor(), platform.node()])]
