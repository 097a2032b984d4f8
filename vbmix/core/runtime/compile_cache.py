"""Compiled programs kept on disk under a key that needs no tracing.

JAX's own cache is keyed on the traced program, and for a small table tracing takes several times
as long as fitting; `jax.export` keeps no machine code. This folder does, so it must be the user's
own. Whatever goes wrong here, the caller compiles as if there were no folder. The least recently
used files make room.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Wrapped

from vbmix.core.runtime import progress, sources
from vbmix.core.runtime.files import atomic_write

_UNDECIDED = Path()
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
_FOLDER: ContextVar[Path | None] = ContextVar("folder of compiled programs", default=_UNDECIDED)
LOADED: dict[Hashable, Compiled | None] = {}
_ABOUT_THE_PROCESSOR = ("model name", "flags", "Features", "CPU implementer", "CPU part")
_DEFAULT_MEGABYTES = 1024
_OWN_NAME = re.compile("[0-9a-f]{64}")
_DIGEST_BYTES = 32


@contextlib.contextmanager
def keep_programs(where: bool | str | os.PathLike[str] | None = True) -> Iterator[None]:
    """Within this block, keep compiled programs for later processes, or with False do not.

    `fit_many`, `cross_fit`, standard errors, the jobs, the estimators and the command line keep
    them unless an enclosing block says otherwise.

    Args:
        where: a folder; False or None for none; or True for the choice of an enclosing block, else
            JAX's own cache if that is set, else `VBMIX_CACHE_DIR`, by default `~/.cache/vbmix`.

    Examples:
        >>> import os
        >>> with vbmix.keep_programs("programs"):
        ...     labels = fit.predict(x)
        >>> len(os.listdir("programs")) > 0
        True
    """
    if where is True and _FOLDER.get() is not _UNDECIDED:
        yield
        return
    if where is True:
        where = not _jax_keeps_them() and _default_folder()
    token = _FOLDER.set(_open_folder(Path(where)) if where else None)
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
        program = None
        if _is_ours(structure) and _is_installed_code():
            name = _file_name(*map(_name, identity), structure, types)
            program = _read(folder, name) or _write(folder, name, build)
        LOADED[key] = program
    if (program := LOADED[key]) is None:
        return None
    try:
        return jax.block_until_ready(program(*arguments)) if untried else program(*arguments)
    except Exception:  # if the fault is the caller's, it comes again without the program
        LOADED[key] = None
        return None


def trace_once(function: Wrapped, outline: object) -> None:
    """Trace `function` on a pytree of shapes, unless an earlier process did so with no error."""
    folder = _folder() if _is_installed_code() else None
    name = _file_name(_name(function), *jax.tree.flatten(outline)) if folder else ""
    with contextlib.suppress(OSError):
        if folder is not None and not _read_file(folder, name):
            return
    function.trace(outline)
    with contextlib.suppress(OSError):
        if folder is not None:
            _write_file(folder, name, b"")


def _folder() -> Path | None:
    """Where programs are kept, if they are and can be."""
    folder = _FOLDER.get()
    unfit = jax.device_count() > 1 or jax.config.values["jax_disable_jit"]
    return None if folder is _UNDECIDED or unfit else folder


def _is_installed_code() -> bool:
    """Whether the code that is loaded is that on disk, which the keys describe."""
    loaded = (name for name in _LIBRARIES if name in sys.modules)
    with contextlib.suppress(OSError, metadata.PackageNotFoundError):
        same = all(_version(name) == _installed_version(name) for name in loaded)
        return same and sources.stamps() == sources.AT_IMPORT
    return False


def _version(library: str) -> str:
    """Of the library as it is loaded; or, if it is not yet, as it would be."""
    return getattr(sys.modules.get(library), "__version__", None) or _installed_version(library)


_installed_version = functools.cache(metadata.version)


def _file_name(*description: object) -> str:
    words = repr((_environment(), sorted(jax.config.values.items()), description))
    return hashlib.sha256(words.encode()).hexdigest()


def _jax_keeps_them() -> bool:
    """Someone who has set up JAX's own cache has chosen that."""
    return bool(jax.config.values["jax_compilation_cache_dir"])


def _read(folder: Path, name: str) -> Compiled | None:
    with contextlib.suppress(Exception):
        payload, inputs, outputs = pickle.loads(_read_file(folder, name))
        _load_lapack()
        return serialize_executable.deserialize_and_load(
            payload, inputs, outputs, execution_devices=jax.devices()
        )
    return None


def _write(folder: Path, name: str, build: Callable[[], Compiled]) -> Compiled:
    progress.say("Compiling for a table of this shape; later runs will not need to")
    program = build()
    with contextlib.suppress(Exception):
        _write_file(folder, name, pickle.dumps(serialize_executable.serialize(program)))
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
    versions = list(map(_version, _LIBRARIES))
    machine = _processor(), jax.devices()[0].device_kind, platform.python_version()
    digest = hashlib.sha256(repr((versions, machine, os.environ.get("XLA_FLAGS"))).encode())
    for source in (path for path, *_ in sources.AT_IMPORT):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _processor() -> list[str]:
    """Its model and instructions. Where the system does not list them, the machine's name."""
    lines = []
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    described = [line for line in lines if line.startswith(_ABOUT_THE_PROCESSOR)]
    return [platform.machine(), *(described or [platform.processor(), platform.node()])]


def _default_folder() -> str:
    """Empty if the user has turned the folder off."""
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.environ.get("VBMIX_CACHE_DIR", os.path.join(caches, "vbmix"))


def _open_folder(folder: Path) -> Path | None:
    """`folder`, made if need be; None if it cannot be made or cannot be trusted."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder.absolute()
    except OSError:
        return None  # a read-only home only makes runs slower
    warnings.warn(
        f"Compiled programs are not kept in {folder}, because others can write to it. Make it "
        "yours alone (chmod go-w), or name another in VBMIX_CACHE_DIR.",
        stacklevel=1,
    )
    return None


def _read_file(folder: Path, name: str) -> bytes:
    """What `_write_file` stored. Raises OSError if it is absent, damaged, or open to others."""
    with (folder / name).open("rb") as file:
        private, digest = _is_private(os.fstat(file.fileno())), file.read(_DIGEST_BYTES)
        content = file.read()
    if not private or hashlib.sha256(content).digest() != digest:
        raise OSError(f"{folder / name} cannot be trusted.")
    with contextlib.suppress(OSError):
        os.utime(folder / name)
    return content


def _write_file(folder: Path, name: str, content: bytes) -> None:
    """Store `content`, and bring the folder within its limit. Other files are never touched."""
    with atomic_write(folder / name) as file:
        file.write(hashlib.sha256(content).digest() + content)
    (folder / name).chmod(0o600)
    own = [(path.stat(), path) for path in folder.iterdir() if _OWN_NAME.fullmatch(path.name)]
    room = _limit()
    for facts, path in sorted(own, key=lambda entry: -entry[0].st_mtime_ns):
        room -= facts.st_size
        if room < 0:
            path.unlink(missing_ok=True)


def _limit() -> float:
    text = os.environ.get("VBMIX_CACHE_MB", _DEFAULT_MEGABYTES)
    try:
        return float(text) * 1e6
    except ValueError:
        warnings.warn(f"VBMIX_CACHE_MB must be a number, not {text!r}.", stacklevel=1)
        return _DEFAULT_MEGABYTES * 1e6


def _is_private(facts: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (facts.st_uid == os.getuid() and not facts.st_mode & 0o022)
